"""A room by replay: stored channels, held still or played in time."""

from collections.abc import Mapping

import numpy as np

from controller.ofdm.waveform import Waveform
from sim.legs import Legs, Path
from sim.taps import taps_for


class StoredRoom:
    """`links` gives each path's (K, N, M + 1) gains at (K,) rising `times_s`, with the direct path last.

    Between two draws the gains move in a straight line. At the last draw the series turns round and plays backwards,
    so it never jumps. Stored gains do not say which leg gave what, so the whole of each is put on the incoming leg.
    """

    def __init__(self, links: Mapping[Path, np.ndarray], times_s: np.ndarray, waveform: Waveform) -> None:
        self._times_s = times_s - times_s[0]
        fitted = {path: taps_for(gains, waveform) for path, gains in links.items()}
        self.delays_samples = np.unique(np.concatenate([taps.delays_samples for taps in fitted.values()]))
        self.beyond_prefix = max(taps.share_beyond(waveform.prefix_samples) for taps in fitted.values())
        """The greatest share of a path's power that runs into the next data symbol."""
        self._cascade = np.eye(len(self.delays_samples), dtype=complex)[..., None]
        self._taps: dict[Path, np.ndarray] = {}
        self.doppler_rad_s = 0.0
        for path, taps in fitted.items():
            gains = _without_jumps_of_phase(taps.gains)
            self._taps[path] = np.zeros((len(gains), len(self.delays_samples), gains.shape[2]), gains.dtype)
            self._taps[path][:, np.searchsorted(self.delays_samples, taps.delays_samples)] = gains
            self.doppler_rad_s = max(self.doppler_rad_s, _fastest_change_rad_s(gains, times_s))

    def legs(self, path: Path, times_s: np.ndarray) -> Legs:
        draws, length_s = self._taps[path], self._times_s[-1]
        played_s = length_s - np.abs(times_s % (2 * length_s) - length_s) if length_s else np.zeros(len(times_s))
        place = np.interp(played_s, self._times_s, np.arange(len(draws)))
        before, after = draws[np.floor(place).astype(int)], draws[np.ceil(place).astype(int)]
        taps = before + (place % 1)[:, None, None] * (after - before)
        outgoing = np.ones((len(times_s), 1, taps.shape[2] - 1), complex)
        return Legs(taps[..., :-1], outgoing, taps[..., -1], self._cascade)


def _without_jumps_of_phase(draws: np.ndarray) -> np.ndarray:
    """Each draw turned to lie nearest the one before. A measured one has a phase of its own, which is not motion."""
    steps_rad = np.angle(np.einsum("kdx,kdx->k", draws[1:], draws[:-1].conj()))
    return draws * np.exp(-1j * np.cumsum(np.append(0, steps_rad)))[:, None, None].astype(draws.dtype)


def _fastest_change_rad_s(draws: np.ndarray, times_s: np.ndarray) -> float:
    """Of the elements' gains or of the direct path's, each against its own size."""
    fastest = 0.0
    for part in (draws[..., :-1], draws[..., -1:]):
        changes = np.linalg.norm(np.diff(part, axis=0), axis=(1, 2)) / np.diff(times_s)
        if changes.any():
            fastest = max(fastest, float(changes.max() / np.linalg.norm(part, axis=(1, 2)).mean()))
    return fastest
