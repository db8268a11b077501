"""A frame's header: 40 bits and a CRC-16, in an LDPC codeword that fills 48 cells of QPSK."""

import binascii
import struct
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from controller.modem.ldpc import UNITS_PER_NAT, Code, build_code
from controller.modem.mcs import MCS, Mcs

CELLS = 48
VERSION = 1  # of the frame's format. The CRC starts from it, so a frame of another version is not heard.
TYPICAL_NATS = 6  # min-sum hardly minds the scale of its input, so the noise need not be known
_FIELDS = struct.Struct("<HHB")
_PLACES = {mcs: place for place, mcs in enumerate(MCS)}


class Kind(IntEnum):
    PLAIN = 0
    SHAPED = 1
    """The subcarriers have unequal powers."""
    FORWARDED = 2
    """Shaped, and with a relay's noise in its data."""


@dataclass(frozen=True)
class Header:
    number: int
    length: int
    """Of the payload, in bytes."""
    mcs: Mcs
    kind: Kind

    def cells(self) -> np.ndarray:
        """(CELLS,) of unit power."""
        fields = _FIELDS.pack(self.number, self.length, _PLACES[self.mcs] << 2 | self.kind)
        bits = _code().encode(np.unpackbits(np.frombuffer(fields + _checksum(fields), np.uint8)))
        return ((1 - 2 * bits.astype(np.float32)) * 0.5**0.5).view(np.complex64)


def decode_header(cells: np.ndarray) -> Header | None:
    """From (CELLS,) values, each weighted by its SINR."""
    axes = cells.astype(np.complex64).view(np.float32)
    llrs = axes * (TYPICAL_NATS * UNITS_PER_NAT / ((float(axes @ axes) / len(axes)) ** 0.5 + 1e-20))
    bits, _ = _code().decode(llrs.astype(np.int16))
    message = np.packbits(bits).tobytes()
    fields = message[: _FIELDS.size]
    number, length, scheme = _FIELDS.unpack(fields)
    if message[_FIELDS.size :] != _checksum(fields) or scheme >> 2 >= len(MCS) or scheme & 3 >= len(Kind):
        return None
    return Header(number, length, MCS[scheme >> 2], Kind(scheme & 3))


def _checksum(fields: bytes) -> bytes:
    return binascii.crc_hqx(fields, VERSION).to_bytes(2, "little")


def _code() -> Code:
    return build_code(5, 12, 8)
