"""The checks of one link: level, SNR, frequency offset, and whether captures are fresh."""

from collections.abc import Generator

import numpy as np

from controller.ofdm.waveform import MAX_OFFSET
from testbed.bench.radio_settings import RadioSettings
from testbed.experiments.doctor.finding import Finding, Findings
from testbed.experiments.doctor.probe import Probe
from testbed.lab.receiver import CLIPPED, FIRST_GAIN_DB, peak

CLIPPED_DBFS = 20 * np.log10(CLIPPED)
ROOM_DB = (10.0, 22.0)  # the least and the most that is kept free for the surface's gain
SLACK_DB = 4.0
GAIN_STEP_DB, GAIN_TRIALS = 20.0, 8
UNHEARD_DB, WEAK_DB = -10.0, 5.0
RATED_PPM = 50.0  # between two Plutos
FRESH_SNR_DB = 10.0
HEAD_SAMPLES = 64


def check_link(
    probe: Probe, settings: RadioSettings, patterns: np.ndarray, needed: bool
) -> Generator[Finding, None, float | None]:
    """Returns a receive gain that does not clip, or None if the link is of no use for further checks."""
    gain_db, captures = yield from _check_level(probe, settings.rx_gain_db, patterns)
    if _peak_dbfs(captures) > CLIPPED_DBFS:
        yield Finding("skipped", "snr", probe.name, "it cannot be measured while the receiver clips")
        return None
    floor = probe.noise()
    pilots = probe.pilots(captures, floor)
    snr_db = _db(pilots.sinr.mean())
    noise = f"noise {_db(floor.power):.0f} dBFS a subcarrier, DC spur {_db(abs(floor.dc) ** 2):.0f} dBFS"
    cure = f"check the antennas and cables (TX sends, RX listens), then raise radios.{probe.sender}.tx_gain_db"
    if snr_db < UNHEARD_DB:
        unheard = f"the {probe.receiver} does not hear the {probe.sender} ({noise}); "
        yield Finding(
            "fault" if needed else "ok", "snr", probe.name, unheard + (cure if needed else "only case 2 needs it")
        )
        return None
    found = f"{snr_db:.1f} dB a subcarrier with random patterns ({noise})"
    if needed and snr_db < WEAK_DB:
        yield Finding("warning", "snr", probe.name, f"only {found}; {cure}")
    else:
        yield Finding("ok", "snr", probe.name, found)
    yield _judge_offset(probe, pilots.offset * probe.waveform.sample_rate_hz)
    if snr_db > FRESH_SNR_DB:
        yield from _check_freshness(probe)
    return gain_db


def _check_level(
    probe: Probe, fixed_db: float | None, patterns: np.ndarray
) -> Generator[Finding, None, tuple[float, np.ndarray]]:
    """Goes on at a gain that does not clip, if there is one, so that clipping hides no other fault."""
    gain_db = first_db = probe.set_gain(FIRST_GAIN_DB if fixed_db is None else fixed_db)
    captures = probe.captures(patterns)
    first_dbfs, loud_dbfs = _peak_dbfs(captures), _target_dbfs(patterns) + SLACK_DB
    if fixed_db is None or first_dbfs > loud_dbfs:
        gain_db, captures = _find_gain(probe, gain_db, captures, patterns)
    peak_dbfs = _peak_dbfs(captures)
    key = f"radios.{probe.receiver}.rx_gain_db"
    if peak_dbfs > loud_dbfs:
        finding = f"even at its lowest gain, {gain_db:g} dB"
        cure = f"lower radios.{probe.sender}.tx_gain_db, or add an attenuator"
    elif fixed_db is not None and first_dbfs > loud_dbfs:
        finding, cure, peak_dbfs = f"at a gain of {first_db:g} dB", f"leave out {key} or set {gain_db:g}", first_dbfs
    else:
        yield Finding("ok", "level", probe.name, f"peak {peak_dbfs:.0f} dBFS at a gain of {gain_db:g} dB")
        return gain_db, captures
    if peak_dbfs > CLIPPED_DBFS:
        yield Finding("fault", "level", probe.name, f"clipping at the {probe.receiver} {finding}; {cure}")
    else:
        message = f"peak {peak_dbfs:.1f} dBFS {finding}, which leaves too little room for the surface's gain; {cure}"
        yield Finding("warning", "level", probe.name, message)
    return gain_db, captures


def _find_gain(probe: Probe, gain_db: float, captures: np.ndarray, patterns: np.ndarray) -> tuple[float, np.ndarray]:
    for _ in range(GAIN_TRIALS):
        peak_dbfs = _peak_dbfs(captures)
        step_db = -GAIN_STEP_DB if peak_dbfs > CLIPPED_DBFS else _target_dbfs(patterns) - peak_dbfs
        if abs(step_db) < SLACK_DB or (next_db := probe.set_gain(gain_db + step_db)) == gain_db:
            break
        gain_db, captures = next_db, probe.captures(patterns)
    return gain_db, captures


def _judge_offset(probe: Probe, offset_hz: float) -> Finding:
    ppm = offset_hz / probe.waveform.carrier_hz * 1e6
    found = f"{offset_hz / 1e3:+.1f} kHz, {ppm:+.1f} ppm"
    cure = "trim xo_correction on one of the two (see docs/troubleshooting.md)"
    if abs(ppm) > MAX_OFFSET * 1e6:
        return Finding("fault", "offset", probe.name, f"{found}, beyond the {MAX_OFFSET * 1e6:g} ppm searched; {cure}")
    if abs(ppm) > RATED_PPM + 1:
        return Finding("warning", "offset", probe.name, f"{found}, more than two Plutos are rated for; {cure}")
    return Finding("ok", "offset", probe.name, found)


def _check_freshness(probe: Probe) -> Findings:
    """The least of three trials, so that somebody else's burst is not taken for the pilot."""
    shares = []
    for _ in range(3):
        with probe.sending():
            loud = probe.listen()
        head, quiet = probe.listen()[:HEAD_SAMPLES], probe.listen()
        shares.append((head.var() - quiet.var()) / max(loud.var() - quiet.var(), quiet.var(), 1e-12))
    if min(shares) > 0.25:
        yield Finding(
            "fault",
            "freshness",
            probe.name,
            f"the {probe.receiver} returns samples from before the {probe.sender} fell silent, so patterns would be "
            "confused; update both radios' firmware, and use libiio 0.24 or 0.25",
        )
    else:
        yield Finding("ok", "freshness", probe.name, "a capture holds no samples from before it was asked for")


def _target_dbfs(patterns: np.ndarray) -> float:
    """For the peak under random patterns: the best pattern of M elements gives up to M times their power."""
    return -float(np.clip(_db(patterns.shape[1]), *ROOM_DB))


def _peak_dbfs(captures: np.ndarray) -> float:
    return _db(peak(captures) ** 2)


def _db(power: float) -> float:
    return float(10 * np.log10(max(power, 1e-15)))
