"""Variants of one bench, run in turns and compared."""
