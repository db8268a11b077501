"""The checks of one link: level, SNR, frequency offset, and whether captures are fresh."""

from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from controller.ofdm.waveform import MAX_OFFSET
from testbed.bench.radio_settings import RadioSettings
from testbed.experiments.doctor.finding import Finding, Findings, db
from testbed.experiments.doctor.tester import LinkTester
from testbed.lab.acquire.receiver import CLIPPED, FIRST_GAIN_DB

ROOM_DB = (10.0, 22.0)  # the least and the most that is kept free for the surface's gain
SLACK_DB = 4.0
GAIN_STEP_DB, GAIN_TRIALS = 20.0, 8
UNHEARD_DB, WEAK_DB = -10.0, 5.0
RATED_PPM = 50.0  # between two Plutos
FRESH_SNR_DB = 10.0
HEAD_SAMPLES, FRESH_TRIALS = 64, 10
STALE_SHARE = 0.25  # of the pilots' power, in the head of a capture taken after they stopped
LOUD_DC_DBFS = -12.0  # a quarter of the range


@dataclass(frozen=True, eq=False)
class Health:
    snr_db: float | None
    """Under random patterns; None if the sender is not heard."""
    usable: bool
    """For the checks that follow."""
    loudest: np.ndarray
    """(M,) the pattern that came through best."""


def check_link(
    tester: LinkTester, settings: RadioSettings, patterns: np.ndarray, needed: bool
) -> Generator[Finding, None, Health | None]:
    """Leaves the tester at a gain that does not clip. Returns None if its receiver is of no use."""
    tester.set_gain(FIRST_GAIN_DB if settings.rx_gain_db is None else settings.rx_gain_db)
    captures = tester.captures(patterns)
    if np.all(captures == captures[0, 0]):
        found = f"the {tester.receiver} returns one constant value, without even noise, so it is not a working receiver"
        yield Finding("fault", "level", tester.name, f"{found}; check its uri, and replug it")
        return None
    captures = yield from _check_level(tester, settings.rx_gain_db is not None, captures, patterns)
    dc_dbfs = db(abs(tester.noise.dc) ** 2)
    if dc_dbfs > LOUD_DC_DBFS:
        found = f"a DC spur of {dc_dbfs:.0f} dBFS at the {tester.receiver} takes much of its range"
        yield Finding("warning", "level", tester.name, f"{found}; replug it, or try a lower gain or another carrier")
    if tester.peak(captures) >= CLIPPED:
        yield Finding("skipped", "snr", tester.name, "it cannot be measured while the receiver clips")
        return None
    pilots = tester.pilots(captures)
    snrs = np.where(pilots.usable, pilots.sinr.mean(axis=1), 0)
    snr_db = db(snrs.sum() / max(pilots.usable.sum(), 1))
    loudest = patterns[np.argmax(snrs)]
    noise = f"noise {db(tester.noise.power):.0f} dBFS a subcarrier, DC spur {dc_dbfs:.0f} dBFS"
    cure = (
        "check the antennas and cables (TX sends, RX listens) and that the surface is in place, then raise "
        f"radios.{tester.sender}.tx_gain_db"
    )
    if snr_db < UNHEARD_DB:
        unheard = f"the {tester.receiver} does not hear the {tester.sender} ({noise}); "
        yield Finding(
            "fault" if needed else "ok", "snr", tester.name, unheard + (cure if needed else "only case 2 needs it")
        )
        return Health(None, False, loudest)
    found = f"{snr_db:.1f} dB a subcarrier with random patterns ({noise})"
    if needed and snr_db < WEAK_DB:
        yield Finding("warning", "snr", tester.name, f"only {found}; {cure}")
    else:
        yield Finding("ok", "snr", tester.name, found)
    yield (offset := _judge_offset(tester, pilots.offset * tester.waveform.sample_rate_hz))
    if snr_db > FRESH_SNR_DB:
        yield from _check_freshness(tester)
    return Health(snr_db, offset.status != "fault", loudest)


def _check_level(
    tester: LinkTester, fixed: bool, captures: np.ndarray, patterns: np.ndarray
) -> Generator[Finding, None, np.ndarray]:
    """Goes on at a gain that does not clip, if there is one, so that clipping hides no other fault."""
    first_db = tester.gain_db
    first_dbfs = _peak_dbfs(tester, captures)
    loud_dbfs = _target_dbfs(patterns) + SLACK_DB
    if not fixed or first_dbfs > loud_dbfs:
        captures = _find_gain(tester, captures, patterns)
    gain_db = tester.gain_db
    peak_dbfs = _peak_dbfs(tester, captures)
    key = f"radios.{tester.receiver}.rx_gain_db"
    if peak_dbfs > loud_dbfs:
        finding = f"even at its lowest gain, {gain_db:g} dB"
        cure = f"lower radios.{tester.sender}.tx_gain_db, or add an attenuator"
    elif fixed and first_dbfs > loud_dbfs:
        finding = f"at a gain of {first_db:g} dB"
        cure = f"leave out {key} or set {gain_db:g}"
        peak_dbfs = first_dbfs
    else:
        yield Finding("ok", "level", tester.name, f"peak {peak_dbfs:.0f} dBFS at a gain of {gain_db:g} dB")
        return captures
    if peak_dbfs >= 0:
        yield Finding("fault", "level", tester.name, f"clipping at the {tester.receiver} {finding}; {cure}")
    else:
        message = f"peak {peak_dbfs:.1f} dBFS {finding}, which leaves too little room for the surface's gain; {cure}"
        yield Finding("warning", "level", tester.name, message)
    return captures


def _find_gain(tester: LinkTester, captures: np.ndarray, patterns: np.ndarray) -> np.ndarray:
    for _ in range(GAIN_TRIALS):
        before_db = tester.gain_db
        peak_dbfs = _peak_dbfs(tester, captures)
        step_db = -GAIN_STEP_DB if peak_dbfs >= 0 else min(_target_dbfs(patterns) - peak_dbfs, 2 * GAIN_STEP_DB)
        if abs(step_db) < SLACK_DB or tester.set_gain(before_db + step_db) == before_db:
            break
        captures = tester.captures(patterns)
    return captures


def _judge_offset(tester: LinkTester, offset_hz: float) -> Finding:
    ppm = offset_hz / tester.waveform.carrier_hz * 1e6
    found = f"{offset_hz / 1e3:+.1f} kHz, {ppm:+.1f} ppm"
    cure = "trim xo_correction on one of the two (see docs/troubleshooting.md)"
    if abs(ppm) > MAX_OFFSET * 1e6:
        return Finding("fault", "offset", tester.name, f"{found}, beyond the {MAX_OFFSET * 1e6:g} ppm searched; {cure}")
    if abs(ppm) > RATED_PPM + 1:
        return Finding("warning", "offset", tester.name, f"{found}, more than two Plutos are rated for; {cure}")
    return Finding("ok", "offset", tester.name, found)


def _check_freshness(tester: LinkTester) -> Findings:
    """The least of each power over the trials, so that somebody else's burst is not taken for the pilot."""
    powers = []
    for _ in range(FRESH_TRIALS):
        with tester.sending():
            loud = tester.listen()
        powers.append([loud.var(), tester.listen()[:HEAD_SAMPLES].var(), tester.listen()[-HEAD_SAMPLES:].var()])
    loud, head, quiet = np.min(powers, axis=0)
    if head - quiet > STALE_SHARE * max(loud - quiet, 2 * quiet):
        yield Finding(
            "fault",
            "freshness",
            tester.name,
            f"the {tester.receiver} returns samples from before the {tester.sender} fell silent, so patterns would be "
            "confused; update both radios' firmware, and use libiio 0.24 or 0.25",
        )
    else:
        yield Finding("ok", "freshness", tester.name, "a capture holds no samples from before it was asked for")


def _target_dbfs(patterns: np.ndarray) -> float:
    """For the peak under random patterns: the best pattern of M elements gives up to M times their power."""
    return -float(np.clip(db(patterns.shape[1]), *ROOM_DB))


def _peak_dbfs(tester: LinkTester, captures: np.ndarray) -> float:
    """Of the signal alone, without DC spur or bursts; 0 if it clips."""
    return 0.0 if tester.peak(captures) >= CLIPPED else min(db(tester.peak(captures, centred=True) ** 2), -0.1)
