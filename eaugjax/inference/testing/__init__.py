"""From a fit to p-values, notes, regions and results."""
