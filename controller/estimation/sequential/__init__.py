"""Gains from few power readings, with each batch of patterns chosen from the readings before it."""
