"""Bringing a Pluto from whatever its last user left to a known state, with every setting checked and read back."""

import errno
import time
from typing import Any

from controller import InputError
from testbed.bench.sections import WaveformSettings

MUTED_DB = -89.75
AD9364_LO_HZ = (70e6, 6e9)
LO_TOLERANCE_HZ, RATE_TOLERANCE_HZ = 8, 4  # what Analog Devices' own tests allow
OFF_TUNE_HZ = 1_000_000
CONVERGE_S = 0.05
TRACKING_LOOPS = ("quadrature_tracking_en", "rf_dc_offset_tracking_en", "bb_dc_offset_tracking_en")


class Refused(Exception):
    """The radio answers, but does not do as it is told. The message ends with the cure."""


class Channel:
    """One channel of the transceiver. pyadi-iio has no property for most of its attributes."""

    def __init__(self, sdr: Any, name: str, output: bool) -> None:
        self._channel = sdr._ctrl.find_channel(name, output)  # it keeps the context alive; its attributes do not

    def limits(self, name: str) -> tuple[float, float, float]:
        """The radio's own least value, step and greatest value."""
        low, step, high = map(float, self._channel.attrs[f"{name}_available"].value.strip("[] \n").split())
        return low, step, high

    def write(self, name: str, value: float | str) -> None:
        try:
            self._channel.attrs[name].value = value if isinstance(value, str) else f"{value:.12g}"
        except OSError as error:
            if error.errno != errno.EINVAL:
                raise
            raise Refused(f"refused {name} = {value}; stop any other program that uses it") from None

    def expect(self, name: str, value: float | str, tolerance: float = 0.0) -> None:
        found = self._channel.attrs[name].value.split()[0]
        if found != value if isinstance(value, str) else abs(float(found) - value) > tolerance:
            raise Refused(f"reads back {name} = {found}, not {value}; stop any other program that uses it")

    def set(self, name: str, value: float | str, tolerance: float = 0.0) -> None:
        self.write(name, value)
        self.expect(name, value, tolerance)

    def nearest(self, name: str, value: float, key: str) -> float:
        """The step nearest to `value`, which the bench file gave as `key` and which must be in range."""
        low, step, high = self.limits(name)
        if not low <= value <= high:
            raise InputError(f"{key} = {value:g} is out of its range at this carrier; choose {low:g} to {high:g}")
        return round(value / step) * step


def configure(sdr: Any, waveform: WaveformSettings) -> None:
    """For a muted radio. Leaves manual gain, frozen tracking loops, and the waveform's rate and carrier."""
    rx, tx = (Channel(sdr, "voltage0", output) for output in (False, True))
    rx_lo, tx_lo = (Channel(sdr, name, True) for name in ("altvoltage0", "altvoltage1"))
    carrier_hz, rate_hz = round(waveform.carrier_hz), round(waveform.sample_rate_hz)
    for oscillator in (rx_lo, tx_lo):
        _check_carrier(carrier_hz, oscillator)
        oscillator.set("powerdown", 0)
    sdr._ctrl.attrs["ensm_mode"].value = "fdd"
    sdr.loopback = 0
    sdr.dds_scales = [0] * 4  # the test tones would sound between two buffers
    _set_rate(sdr, rx, rate_hz)
    for side in (rx, tx):
        low, _, high = side.limits("rf_bandwidth")
        side.set("rf_bandwidth", min(max(rate_hz, low), high))
    rx.set("gain_control_mode", "manual")
    tx_lo.set("frequency", carrier_hz, LO_TOLERANCE_HZ)
    # The loops converge off-tune, away from any carrier near DC, and are then frozen: they would move the phase.
    rx_lo.write("frequency", carrier_hz + (OFF_TUNE_HZ if carrier_hz < 1e9 else -OFF_TUNE_HZ))
    for loop in TRACKING_LOOPS:
        rx.write(loop, 1)
    time.sleep(CONVERGE_S)
    for loop in TRACKING_LOOPS:
        rx.set(loop, 0)
    rx_lo.set("frequency", carrier_hz, LO_TOLERANCE_HZ)


def _check_carrier(carrier_hz: int, oscillator: Channel) -> None:
    low, _, high = oscillator.limits("frequency")
    if not low <= carrier_hz <= high:
        cure = "choose a carrier in that range"
        if AD9364_LO_HZ[0] <= carrier_hz <= AD9364_LO_HZ[1] and high < AD9364_LO_HZ[1]:
            cure += ", or set the radio to AD9364 mode for 70 to 6000 MHz (see docs/lab.md)"
        raise InputError(
            f"waveform.carrier_hz, {carrier_hz / 1e6:g} MHz, is out of its range, "
            f"{low / 1e6:g} to {high / 1e6:g} MHz; {cure}"
        )


def _set_rate(sdr: Any, rx: Channel, rate_hz: int) -> None:
    """The radio's range depends on its FIR, which pyadi-iio loads on the way, so it is read only after a refusal."""
    try:
        sdr.sample_rate = rate_hz
    except OSError as error:
        if error.errno != errno.EINVAL:
            raise
        high = rx.limits("sampling_frequency")[2]
        raise InputError(f"it refused waveform.sample_rate_hz = {rate_hz}; choose 521e3 to {high:.0f}") from None
    rx.expect("sampling_frequency", rate_hz, RATE_TOLERANCE_HZ)
    sdr.rx_dec8_filter_en = sdr.tx_int8_filter_en = False
