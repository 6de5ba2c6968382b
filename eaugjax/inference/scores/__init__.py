"""What depends on the design alone."""
