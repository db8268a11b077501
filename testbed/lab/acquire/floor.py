"""Finding a receiver's noise floor between other people's bursts. Every transmitter must be muted."""

import numpy as np

from controller.ofdm.noise import QUIET_SYMBOLS, Noise, measure_noise
from controller.ofdm.waveform import Waveform, split_symbols

FEWEST_SYMBOLS = 63  # they give the noise to 0.1 dB, and a tone's frequency to a thousandth of a subcarrier
LONG_S = 12e-3  # twice the longest Wi-Fi frame
SHORT_CAPTURES, MOST_CAPTURES = 3, 9  # short ones serve while the air is mostly free
RISE = 2.0  # noise this many times higher than expected may be one long burst
AGREEMENT = 1.26  # 1 dB: two floors from a few symbols each differ by less


class FloorSearch:
    """A burst can only raise a floor, so the lowest counts. One that was not expected must be found twice."""

    def __init__(self, waveform: Waveform, expected_power: float | None) -> None:
        """`expected_power` is as `Noise.power`, and None for a receiver's first floor."""
        self._waveform = waveform
        self._expected = expected_power
        self._found: list[Noise] = []

    def samples(self, usual: int) -> int:
        """The length of the next capture. That of the `usual` ones spares the radio a change of buffer."""
        fewest = FEWEST_SYMBOLS * self._waveform.fft_size
        if self._expected is not None and len(self._found) < SHORT_CAPTURES:
            return max(usual, fewest)
        return max(usual, fewest, round(LONG_S * self._waveform.sample_rate_hz / fewest) * fewest)

    def add(self, samples: np.ndarray) -> None:
        self._found.append(measure_noise(self._quietest(samples), self._waveform))
        self._found.sort(key=lambda noise: noise.power)

    @property
    def noise(self) -> Noise:
        """The middle one of those that agree with the lowest, which alone would read low by chance."""
        agreeing = [one for one in self._found if one.power <= AGREEMENT * self._found[0].power]
        return agreeing[(len(agreeing) - 1) // 2]

    @property
    def is_over(self) -> bool:
        clear_air = self._expected is None and self._is_repeated and not any(one.duty for one in self._found)
        return self._is_expected or clear_air or len(self._found) == MOST_CAPTURES

    @property
    def is_sure(self) -> bool:
        return self._is_expected or self._is_repeated

    @property
    def _is_expected(self) -> bool:
        # Among bursts, a floor rests on a few symbols, and the edges of the bursts can raise it a little.
        allowed = AGREEMENT if self.noise.duty > 0.5 else RISE
        return self._expected is not None and self.noise.power <= allowed * self._expected

    @property
    def _is_repeated(self) -> bool:
        return len(self._found) > 1 and self._found[1].power <= AGREEMENT * self._found[0].power

    def _quietest(self, samples: np.ndarray) -> np.ndarray:
        """The stretch whose quietest few symbols have the least power. A longer one would only take longer to fit."""
        stretches = np.array_split(samples, max(len(samples) // (4 * FEWEST_SYMBOLS * self._waveform.fft_size), 1))
        if len(stretches) == 1:
            return samples
        return min(
            stretches, key=lambda one: np.sort(split_symbols(one, self._waveform).var(axis=1))[QUIET_SYMBOLS - 1]
        )
