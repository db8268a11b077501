"""Measuring a list of patterns, in order."""
