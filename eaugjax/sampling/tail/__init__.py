"""Tail probabilities: a given proposal, or a method that adapts to the event."""
