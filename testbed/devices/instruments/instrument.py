"""What a lab needs from an instrument, and from whatever sends the signal that it measures."""

from typing import Protocol, runtime_checkable

import numpy as np

from controller.ofdm.waveform import RMS
from testbed.devices.radios.radio import Radio

TONE_SAMPLES, TONE_CYCLES = 1024, 64  # a 16th of the sample rate above the carrier, clear of its leak


class InstrumentError(OSError):
    """The instrument cannot be reached, or gave no reading to trust. The message names it and the cure."""


class NoReading(InstrumentError):
    """The instrument answered, but had no reading this time. It is worth asking again."""


@runtime_checkable
class Instrument(Protocol):
    coherent: bool
    """Whether its readings have a phase, and all share one reference for it."""

    def read(self) -> np.ndarray:
        """A measurement that begins after this call, as amplitudes over the noise level of the bench file.

        They are (N,) complex ones at the subcarriers if it is coherent, and otherwise (1,) for the whole band.
        """

    def close(self) -> None: ...


@runtime_checkable
class Generator(Protocol):
    """It opens and closes with its output off."""

    def set_output(self, on: bool) -> None: ...


class ToneGenerator:
    """A radio as an instrument's source. One power of wideband pilots would mix the responses of all subcarriers."""

    def __init__(self, radio: Radio) -> None:
        self.radio = radio
        turns = np.arange(TONE_SAMPLES) * TONE_CYCLES % TONE_SAMPLES / TONE_SAMPLES
        self._tone = (RMS * np.exp(2j * np.pi * turns)).astype(np.complex64)

    def set_output(self, on: bool) -> None:
        if on:
            self.radio.transmit(self._tone)
        else:
            self.radio.mute()


def amplitude_of(power_dbm: float, noise_dbm: float) -> np.ndarray:
    """What `Instrument.read` returns for one power."""
    return np.array([10 ** ((power_dbm - noise_dbm) / 20)])
