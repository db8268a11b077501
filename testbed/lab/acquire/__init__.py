"""Showing patterns, and reading what each link hears under them."""
