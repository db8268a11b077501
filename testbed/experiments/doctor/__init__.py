"""Checks a bench, and reports every fault with its cure."""
