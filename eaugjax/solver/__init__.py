"""Groups, block norms, FISTA and implicit derivatives."""
