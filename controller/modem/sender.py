"""Frames into samples."""

import numpy as np

from controller.errors import InputError
from controller.modem.frame import Frame, checked_matching
from controller.modem.header import Header, Kind
from controller.modem.layout import MOST_BYTES, REPORT_DB_PER_RAD, REPORT_MIDDLE_DB, REPORT_REACH_DB, Layout
from controller.modem.mcs import Mcs
from controller.modem.payload import encode_payload
from controller.ofdm.waveform import RMS, Waveform

FULL_SCALE = 0.999
DROWNED = 0.1  # of its subcarriers' usual SINR: a relay sends nothing in place of such a symbol


def modulate_frame(
    number: int,
    payload: bytes,
    mcs: Mcs,
    waveform: Waveform,
    matching: np.ndarray | None = None,
    power: np.ndarray | None = None,
) -> np.ndarray:
    """complex64 samples, with an rms of `RMS`.

    Logical subcarrier n goes out on physical subcarrier matching[n]. `power` is (N,), by physical subcarrier, with a
    mean of at most 1. It may hold zeros, and the receiver finds it out from two more symbols.
    """
    if not 0 <= number < 2**16:
        raise InputError(f"a frame's number must be from 0 to 65535, not {number}")
    if len(payload) > MOST_BYTES:
        raise InputError(f"a frame holds at most {MOST_BYTES} bytes, not {len(payload)}; split the payload")
    layout = Layout(Header(int(number), len(payload), mcs, Kind.PLAIN if power is None else Kind.SHAPED), waveform)
    values = layout.known_values()
    cells = encode_payload(int(number), bytes(payload), mcs, waveform.subcarriers)
    values[layout.data, checked_matching(matching, waveform)] = cells
    if power is not None:
        values[layout.head.stop : layout.data.stop] *= _amplitudes(power, waveform)
    return _samples(values, waveform)


def forward_frame(
    frame: Frame, waveform: Waveform, matching: np.ndarray | None = None, power: np.ndarray | None = None
) -> np.ndarray:
    """Amplifies and forwards: the frame's equalised values, noise and all, at unit power under a new header.

    `matching` and `power` are as for `modulate_frame`. One symbol tells the destination how noisy each subcarrier is.
    """
    layout = Layout(Header(frame.number, frame.length, frame.mcs, Kind.FORWARDED), waveform)
    values, physical = layout.known_values(), checked_matching(matching, waveform)
    usual = np.quantile(frame.symbol_sinr, 0.75, axis=0)
    heard = frame.symbol_sinr.sum(axis=1) > DROWNED * usual.sum()
    values[layout.data, physical] = frame.symbols * heard[:, None]
    sinr = np.empty(waveform.subcarriers)
    sinr[physical] = usual + 1e-12
    reported_db = np.clip(10 * np.log10(sinr) - REPORT_MIDDLE_DB, -REPORT_REACH_DB, REPORT_REACH_DB)
    values[layout.report] *= np.exp(1j * reported_db / REPORT_DB_PER_RAD)
    gains = np.sqrt(sinr / (1 + sinr)) * (1 if power is None else _amplitudes(power, waveform))
    values[layout.training] *= gains
    values[layout.data] *= gains
    return _samples(values, waveform)


def _amplitudes(power: np.ndarray, waveform: Waveform) -> np.ndarray:
    power = np.asarray(power, np.float32)
    if power.shape != (waveform.subcarriers,) or not (power.min() >= 0 and power.mean() < 1.001):
        raise InputError(f"power must be {waveform.subcarriers} numbers from 0 up, with a mean of at most 1")
    return np.sqrt(power)


def _samples(values: np.ndarray, waveform: Waveform) -> np.ndarray:
    """As `Waveform.modulate`, but in single precision, with prefixes, and within the DAC's range."""
    from scipy import fft

    grid = np.zeros((len(values), waveform.fft_size), np.complex64)
    grid[:, waveform.bins] = values * (RMS / waveform.subcarriers**0.5)
    symbols = fft.ifft(grid, norm="forward", overwrite_x=True)
    samples = np.concatenate([symbols[:, -waveform.prefix_samples :], symbols], axis=1).ravel()
    return np.clip(samples.view(np.float32), -FULL_SCALE, FULL_SCALE).view(np.complex64)
