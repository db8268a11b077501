"""Users' channel files in, and answers out."""

from testbed.channel_files.reader import read_channels

__all__ = ["read_channels"]
