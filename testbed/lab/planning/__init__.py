"""Measuring what the bench can do as it opens, and choosing the sounding that suits it."""
