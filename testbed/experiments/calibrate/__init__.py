"""Measuring a surface over the air: its states, its settling time and its dead elements."""
