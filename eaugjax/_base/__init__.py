"""Checks, precision, random streams, linear algebra, errors, files and memory."""
