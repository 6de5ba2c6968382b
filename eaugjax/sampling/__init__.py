"""Draws and their weights, the density, tails and chains."""
