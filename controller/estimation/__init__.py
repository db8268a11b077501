"""Channels from pilots."""
