"""Trees over the groups, and the search down them."""
