"""Choosing training patterns, and estimating each link's gains from what they gave."""
