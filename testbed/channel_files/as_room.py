"""A channel file as a bench's simulated room, for `scene.channels`."""

import logging
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from controller import Channels, InputError
from controller.ofdm.waveform import Waveform
from sim.scene import Scene
from sim.stored_room import StoredRoom
from testbed.bench.file import Bench
from testbed.channel_files.arrays import open_arrays
from testbed.channel_files.export import ARRAY_SUFFIXES
from testbed.channel_files.reader import read_channels
from testbed.channel_files.stored import locate
from testbed.devices.surface import load_surface
from testbed.records import is_record, open_record
from testbed.records.scan_record import scan_folder

MAX_GAINS = 2**25  # that are played: 256 MB in single precision, of which a few copies are made
SPILL = 0.01  # of the power, beyond the cyclic prefix: it holds the data's SINR under 20 dB
LOUDEST_DB = 90.0  # over the noise: even at its least gain, a 12-bit receiver clips above about this


def read_room(bench: Bench) -> StoredRoom:
    """Raises InputError if the file cannot be read, or does not fit the bench."""
    scene, path = bench.scene, Path(str(bench.scene.channels))
    try:
        draws = read_channels(path)
    except InputError as error:
        cure = ". `solve FILE --save-channels NEW.npz` takes that option" * (" --" in str(error))
        raise InputError(f"scene.channels: {error}{cure}") from None
    try:
        _check_fit(draws[0], bench)
        links, times_s = _played(path, draws, bench)
        links *= _scale(links, bench)
    except InputError as error:
        raise InputError(f"scene.channels: {path} {error}") from None
    _note_other_states(path, bench)
    if links.shape[2] not in (1, bench.waveform.subcarriers):
        _note(
            f"the {links.shape[2]} subcarriers of {path} are spread evenly over the waveform's band, "
            f"whatever their spacing, and interpolated to its {bench.waveform.subcarriers}"
        )
    gains = {
        (link.sender, link.receiver): links[:, row] / scene.amplitude(link.sender)
        for row, link in enumerate(bench.all_links)
    }
    room = StoredRoom(gains, times_s, Waveform(**bench.waveform.model_dump()))
    if room.beyond_prefix > SPILL:
        _note(
            f"the gains of {path} change so fast from one subcarrier to the next that {room.beyond_prefix:.0%} of "
            "their power lies beyond the cyclic prefix. Sounding works, but data symbols run into each other"
        )
    if scene.coherence_ms not in (math.inf, Scene(preset=scene.preset).coherence_ms):
        _note(f"scene.coherence_ms has no effect, since the room moves only as {path} does")
    return room


def _check_fit(channels: Channels, bench: Bench) -> None:
    if channels.slots == 1 and bench.topology == "relay":
        raise InputError('holds a plain link, and this bench has a relay; set topology = "link"')
    if channels.slots == 2 and bench.topology != "relay":
        raise InputError('holds the two hops of a relay; set topology = "relay"')
    if bench.solver.case == 2 and not channels.links[2].any():
        raise InputError("has no link from the source to the destination, which solver.case = 2 needs; add h_sid")
    rows, columns = bench.surface.rows, bench.surface.columns
    if channels.elements != rows * columns:
        raise InputError(
            f"has {channels.elements} elements, and the surface has {rows} x {columns}; "
            "set surface.rows and surface.columns to those of the surface that it describes"
        )


def _note_other_states(path: Path, bench: Bench) -> None:
    """Gains that were fitted to powers hold only for the reflections that the fit assumed."""
    if path.suffix.lower() not in ARRAY_SUFFIXES or scan_folder(path):
        return
    with open_arrays(path, "the gains", "") as (variables, _):
        if "state_table" not in variables or variables["state_table"].unusable:
            return
        assumed = variables["state_table"].load("state_table").ravel()
    table = load_surface(bench.surface, bench.waveform.carrier_hz).table
    if assumed.shape != table.shape or not np.allclose(assumed, table, atol=0.05):
        _note(
            f"the gains of {path} were fitted for other states than this bench's, so a pattern will not give the "
            "power that was measured under it; fit again with --bench"
        )


def _played(path: Path, draws: Sequence[Channels], bench: Bench) -> tuple[np.ndarray, np.ndarray]:
    """(K, links, N, M + 1) gains over the noise, and their (K,) times. A broadcast takes a draw for each receiver."""
    scene, first = bench.scene, bench.scene.channels_draw or 0
    needed = 1 if bench.topology == "relay" else len(bench.all_links)
    if first + needed > len(draws):
        cure = f"its {needed} receivers take one each" if needed > 1 else "lower scene.channels_draw"
        raise InputError(f"has draws 0 to {len(draws) - 1}, and this bench needs draw {first + needed - 1}; {cure}")
    if needed > 1:
        if scene.channels_interval_ms:
            raise InputError("gives each receiver a draw, so they are no series; leave out scene.channels_interval_ms")
        return np.array([[draws[first + number].links[0] for number in range(needed)]]), np.zeros(1)
    times_s = None
    if scene.channels_interval_ms:
        times_s = np.arange(len(draws)) * scene.channels_interval_ms / 1e3
    elif scene.channels_draw is None and len(draws) > 1 and (times_s := _own_times_s(path, len(draws))) is None:
        _note(
            f"{path} has {len(draws):,} draws and no time_s, so the room holds the first. "
            "Choose another with scene.channels_draw, or play them with scene.channels_interval_ms"
        )
    if times_s is None:
        return np.array([draws[first].links]), np.zeros(1)
    if len(draws) * draws[0].links.size > MAX_GAINS:
        raise InputError(
            f"has {len(draws):,} draws, and at this size up to {MAX_GAINS // draws[0].links.size:,} can be played; "
            "save fewer, or hold one with scene.channels_draw"
        )
    return np.array([channels.links.astype(np.complex64) for channels in draws]), times_s


def _own_times_s(path: Path, count: int) -> np.ndarray | None:
    """When each draw held: a recorded cycle's time, or the variable `time_s` of a .npz or .mat file."""
    if is_record(path):
        record = open_record(path)
        by_cycle = {line.cycle: line.time_s for line in record.lines()}
        cycles = record.estimates().cycles[:count]
        # A crash may leave an estimate without its line, which then gets the usual period.
        known = sorted(by_cycle)
        period_s = (by_cycle[known[-1]] - by_cycle[known[0]]) / max(known[-1] - known[0], 1) or 1.0
        times_s = np.interp(cycles, known, [by_cycle[cycle] for cycle in known])
        return times_s + period_s * (cycles - np.clip(cycles, known[0], known[-1]))
    if path.is_dir() or path.suffix.lower() == ".csv" or scan_folder(path):
        return None
    with open_arrays(path, "the gains", "") as (variables, _):
        if not (name := locate("time_s", variables)):
            return None
        times_s = variables[name].load(name).real.ravel().astype(float)
    if len(times_s) != count or not np.isfinite(times_s).all() or (np.diff(times_s) <= 0).any():
        raise InputError(
            f"needs a time_s that rises, with a number for each of its {count:,} draws; "
            "correct it, or give scene.channels_interval_ms"
        )
    return times_s


def _scale(links: np.ndarray, bench: Bench) -> float:
    """The factor that gives the hops `scene.channels_snr_db`, on average, under random patterns of unit reflections."""
    hops = links[:, [link.hop for link in bench.all_links]]
    snr = float(np.mean(np.sum(np.abs(hops).astype(float) ** 2, axis=3)))
    if not snr:
        raise InputError("has no gain but zero; check the file")
    if bench.scene.channels_snr_db is not None:
        return float(np.sqrt(10 ** (bench.scene.channels_snr_db / 10) / snr))
    if not -10 <= 10 * np.log10(snr) <= LOUDEST_DB:
        _note(
            f"the mean SNR of {bench.scene.channels} is {10 * np.log10(snr):.0f} dB, which radios can hardly measure. "
            "If its powers are arbitrary, set scene.channels_snr_db"
        )
    return 1.0


def _note(message: str) -> None:
    logging.getLogger(__name__).warning("warning: %s", message)
