"""The checks of a link that an instrument reads: how long a reading takes, and whether the signal is in it."""

from collections.abc import Generator

import numpy as np

from testbed.bench.file import Bench
from testbed.devices.virtual_instruments import at_scene_levels
from testbed.experiments.doctor.finding import Finding, db
from testbed.lab.acquire.acquirer import Acquirer
from testbed.lab.acquire.instrument import InstrumentMeter
from testbed.lab.planning.start_up import median_s, survey_instrument

SUBJECT = "source-destination"
HEARD_DB = 3.0  # noise alone gives 0 dB over itself, and a few readings of it scatter by less than this
# Of a reading over its own noise. A trace's points are averaged over the band; one power has no such help.
WEAK_DB = {"trace": 5.0, "power": 15.0}
QUIET_READINGS = 8


def check_instrument(
    bench: Bench, acquirer: Acquirer, meter: InstrumentMeter, patterns: list[np.ndarray | None]
) -> Generator[Finding, None, bool]:
    """Under these patterns, or None where there is no board. Returns whether the source is heard."""
    power = survey_instrument(acquirer, meter, patterns)
    hops = acquirer.settings.hops
    with meter.sending():
        read_ms = 1e3 * median_s(lambda: meter.read(hops), acquirer.clock)
    yield Finding("ok", "latency", "destination", f"{read_ms:.1f} ms a reading ({bench.times})")

    noise = meter.variance
    cure = "check the antennas and cables, and that the surface is in place, then "
    cure += "raise the source's power" + ", or lower instrument.if_bandwidth_hz" * meter.coherent
    floor = noise
    if not meter.coherent and meter.has_generator:  # a peak of the noise is steady enough to pass for a signal
        floor = float(np.median([meter.read(hops)[0].sinr[0] for _ in range(QUIET_READINGS)]))
    elif not meter.has_generator:
        yield Finding("ok", "device", "source", "it has no uri, so turn it on and off by hand")
    settings = at_scene_levels(bench) if bench.simulated else bench.instrument_settings
    level = f"{db(power) + settings.noise_dbm:.1f} dBm with random patterns"
    if db(power) < db(floor) + HEARD_DB:
        yield Finding("fault", "snr", SUBJECT, f"the destination does not hear the source ({level}); {cure}")
        return False
    clear_db = db(power) - db(max(noise, floor))
    found = f"{level}, {clear_db:.0f} dB over a reading's own noise"
    if clear_db < WEAK_DB["trace" if meter.coherent else "power"]:
        yield Finding("warning", "snr", SUBJECT, f"only {found}; {cure}")
    else:
        yield Finding("ok", "snr", SUBJECT, found)
    return True
