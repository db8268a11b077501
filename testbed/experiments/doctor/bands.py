"""The licence-free bands, and where a carrier sits in them. Local rules may allow less."""

import numpy as np

from testbed.bench.sections import WaveformSettings
from testbed.experiments.doctor.finding import Finding, Findings

BANDS_HZ = ((902e6, 928e6), (2400e6, 2483.5e6), (5150e6, 5350e6), (5470e6, 5725e6), (5725e6, 5875e6))
REFERENCE_HZ = 40e6  # a Pluto's crystal; on its multiples Analog Devices measures an EVM 8 dB worse
GRID_HZ = 0.5e6
CANDIDATES = 8  # across 2.4 GHz, two then fall between the usual Wi-Fi channels and one above them


def other_carriers_hz(waveform: WaveformSettings) -> list[float]:
    """Carriers across the band of the bench's own, at which the whole signal is inside it. None outside a band."""
    half_hz = _half_width_hz(waveform)
    for low_hz, high_hz in BANDS_HZ:
        if low_hz - half_hz < waveform.carrier_hz < high_hz + half_hz and high_hz - low_hz > 2 * half_hz + 6 * GRID_HZ:
            spread_hz = np.linspace(low_hz + half_hz + 3 * GRID_HZ, high_hz - half_hz - 3 * GRID_HZ, CANDIDATES)
            rounded_hz = np.round(spread_hz / GRID_HZ) * GRID_HZ
            return sorted({float(hz - GRID_HZ * (hz % REFERENCE_HZ == 0)) for hz in rounded_hz})
    return []


def check_carrier(waveform: WaveformSettings, has_pluto: bool = True) -> Findings:
    carrier_hz = waveform.carrier_hz
    half_hz = _half_width_hz(waveform)
    edges_hz = [edge_hz for band in BANDS_HZ for edge_hz in band if abs(edge_hz - carrier_hz) < half_hz]
    if len(edges_hz) == 1:  # where two bands meet, there is no edge
        inside_hz = min(other_carriers_hz(waveform), key=lambda hz: abs(hz - carrier_hz), default=None)
        cure = f"set waveform.carrier_hz = {inside_hz / 1e6:g}e6" if inside_hz else "lower waveform.sample_rate_hz"
        found = f"part of the signal lies beyond the licence-free band's edge at {edges_hz[0] / 1e6:g} MHz"
        on_spur = has_pluto and carrier_hz % REFERENCE_HZ == 0
        spur = ", and a Pluto's signal is poorer on a multiple of 40 MHz" * on_spur
        yield Finding("warning", "carrier", "bench", f"{found}{spur}; {cure}")


def _half_width_hz(waveform: WaveformSettings) -> float:
    return (waveform.dc_guard + waveform.subcarriers / 2 + 0.5) * waveform.sample_rate_hz / waveform.fft_size
