"""The studies behind the manual's figures. A package, so that any commit can import them."""
