"""Gains from captures of a sweep that the board plays from its own timer."""
