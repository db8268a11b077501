"""What a receiver hears with every transmitter muted, and taking the steady part of it out of a capture.

The model is x(t) = dc + sum of steady tones + Gaussian noise + bursts. The noise is white but for subcarriers that
stand clearly above the rest, and the bursts leave at least a few symbols of the capture alone. The receiver's IQ
imbalance adds image * conj(x), which a strong tone shows as a second one at the opposite frequency.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from controller.ofdm.waveform import Waveform, phasor, split_symbols

SIGMAS = 5.6  # a mean of Gaussian noise's power passes so many of its standard deviations about once in a million
QUIET_SYMBOLS = 6  # the quietest few symbols start the search for the noise's level
TONE_PROMINENCE = 30.0  # over the spectrum around it; noise reaches that with a probability of exp(-30) in each bin
FAINTEST_TONE = 0.25  # of one subcarrier's noise: a fainter tone costs that subcarrier under 1 dB
MOST_TONES = 6
STRONGEST_IMAGE = 0.03  # of its tone's power: even an uncorrected mixer rejects the image by more than 15 dB
NOTCH_SYMBOLS = 32  # a notch this long is a twentieth of a subcarrier wide, and follows a drift of some hundred hertz
LOUD_POWER = 0.15  # per sample, of full scale: the AGC keeps the pilots under it, so louder symbols get a second look
# Of the N strongest bins, the middle one holds about 0.7 of their mean for a pilot under Rayleigh fading, and under
# 0.05 for a carrier or Bluetooth, even when that clips.
NARROW = 0.12
QUANTISATION = 1 / (6 * 2048**2)  # the power per sample of a 12-bit ADC's rounding, below which no noise is believed


@dataclass(frozen=True)
class Noise:
    """One receiver at one gain. Powers are those of FFT / fft_size, with 1 as full scale."""

    dc: complex = 0j
    power: float = 1.0
    """Of the white noise, per subcarrier."""
    tones: tuple[tuple[float, float], ...] = ()
    """Each steady tone's frequency in cycles per sample, and its power."""
    excess: tuple[float, ...] = ()
    """The noise above `power` in each of the FFT's bins, once the tones are out. Empty if there is none."""
    duty: float = 0.0
    """The share of the time that bursts took."""
    burst_power: float = 0.0
    """Their mean power per subcarrier while they lasted, as far as the ADC's range shows it."""
    image: complex = 0j
    """The receiver's IQ imbalance, where a tone was strong enough to show it."""

    @property
    def tone_power(self) -> float:
        return sum(power for _, power in self.tones)

    def sample_power(self, waveform: Waveform) -> float:
        """The noise's power per sample, without the tones."""
        return self.power * waveform.fft_size + sum(self.excess)

    def per_subcarrier(self, waveform: Waveform, offset: float) -> np.ndarray:
        """(N,) noise and steady interference, for a sender `offset` cycles per sample above the receiver.

        A notch cannot take a tone out of the two subcarriers beside it and leave their signal, so they keep it.
        """
        size = waveform.fft_size
        powers = np.full(waveform.subcarriers, self.power)
        if self.excess:
            powers += np.interp(waveform.bins + offset * size, np.arange(size), self.excess, period=size)
        for frequency, power in self.tones:
            apart = waveform.bins + (offset - frequency) * size
            powers += power * np.sinc(apart) ** 2 * (np.abs(apart) < 1)
        return powers

    def spread_narrow_bursts(self, samples: np.ndarray, waveform: Waveform) -> np.ndarray:
        """The capture, with random signs on the samples of each loud burst that is far narrower than the pilots.

        Such a burst may repeat itself as the pilots do. Spread, it is found and weighed down like any other.
        """
        samples = np.ascontiguousarray(samples, np.complex64)
        symbols, steady = split_symbols(samples, waveform), self.tone_power + abs(self.dc) ** 2
        loud = np.flatnonzero(_mean_power(symbols) > max(LOUD_POWER, 4 * steady))
        if not len(loud):
            return samples
        spectra = np.abs(np.fft.fft(symbols[loud])) ** 2
        strongest = np.sort(spectra)[:, -waveform.subcarriers :]
        is_narrow = strongest[:, waveform.subcarriers // 2] < NARROW * strongest.mean(axis=1)
        narrow = loud[is_narrow & (spectra.argmax(axis=1) > 0)]  # at DC it is the receiver's own spur
        signs = np.random.default_rng(0).choice([-1, 1], (len(narrow), waveform.fft_size))
        samples = samples.copy()
        split_symbols(samples, waveform)[narrow] *= signs
        return samples

    def remove(self, samples: np.ndarray, waveform: Waveform, notch_symbols: int = NOTCH_SYMBOLS) -> np.ndarray:
        """A copy of one capture without the DC spur, the image and the tones."""
        centred = self.spread_narrow_bursts(samples, waveform) - np.complex64(self.dc)
        if self.image:
            centred -= np.complex64(self.image) * centred.conj()
        if self.tones:
            symbols = split_symbols(centred, waveform)
            powers = _mean_power(symbols)
            steady = _lowest(powers) + self.tone_power
            weights = np.minimum(2 * steady / (powers + 1e-30), 1) ** 2  # a burst says nothing of a tone
            for frequency, _ in self.tones:
                _notch(symbols, frequency, weights, notch_symbols)
        return centred


def noise_limit(count: float | np.integer) -> float:
    """How many times its expectation the mean power of `count` samples of noise can be."""
    return 1 + SIGMAS / math.sqrt(count)


def measure_noise(samples: np.ndarray, waveform: Waveform) -> Noise:
    """From a capture with no signal, of some tens of symbols or more."""
    noise, image = _measure(samples, waveform)
    if not image:
        return noise
    centred = np.asarray(samples, np.complex64) - np.complex64(noise.dc)
    return replace(_measure(centred - image * centred.conj(), waveform)[0], dc=noise.dc, image=image)


def _measure(samples: np.ndarray, waveform: Waveform) -> tuple[Noise, complex]:
    """The noise with its images in it, and the IQ imbalance if the strongest tone shows it."""
    size = waveform.fft_size
    symbols = split_symbols(np.array(samples, np.complex64), waveform)
    dc, image, tones, strongest = 0j, 0j, list[tuple[float, float]](), np.zeros(0)
    while True:
        means = symbols.mean(axis=1)
        loud = _loud(_mean_power(symbols - means[:, None]), size)
        beside = np.convolve(loud, [1, 1, 1])[1:-1] > 0  # a burst's edge may be too short to show
        quiet = ~beside if np.count_nonzero(~beside) >= QUIET_SYMBOLS else ~loud
        dc += complex(shift := means[quiet].mean())
        symbols -= shift
        frequency = _strongest_line(symbols * quiet[:, None]) if len(tones) < MOST_TONES else None
        if frequency is None:
            break
        mirrors = bool(tones) and not image and abs(frequency + tones[0][0]) < 0.5 / symbols.size
        frequency = -tones[0][0] if mirrors else frequency
        amplitudes = _notch(symbols, frequency, quiet.astype(np.float32), NOTCH_SYMBOLS)
        strongest = strongest if tones else amplitudes
        power = float(np.mean(np.abs(amplitudes[quiet]) ** 2))
        if mirrors and power < STRONGEST_IMAGE * tones[0][1]:
            image = complex(np.mean((amplitudes * strongest)[quiet])) / tones[0][1]
        tones.append((frequency, power))

    spectrum = _mean_power(np.fft.fft(symbols[quiet], norm="forward").T).astype(float)
    raised = spectrum > noise_limit(np.count_nonzero(quiet)) * np.median(spectrum[waveform.bins])
    power = max(float(spectrum[waveform.bins][~raised[waveform.bins]].mean()), QUANTISATION / size)
    excess = tuple(np.maximum((spectrum - power) * raised, 0).tolist()) if raised.any() else ()
    burst_power = max(float(_mean_power(symbols[loud]).mean()) / size - power, 0) if loud.any() else 0.0
    heard = tuple(tone for tone in tones if tone[1] > FAINTEST_TONE * power)
    return Noise(dc, power, heard, excess, float(loud.mean()), burst_power), image


def _loud(powers: np.ndarray, size: int) -> np.ndarray:
    """Which symbols hold more than the noise that the quietest ones show."""
    level = _lowest(powers)
    for _ in range(3):
        level = float(powers[powers <= noise_limit(size) * level].mean())
    return powers > noise_limit(size) * level


def _lowest(powers: np.ndarray) -> float:
    rank = min(QUIET_SYMBOLS, len(powers)) - 1
    return float(np.partition(powers, rank)[rank])


def _strongest_line(symbols: np.ndarray) -> float | None:
    """The frequency of the strongest tone in (K, fft_size) samples, if there is one."""
    count, size = symbols.shape
    spectrum = np.abs(np.fft.fft(symbols.ravel(), 1 << (symbols.size - 1).bit_length())) ** 2
    peak, reach = int(np.argmax(spectrum)), len(spectrum) // size
    around = np.median(spectrum.take(np.arange(peak - reach, peak + reach + 1), mode="wrap")) / math.log(2)
    if spectrum[peak] <= TONE_PROMINENCE * around:
        return None
    rough = (peak / len(spectrum) + 0.5) % 1 - 0.5
    sums = symbols @ phasor(-rough * np.arange(size)) * phasor(-rough * size * np.arange(count))
    finer = np.linspace(-1, 1, 65) / len(spectrum)
    return float(rough + finer[np.argmax(np.abs(phasor(-np.outer(finer, size * np.arange(count))) @ sums))])


def _notch(symbols: np.ndarray, frequency: float, weights: np.ndarray, span: int) -> np.ndarray:
    """Takes a tone out of (K, fft_size) samples in place, and returns its (K,) amplitudes, smoothed over `span`."""
    count, size = symbols.shape
    within, between = phasor(frequency * np.arange(size)), phasor(frequency * size * np.arange(count))
    heard = weights * (symbols @ within.conj()) * between.conj() / size
    window = np.hanning(2 * (span // 2) + 1)
    sums, shares = (np.convolve(values, window)[span // 2 : span // 2 + count] for values in (heard, weights))
    # Where bursts leave little of the window, the whole capture's mean counts as one more symbol.
    amplitudes = (sums + 0.1 * heard.sum() / weights.sum()) / (shares + 0.1)
    symbols -= (amplitudes * between).astype(np.complex64)[:, None] * within
    return amplitudes


def _mean_power(rows: np.ndarray) -> np.ndarray:
    return np.vecdot(rows, rows).real / rows.shape[1]
