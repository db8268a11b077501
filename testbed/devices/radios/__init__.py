"""Radios as the loop sees them."""
