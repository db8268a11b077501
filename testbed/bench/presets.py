"""The benches that `init --preset` writes."""

from typing import Any

from controller import InputError
from testbed.bench.file import VERSION, Bench
from testbed.bench.sections import ROLES

IN_BAND_HZ = 2.4495e9  # inside the ISM band, between Wi-Fi channels 6 and 11, and no multiple of a Pluto's 40 MHz
_STILL = {"scene.coherence_ms": float("inf")}
_FEW_SUBCARRIERS = {"waveform.fft_size": 16, "waveform.dc_guard": 1, "waveform.prefix_samples": 8}
PRESETS: dict[str, dict[str, Any]] = {
    "lab": {},
    "link": {"topology": "link"},
    "stream": {"topology": "link", "waveform.sample_rate_hz": 2e6},
    "room": {"scene.preset": "room"},
    "office": {"scene.preset": "office", "waveform.carrier_hz": 2.437e9, "faults.interference_hz": 2.437e9},
    "small": {
        **_STILL,
        **_FEW_SUBCARRIERS,
        "waveform.subcarriers": 4,
        "surface.rows": 4,
        "surface.columns": 4,
        "loop.deadline_ms": 20_000.0,
    },
    "paper": {
        **_FEW_SUBCARRIERS,
        "waveform.subcarriers": 4,
        "scene.preset": "paper",
        # At the paper's full power the SNR is near 100 dB, which no 12-bit receiver holds.
        "scene.source_power_w": 1e-7,
        "scene.relay_power_w": 1e-7,
    },
    "open-source-ris": {
        **_STILL,
        "surface.board": "open-source-ris",
        "waveform.carrier_hz": 5.53e9,
        "loop.groups": 64,
        "loop.deadline_ms": 30_000.0,
    },
}
PRESETS["panels"] = {
    **PRESETS["open-source-ris"],
    "surface.panels": ({"row": 1, "column": 1}, {"row": 1, "column": 17}),
}
PRESETS["stock-board"] = {
    **{key: value for key, value in PRESETS["open-source-ris"].items() if key != "loop.groups"},
    "topology": "link",
    "scene.preset": "room",
    "loop.readings": 200,
}
PRESETS["secrecy"] = {
    **PRESETS["room"],
    "topology": "broadcast",
    "receivers": ("bob", "eve"),
    "solver.objective": "secrecy",
}
_INSTRUMENT = {**_STILL, "topology": "link"}
PRESETS |= {
    "soapy": {"scene.coherence_ms": 5000.0, "loop.deadline_ms": 500.0},
    "own-radio": {"scene.coherence_ms": 5000.0, "loop.deadline_ms": 500.0},
    "analyser": {**_INSTRUMENT, "instrument.kind": "network-analyser"},
    "spectrum-analyser": {**_INSTRUMENT, "instrument.kind": "spectrum-analyser"},
    "power-meter": {**_INSTRUMENT, "instrument.kind": "power-meter"},
    "power-function": {**_INSTRUMENT, "instrument.kind": "power-meter"},
}

_SOCKET, _GENERATOR = "visa:TCPIP::HOST::5025::SOCKET", "visa:TCPIP::GENERATOR::5025::SOCKET"
EXAMPLE_URIS = {
    "soapy": dict.fromkeys(ROLES, "soapy:driver=uhd,serial=SERIAL"),
    "own-radio": dict.fromkeys(ROLES, "python:my_radio:open_radio"),
    "analyser": dict.fromkeys(ROLES, _SOCKET),
    "spectrum-analyser": {"source": _GENERATOR, "destination": _SOCKET},
    "power-meter": {"source": _GENERATOR, "destination": "visa:USB::VENDOR::PRODUCT::SERIAL::INSTR"},
    "power-function": {"source": _GENERATOR, "destination": "python:my_meter:power_dbm"},
}
"""By preset and role, what the file shows as a comment, where that is not a Pluto's uri."""


def preset(name: str) -> Bench:
    if name not in PRESETS:
        raise InputError(f"there is no preset {name!r}; choose from {', '.join(PRESETS)}")
    return Bench().changed({"version": VERSION, "waveform.carrier_hz": IN_BAND_HZ, **PRESETS[name]})
