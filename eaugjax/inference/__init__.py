"""From data to a table: preparation, tuning, scores, tests, regions and multiplicity."""
