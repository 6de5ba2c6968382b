"""Markov chains on the augmented space, with no solve inside a step."""
