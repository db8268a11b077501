"""The rislink wire format, as docs/rislink.md defines it."""

import struct
from binascii import crc_hqx
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from cobs import cobs

VERSION = 1
DELIMITER = b"\0"
HEAD = struct.Struct("<HB")
HELLO_REPLY = struct.Struct("<BHHBHHBIII")
PLAY_REQUEST = struct.Struct("<BI")
LIST_REPLY = struct.Struct("<HH")
PROBE_REQUEST = struct.Struct("<HI")
LAST_ENTRY, NO_OUTPUT = 0x8000, 0x7FFF
"""In a list of probes: the flag that ends a probe, and an output that no chain has."""
MIN_MASKS = 3
SHOWN = 2
"""READ's argument for the latched pattern, after slots 0 and 1."""


class Command(IntEnum):
    HELLO = 1
    SHOW = 2
    LOAD = 3
    SELECT = 4
    READ = 5
    STORE = 6
    PLAY = 7
    LIST = 8
    PROBE = 9


class Status(IntEnum):
    OK = 0x80
    REBOOTED = 0x81
    UNKNOWN_COMMAND = 0x82
    BAD_ARGUMENT = 0x83


class Frame(NamedTuple):
    sequence: int
    code: int
    """A Command or a Status."""
    payload: bytes = b""


class Hello(NamedTuple):
    version: int
    rows: int
    columns: int
    bits: int
    serial: int
    max_payload: int
    max_masks: int
    timer_hz: int
    min_dwell_ticks: int
    max_dwell_ticks: int


def encode(frame: Frame) -> bytes:
    """The frame on the wire, with both delimiters. The first one ends any noise that came before."""
    body = HEAD.pack(frame.sequence, frame.code) + frame.payload
    return DELIMITER + cobs.encode(body + _crc(body)) + DELIMITER


def decode(stuffed: bytes) -> Frame | None:
    """The frame between two delimiters, or None if it is damaged."""
    try:
        data = cobs.decode(stuffed)
    except cobs.DecodeError:
        return None
    body, crc = data[:-2], data[-2:]
    if len(body) < HEAD.size or crc != _crc(body):
        return None
    sequence, code = HEAD.unpack_from(body)
    return Frame(sequence, code, body[HEAD.size :])


def pack(patterns: np.ndarray, bits: int) -> bytes:
    """(..., M) states, each pattern in whole bytes: bit b of element m is bit m * bits + b, counted from the lowest."""
    levels = np.unpackbits(patterns.astype(np.uint8)[..., None], axis=-1, count=bits, bitorder="little")
    return np.packbits(levels.reshape(*patterns.shape[:-1], -1), axis=-1, bitorder="little").tobytes()


def unpack(data: bytes, elements: int, bits: int) -> np.ndarray:
    """(P, M) states from P packed patterns."""
    packed = np.frombuffer(data, np.uint8).reshape(-1, pattern_bytes(elements, bits))
    levels = np.unpackbits(packed, axis=1, count=elements * bits, bitorder="little")
    return levels.reshape(-1, elements, bits) @ (1 << np.arange(bits))


def probe_entries(toggles: np.ndarray, bits: int) -> np.ndarray:
    """The board's list for (P, M) values to XOR into the states: for each probe, the outputs that it toggles."""
    levels = np.unpackbits(toggles.astype(np.uint8)[..., None], axis=-1, count=bits, bitorder="little")
    entries: list[int] = []
    for probe in levels.reshape(len(toggles), -1):
        entries += np.flatnonzero(probe).tolist() or [NO_OUTPUT]
        entries[-1] |= LAST_ENTRY
    return np.array(entries, "<u2")


def pattern_bytes(elements: int, bits: int) -> int:
    return (elements * bits + 7) // 8


def _crc(body: bytes) -> bytes:
    """Inverted, or a valid frame would stay valid with a zero appended, as one flipped delimiter does."""
    return (crc_hqx(body, 0xFFFF) ^ 0xFFFF).to_bytes(2, "big")
