"""Files and people: readers, writers and plots. No statistics."""
