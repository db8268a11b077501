"""Drivers for RIS boards."""

from firmware_iface.board import Board, BoardError

__all__ = ["Board", "BoardError"]
