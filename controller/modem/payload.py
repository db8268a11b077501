"""A payload's way to the cells of a frame and back: CRC-32, scrambler, one LDPC codeword, interleaver and mapping."""

import math
import zlib
from functools import lru_cache

import numpy as np

from controller.modem.constellation import AXIS_BITS, constellation
from controller.modem.hashed import hashed_bytes
from controller.modem.ldpc import Code, build_code
from controller.modem.mcs import Mcs

COLUMNS = 48  # of the base matrix, so code rates come in 48ths
CHECK_BYTES = 4
# Smaller codes would be full of short cycles. A short payload gets a lower code rate instead.
FEWEST_PARITY_BITS, SMALLEST_CIRCULANT = 256, 24


def shortest_codeword_bytes(mcs: Mcs) -> int:
    """The payload that fills the smallest code."""
    rows, size = _shape(0, mcs)
    return (COLUMNS - rows) * size // 8 - CHECK_BYTES


def data_symbols(length: int, mcs: Mcs, subcarriers: int) -> int:
    """How many symbols a payload of `length` bytes takes."""
    return -(-_coded_bits(length, mcs) // (mcs.width * subcarriers))


def encode_payload(number: int, payload: bytes, mcs: Mcs, subcarriers: int) -> np.ndarray:
    """(S, N) points, on logical subcarriers."""
    message = np.frombuffer(payload + _checksum(number, payload), np.uint8)
    word = _code(len(payload), mcs).encode(np.unpackbits(message ^ _scrambler(len(message))))
    sources, _ = _interleaver(len(word), mcs.width, subcarriers)
    labels = np.packbits(word.take(sources), bitorder="little") & (2**mcs.width - 1)
    return constellation(mcs.modulation).points.take(labels).reshape(-1, subcarriers)


def decode_payload(number: int, length: int, mcs: Mcs, values: np.ndarray, sinr: np.ndarray) -> bytes | None:
    """From (S, N) equalised values and their SINRs, on logical subcarriers. None if the checksum fails."""
    _, places = _interleaver(_coded_bits(length, mcs), mcs.width, values.shape[1])
    bits, _ = _code(length, mcs).decode(constellation(mcs.modulation).llrs(values, sinr).take(places))
    message = (np.packbits(bits) ^ _scrambler(length + CHECK_BYTES)).tobytes()
    return message[:length] if message[length:] == _checksum(number, message[:length]) else None


def _checksum(number: int, payload: bytes) -> bytes:
    """It starts from the number, so that a payload never passes under another frame's header."""
    return zlib.crc32(payload, number).to_bytes(CHECK_BYTES, "little")


def _shape(length: int, mcs: Mcs) -> tuple[int, int]:
    """The rows of the base matrix, and the side of its circulants."""
    filled = COLUMNS * mcs.code_rate.numerator // mcs.code_rate.denominator
    rows = COLUMNS - filled
    return rows, max(-(-8 * (length + CHECK_BYTES) // filled), FEWEST_PARITY_BITS // rows, SMALLEST_CIRCULANT)


def _code(length: int, mcs: Mcs) -> Code:
    rows, size = _shape(length, mcs)
    return build_code(rows, COLUMNS, size)


def _coded_bits(length: int, mcs: Mcs) -> int:
    return 8 * (length + CHECK_BYTES) + math.prod(_shape(length, mcs))


@lru_cache(32)
def _scrambler(count: int) -> np.ndarray:
    return hashed_bytes("scrambler", count)


@lru_cache(32)
def _interleaver(bits: int, width: int, subcarriers: int) -> tuple[np.ndarray, np.ndarray]:
    """Which of a codeword's bits each cell takes, as (cells, 8); and where among the cells' ratios each one lies.

    Neighbours lie a golden section of the frame apart, so any burst or fade is spread evenly over the codeword.
    """
    room = -(-bits // (width * subcarriers)) * width * subcarriers
    stride = int(room * (math.sqrt(5) - 1) / 2)
    while math.gcd(stride, room) > 1:
        stride += 1
    places = np.arange(room) * stride % room
    taken = np.empty(room, np.intp)
    taken[places] = np.resize(np.arange(bits), room)
    sources = np.zeros((room // width, 8), np.intp)
    sources[:, :width] = taken.reshape(-1, width)
    cells, within = np.divmod(places[:bits], width)
    axes, levels = np.divmod(within, max(width // 2, 1))
    return sources, (2 * cells + axes) * AXIS_BITS + levels
