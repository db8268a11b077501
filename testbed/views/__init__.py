"""Showing a run: the page that `report` writes and `monitor` serves, and the table that `replay` prints."""
