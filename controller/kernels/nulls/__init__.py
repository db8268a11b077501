"""Nulls, which need double precision and more trials than beams do."""
