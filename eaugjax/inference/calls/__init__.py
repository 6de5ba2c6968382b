"""The public calls: check the input, choose a test, and make the table."""
