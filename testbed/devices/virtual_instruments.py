"""The virtual instruments of a simulated or emulated bench."""

import math

import numpy as np

from controller import InputError
from sim.scpi import power
from sim.scpi.network_analyser import NetworkAnalyser
from sim.scpi.parser import ScpiInstrument
from sim.scpi.sweeping import Channel
from sim.world import World
from testbed.bench.file import Bench
from testbed.bench.instrument_settings import InstrumentSettings
from testbed.devices.radios.connect import VIRTUAL_SERIAL

# The scenes lose 70 dB or more, so a lab would turn its source up: most for a power meter, whose noise is the highest.
POWERS_DBM = {"network-analyser": 10.0, "spectrum-analyser": 10.0, "power-meter": 20.0}


def at_scene_levels(bench: Bench) -> InstrumentSettings:
    """Unless the bench file says otherwise, `noise_dbm` is such that `snr_db` is what its radios would measure."""
    settings, scene = bench.instrument_settings, bench.scene
    given = settings.model_dump(exclude_unset=True)
    power_dbm = given.get("power_dbm", POWERS_DBM[settings.kind])
    noise_dbm = round(power_dbm + 10 * math.log10(scene.noise_power_w / scene.source_power_w), 2)
    return InstrumentSettings(**{"power_dbm": power_dbm, "noise_dbm": noise_dbm} | given)


def build_instruments(bench: Bench, world: World, seed: int) -> dict[str, ScpiInstrument]:
    """By role. A network analyser has both."""
    settings, scene, rng = bench.instrument_settings, bench.scene, np.random.default_rng([seed, 1])
    dialect = "keysight" if settings.dialect == "auto" else settings.dialect
    scale = math.sqrt(scene.noise_power_w / scene.source_power_w)
    channel = Channel(world, scale, bench.waveform.carrier_hz, bench.waveform.sample_rate_hz)
    if settings.kind == "network-analyser":
        return dict.fromkeys(bench.roles, NetworkAnalyser(channel, dialect, VIRTUAL_SERIAL + "analyser", rng))
    if dialect not in power.MAKERS:
        raise InputError(f"instrument.dialect: {dialect} is for network analysers; choose {' or '.join(power.MAKERS)}")
    source = power.SignalGenerator(world.clock, dialect, VIRTUAL_SERIAL + "generator")
    reader = power.PowerMeter if settings.kind == "power-meter" else power.SpectrumAnalyser
    return {"source": source, "destination": reader(channel, source, dialect, VIRTUAL_SERIAL + settings.kind, rng)}
