"""Sharing a sender's power among its subcarriers."""
