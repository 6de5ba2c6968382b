"""Derivatives of means over the draws: by their paths, their boundaries and their weights."""
