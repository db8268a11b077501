"""What lies where in a frame. Every symbol has a cyclic prefix, and a block is as many symbols as hold 48 cells.

    preamble    one known block, twice
    header      one block, up to 8 times for the slow schemes
    training    2 known symbols at the data's powers, if those are unequal
    report      1 symbol whose phases give the relay's SINRs, if the frame was amplified and forwarded
    data        one codeword, with no pilots
    postamble   one known block

The receiver follows the channel by its decisions, from both ends. So a frame survives one sudden change anywhere.
"""

import bisect
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from controller.modem.hashed import hashed_qpsk
from controller.modem.header import CELLS, Header, Kind
from controller.modem.mcs import Mcs
from controller.modem.payload import data_symbols, shortest_codeword_bytes
from controller.ofdm.waveform import Waveform

MOST_BYTES = 2**16 - 1
# One copy of the header needs about 7 dB. It is repeated for schemes under each of these bits a cell, so that it is
# still read some dB below where the data fails.
COPIES_UNDER_BITS = {8: 1.2, 4: 2.2, 2: 3.5, 1: np.inf}
TRAINING_SYMBOLS = 2
REPORT_MIDDLE_DB, REPORT_REACH_DB, REPORT_DB_PER_RAD = 15.0, 25.0, 10.0  # -10 to 40 dB, with a gap between the ends


def symbol_samples(waveform: Waveform) -> int:
    return waveform.fft_size + waveform.prefix_samples


def block_symbols(waveform: Waveform) -> int:
    return -(-CELLS // waveform.subcarriers)


def header_blocks(copies: int, waveform: Waveform) -> int:
    """A block of many subcarriers holds several copies."""
    return -(-copies * CELLS // (block_symbols(waveform) * waveform.subcarriers))


@lru_cache(64)
def known(part: str, symbols: int, waveform: Waveform) -> np.ndarray:
    """(symbols, N) values of a part of the frame, or the signs that scramble it."""
    return hashed_qpsk(part, symbols, waveform.subcarriers)


def preamble(waveform: Waveform) -> np.ndarray:
    block = known("preamble", block_symbols(waveform), waveform)
    return np.concatenate([block, block])


@dataclass(frozen=True)
class Layout:
    header: Header
    waveform: Waveform

    @cached_property
    def head(self) -> slice:
        """The symbols of the preamble and the header."""
        copies = next(copies for copies, bits in COPIES_UNDER_BITS.items() if self.header.mcs.bits < bits)
        return slice(0, (2 + header_blocks(copies, self.waveform)) * block_symbols(self.waveform))

    @cached_property
    def training(self) -> slice:
        return slice(self.head.stop, self.head.stop + TRAINING_SYMBOLS * (self.header.kind != Kind.PLAIN))

    @cached_property
    def report(self) -> slice:
        return slice(self.training.stop, self.training.stop + (self.header.kind == Kind.FORWARDED))

    @cached_property
    def data(self) -> slice:
        count = data_symbols(self.header.length, self.header.mcs, self.waveform.subcarriers)
        return slice(self.report.stop, self.report.stop + count)

    @cached_property
    def tail(self) -> slice:
        return slice(self.data.stop, self.data.stop + block_symbols(self.waveform))

    @property
    def symbols(self) -> int:
        return self.tail.stop

    def known_values(self) -> np.ndarray:
        """(symbols, N), with zeros for the data, and with the training and the report not yet scaled or turned."""
        waveform, block = self.waveform, block_symbols(self.waveform)
        values = _template(self.head.stop, self.data.start, self.symbols, waveform).copy()
        copies = values[2 * block : self.head.stop].reshape(-1, block * waveform.subcarriers)
        copies *= self.header.cells().take(np.arange(copies.shape[1]), mode="wrap")
        return values


@lru_cache(8)
def _template(head: int, before_data: int, symbols: int, waveform: Waveform) -> np.ndarray:
    """`known_values` of a header of all ones. The arguments count symbols."""
    block = block_symbols(waveform)
    values = np.zeros((symbols, waveform.subcarriers), np.complex64)
    values[: 2 * block] = preamble(waveform)
    values[2 * block : head] = known("header", head - 2 * block, waveform)
    values[head:before_data] = known("training", before_data - head, waveform)
    values[-block:] = known("postamble", block, waveform)
    return values


def frame_samples(length: int, mcs: Mcs, waveform: Waveform, shaped: bool = False, forwarded: bool = False) -> int:
    """Of a frame with `length` bytes. It is `shaped` if it is given powers, and `forwarded` by `forward_frame`."""
    kind = Kind.FORWARDED if forwarded else Kind.SHAPED if shaped else Kind.PLAIN
    return Layout(Header(0, length, mcs, kind), waveform).symbols * symbol_samples(waveform)


@lru_cache(256)
def capacity_bytes(mcs: Mcs, waveform: Waveform, samples: int, shaped: bool = False, forwarded: bool = False) -> int:
    """The most payload in a frame of at most so many samples, but at least what fills the shortest codeword."""
    fitting = bisect.bisect_right(
        range(MOST_BYTES + 1), samples, key=lambda length: frame_samples(length, mcs, waveform, shaped, forwarded)
    )
    return max(fitting - 1, shortest_codeword_bytes(mcs))
