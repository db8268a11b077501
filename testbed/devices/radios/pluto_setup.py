"""Bringing a Pluto from whatever its last user left to a known state, with every setting checked and read back."""

import errno
import time
from typing import Any

from controller import InputError
from testbed.bench.sections import WaveformSettings
from testbed.devices.radios.pluto_silence import MUTED_DB

AD9364_LO_HZ = (70e6, 6e9)
AD9363_BANDWIDTH_HZ = 20e6
LO_TOLERANCE_HZ, RATE_TOLERANCE_HZ = 8, 4  # what Analog Devices' own tests allow
OFF_TUNE_HZ = 1_000_000
CONVERGE_S = 0.05
FROZEN_LOOPS = ("quadrature_tracking_en", "bb_dc_offset_tracking_en")
OLD_TX_GAIN_RANGE = (0, 250, 89750)  # firmware 0.29 gives the attenuation in thousandths of a dB
SELF_TESTS_OFF = {"loopback": "0", "bist_prbs": "0", "bist_tone": "0 0 0 0"}
TDD_ENGINE = "iio-axi-tdd-0"
TDD_IDLE_LEVELS = {"channel0": "0", "channel1": "1", "channel2": "0"}  # captures need 1 high, and sending needs 2 low


class Refused(Exception):
    """The radio answers, but does not do as it is told. The message ends with the cure."""


class Channel:
    """One channel of the transceiver. pyadi-iio has no property for most of its attributes."""

    def __init__(self, sdr: Any, name: str, output: bool) -> None:
        self._channel = sdr._ctrl.find_channel(name, output)  # it keeps the context alive; its attributes do not

    def limits(self, name: str) -> tuple[float, float, float]:
        """The radio's own least value, step and greatest value."""
        low, step, high = map(float, self._channel.attrs[f"{name}_available"].value.strip("[] \n").split())
        return (MUTED_DB, 0.25, 0.0) if (low, step, high) == OLD_TX_GAIN_RANGE else (low, step, high)

    def read(self, name: str) -> str:
        return self._channel.attrs[name].value.split()[0]

    def write(self, name: str, value: float | str) -> None:
        try:
            self._channel.attrs[name].value = value if isinstance(value, str) else f"{value:.12g}"
        except OSError as error:
            if error.errno != errno.EINVAL:
                raise
            raise Refused(f"refused {name} = {value}; stop any other program that uses it") from None

    def expect(self, name: str, value: float | str, tolerance: float = 0.0) -> None:
        found = self.read(name)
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


def configure(sdr: Any, waveform: WaveformSettings) -> tuple[str, ...]:
    """For a muted radio. Leaves manual gain and the waveform's rate and carrier, calibrated. Returns any cautions."""
    rx, tx = (Channel(sdr, "voltage0", output) for output in (False, True))
    rx_lo, tx_lo = (Channel(sdr, name, True) for name in ("altvoltage0", "altvoltage1"))
    carrier_hz, rate_hz = round(waveform.carrier_hz), round(waveform.sample_rate_hz)
    for oscillator in (rx_lo, tx_lo):
        _check_carrier(carrier_hz, oscillator)
        oscillator.set("powerdown", 0)
    sdr._ctrl.attrs["ensm_mode"].value = "fdd"
    sdr._ctrl.attrs["calib_mode"].value = "auto"  # so that tuning the transmitter calibrates it
    for name in SELF_TESTS_OFF.keys() & sdr._ctrl.debug_attrs.keys():
        sdr._ctrl.debug_attrs[name].value = SELF_TESTS_OFF[name]
    sdr.dds_scales = [0] * 8  # the test tones, four for each transmitter, would sound between two buffers
    _stop_tdd_engine(sdr.ctx.find_device(TDD_ENGINE))
    _set_rate(sdr, rx, rate_hz)
    bandwidth_hz = min(_set_bandwidth(side, rate_hz) for side in (rx, tx))
    rx.set("gain_control_mode", "manual")
    tx_lo.set("frequency", carrier_hz, LO_TOLERANCE_HZ)
    _tune_receiver(sdr, rx, rx_lo, carrier_hz)
    return _check_bandwidth(waveform, bandwidth_hz)


def _tune_receiver(sdr: Any, rx: Channel, oscillator: Channel, carrier_hz: int) -> None:
    """The kernel calibrates the RF DC offset only at boot or on request, and it holds for about 100 MHz.

    Quadrature and baseband DC tracking converge off-tune, away from any carrier near DC, and are then frozen: they
    would move the phase, and notch a subcarrier that the CFO brings to DC. RF DC tracking stays on. It keeps a
    correction for each gain, and applies a new one only when the gain changes, so never within a capture.
    """
    oscillator.write("frequency", carrier_hz + (OFF_TUNE_HZ if carrier_hz < 1e9 else -OFF_TUNE_HZ))
    sdr._ctrl.attrs["calib_mode"].value = "rf_dc_offs"  # or the loops would converge on the old carrier's offset
    for loop in (*FROZEN_LOOPS, "rf_dc_offset_tracking_en"):
        rx.write(loop, 1)
    time.sleep(CONVERGE_S)
    for loop in FROZEN_LOOPS:
        rx.set(loop, 0)
    oscillator.set("frequency", carrier_hz, LO_TOLERANCE_HZ)
    sdr._ctrl.attrs["calib_mode"].value = "rf_dc_offs"


def _stop_tdd_engine(engine: Any) -> None:
    """Its outputs gate both streams. Stopped, they rest at polarities that it takes in only while it is enabled."""
    if engine is None:
        return
    engine.attrs["enable"].value = "0"
    for channel in engine.channels:
        if channel.id in TDD_IDLE_LEVELS:
            channel.attrs["enable"].value = "0"
            channel.attrs["polarity"].value = TDD_IDLE_LEVELS[channel.id]
    for enabled in "10":
        engine.attrs["enable"].value = enabled


def _set_bandwidth(side: Channel, rate_hz: int) -> float:
    """Returns what it became: an AD9363A offers up to 56 MHz, and silently holds 20 at most."""
    low, _, high = side.limits("rf_bandwidth")
    wanted_hz = min(max(rate_hz, low), high)
    side.write("rf_bandwidth", wanted_hz)
    if (found_hz := float(side.read("rf_bandwidth"))) != min(wanted_hz, AD9363_BANDWIDTH_HZ):
        side.expect("rf_bandwidth", wanted_hz)
    return found_hz


def _check_bandwidth(waveform: WaveformSettings, bandwidth_hz: float) -> tuple[str, ...]:
    spacing_hz = waveform.sample_rate_hz / waveform.fft_size
    span_hz = (waveform.subcarriers + 2 * waveform.dc_guard) * spacing_hz
    if span_hz <= bandwidth_hz:
        return ()
    most = 2 * (int(bandwidth_hz / 2 / spacing_hz) - waveform.dc_guard)
    cure = f"lower waveform.sample_rate_hz to {waveform.sample_rate_hz * bandwidth_hz / span_hz // 1e5 / 10:g}e6"
    return (
        f"the subcarriers span {span_hz / 1e6:.1f} MHz and its analogue filters pass {bandwidth_hz / 1e6:g}, so the "
        f"outer ones are weakened; {cure}" + (f", or waveform.subcarriers to {most}" if most >= 2 else ""),
    )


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
    for switch, device in (("rx_dec8_filter_en", sdr._rxadc), ("tx_int8_filter_en", sdr._txdac)):
        channel = device.find_channel("voltage0", device is sdr._txdac)
        if "sampling_frequency_available" in channel.attrs:  # some firmware has no filters in its FPGA
            setattr(sdr, switch, False)
