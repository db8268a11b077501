"""The messages between a controller and an agent: one frame holding a line of JSON, then samples."""

import json
from typing import Any

import numpy as np

FIRST_VERSION, VERSION = 1, 2
"""A conversation opens in the first version, which every agent knows, and goes on in the newest that both do."""
MAX_SAMPLES = 2**22  # a Pluto's largest buffer
MAX_HEADER_BYTES = 2**14
MAX_MESSAGE_BYTES = MAX_HEADER_BYTES + 4 * MAX_SAMPLES + 64  # CURVE adds a few bytes
_FULL_SCALE = 2**15


def pack(header: dict[str, Any], payload: bytes = b"", version: int = FIRST_VERSION) -> bytes:
    return json.dumps({"version": version, **header}).encode() + b"\n" + payload


def unpack(frames: list[bytes]) -> tuple[dict[str, Any], bytes]:
    """Raises ValueError on anything but a message of a version that this release knows."""
    end = frames[0].find(b"\n", 0, MAX_HEADER_BYTES)
    try:
        header = json.loads(frames[0][:end]) if len(frames) == 1 and end > 0 else None
    except (ValueError, RecursionError):
        header = None
    if not isinstance(header, dict):
        raise ValueError("a message must be one frame that starts with a line holding a JSON object")
    if type(header.get("version")) is not int or not FIRST_VERSION <= header["version"] <= VERSION:
        raise ValueError(
            f"protocol version {header.get('version')!r:.20} met version {VERSION}; install one release at both ends"
        )
    return header, frames[0][end + 1 :]


def encode_samples(samples: np.ndarray) -> bytes:
    """As 16-bit I and Q, which carry the radio's 12 bits exactly."""
    parts = np.ascontiguousarray(samples, complex).view(float)
    if not 0 < parts.size <= 2 * MAX_SAMPLES or not np.abs(parts).max() <= 1:
        raise ValueError(f"there must be 1 to {MAX_SAMPLES} samples, with I and Q between -1 and 1")
    return np.minimum(np.rint(parts * _FULL_SCALE), _FULL_SCALE - 1).astype("<i2").tobytes()


def decode_samples(payload: bytes) -> np.ndarray:
    if len(payload) % 4:
        raise ValueError("samples must be whole pairs of 16-bit I and Q")
    return (np.frombuffer(payload, "<i2") / _FULL_SCALE).view(complex)
