"""From a frame's samples to equalised values, and how far each can be trusted.

On symbol s and physical subcarrier n, in units of the white noise's rms,

    y[s, n] = h[s, n] a[n] x[s, n] + images + spur + w[s, n],    with w of variance steady[n] + bursts[s]

where x is the point sent and a the sender's amplitude. The images are those of both radios' IQ imbalance, and the
spur is what is left of the DC.
"""

from dataclasses import dataclass, replace

import numpy as np

from controller.modem.compiled import kernels
from controller.modem.constellation import Constellation, constellation, grade
from controller.modem.header import Kind
from controller.modem.layout import REPORT_DB_PER_RAD, REPORT_MIDDLE_DB, Layout, block_symbols
from controller.modem.shapes import mean_power
from controller.modem.tracking import FLUTTER, Anchor, anchor_head, follow_both_ways, walk_rad2
from controller.modem.windows import Arrival, Spectra, demodulate, guard_bins
from controller.ofdm.noise import Noise, noise_limit

USUAL_DISTORTION = 1e-3  # of the signal: two Plutos' jitter and images. It only shapes the first guess of the noise.
NOTCHED = 0.02  # of a subcarrier's signal: what the notch of a tone beside it disturbs
BURST_OVER_GUARDS = 2.0  # the radio's filter keeps about half of a burst out of the empty subcarriers
SILENT, FEWEST_FOR_SILENCE = 0.25, 16  # so many cells of any constellation hardly ever have under this of their power
IMAGE_POWER = 1e-3  # expected of either radio, before it is measured
SPUR_POWER = 1e-4  # of full scale: how far the DC may be from what was measured
CLEAN_DAMAGE = 3.0  # jitter and an amplifier make some symbols twice as noisy as the rest; more is interference
FAINTEST_AMPLITUDE = 0.01


@dataclass(frozen=True, eq=False)
class Equalised:
    """All symbols of a frame, on physical subcarriers."""

    values: np.ndarray
    """(S, N) estimates of x."""
    channels: np.ndarray
    """(S, N) h, over the rms of the white noise."""
    sinr: np.ndarray
    """(S, N) of the values."""
    clean: np.ndarray
    """(S,) bool: the symbols that no burst, gap or jump has hit."""
    known: np.ndarray
    """(S, N) x where it is known and at full power, and 0 elsewhere."""
    noise_powers: np.ndarray
    """(N,) the receiver's noise and steady interference, over its white noise."""
    spin: float
    """What was left of the carrier offset, in radians a symbol."""
    is_whole: bool
    """Whether the postamble was in its place, so that no samples were lost."""


def equalise(samples: np.ndarray, origin: int, arrival: Arrival, layout: Layout, noise: Noise) -> Equalised:
    """`samples` are the stream from place `origin` on, less the DC and the tones."""
    waveform, data = layout.waveform, layout.data
    points = constellation(layout.header.mcs.modulation)
    spectra = demodulate(samples, origin, arrival, layout.symbols, noise.power**-0.5)
    heard, known = spectra.planes[0], layout.known_values()
    gains = heard * known.conj()
    bursts = _bursts(spectra.guard_powers, layout)

    # The head gives the noise, and the channel at the start of the data.
    noise_powers = noise.per_subcarrier(waveform, arrival.offset) / noise.power
    head_gains, head_bursts = gains[layout.head], bursts[layout.head]
    rough = 1 / (head_bursts + spectra.guard_powers[0] + 1e-9) @ head_gains
    turns = head_gains @ rough.conj() + 1e-20
    turns /= np.abs(turns)
    steady = _steady_noise(head_gains * turns.conj()[:, None], head_bursts, noise_powers, layout, arrival, noise)
    level = float(steady.sum()) / len(steady)
    head = anchor_head(
        head_gains, turns, level + head_bursts, data.start - layout.head.stop, arrival.spin_variance, waveform
    )
    powers = np.abs(head.channel).astype(np.float32) ** 2 + 1e-12

    amplitudes = np.ones(heard.shape, np.float32)
    variances = steady + bursts[:, None]
    unshaped = heard[data]
    if layout.header.kind != Kind.PLAIN:
        amplitudes[data], relayed, head = _shaping(heard, gains, steady, bursts, head, layout)
        unshaped = unshaped / amplitudes[data]
        variances[data] = variances[data] / amplitudes[data] ** 2 + relayed * powers
        steady = steady / amplitudes[data.start] ** 2 + relayed * powers
    clean = bursts == 0
    silent = data.start + _silent(unshaped, powers, steady)
    variances[silent] = np.inf
    clean[silent] = False

    jitter = FLUTTER + walk_rad2(waveform)
    grades = grade(powers / (variances[data] + jitter * powers))
    tail_noise = level + float(bursts[layout.tail].max())
    track = follow_both_ways(unshaped, grades, points, head, gains[layout.tail], tail_noise, waveform)
    channels = np.empty_like(heard)
    channels[: data.start] = head.channel
    channels[layout.head] *= np.exp(1j * np.angle(head_gains @ head.channel.conj()))[:, None]
    channels[data] = track.channels
    channels[layout.tail] = track.tail

    values = _divide(spectra, channels, known, amplitudes, data.start, grades, points, jitter)
    sinr = (channels.real**2 + channels.imag**2) / variances
    clean[data] &= _reweigh(values[data], sinr[data], points) < CLEAN_DAMAGE
    known[layout.head.stop : data.start] = 0
    return Equalised(values, channels, sinr, clean, known, noise_powers, track.spin, track.is_whole)


def _bursts(levels: np.ndarray, layout: Layout) -> np.ndarray:
    """(S,) the power of a burst on each subcarrier, from the (S,) mean powers of the empty ones."""
    limit = noise_limit(len(guard_bins(layout.waveform)))
    listed = levels.tolist()
    quiet = min(sorted(listed)[len(listed) // 2], limit * sum(listed[layout.head]) / layout.head.stop)
    return (levels > limit * quiet) * (BURST_OVER_GUARDS * (levels - quiet))


def _steady_noise(
    gains: np.ndarray, bursts: np.ndarray, noise_powers: np.ndarray, layout: Layout, arrival: Arrival, noise: Noise
) -> np.ndarray:
    """(N,) a first guess of the noise and distortion, scaled to how the head's (S, N) gains scatter in one phase."""
    known = 2 * block_symbols(layout.waveform)
    mean = gains[:known].sum(axis=0) / known
    powers = np.abs(mean) ** 2
    if noise.tones:
        toneless = replace(noise, tones=()).per_subcarrier(layout.waveform, arrival.offset) / noise.power
        noise_powers = np.minimum(noise_powers, toneless + NOTCHED * powers)
    shape = noise_powers.astype(np.float32) + USUAL_DISTORTION / 2 * (powers + mean_power(mean))

    # The preamble's halves have the same distortion, so the header is compared with their mean.
    calm = gains[known:][bursts[known:] == 0]
    if not len(calm):
        return shape
    return shape * max(mean_power((calm - mean) / np.sqrt(shape)) / (1 + 1 / known), 1e-6)


def _shaping(
    heard: np.ndarray, gains: np.ndarray, steady: np.ndarray, bursts: np.ndarray, head: Anchor, layout: Layout
) -> tuple[np.ndarray, np.ndarray, Anchor]:
    """The sender's (N,) amplitudes; the relay's (N,) noise over its signal; and the anchor with their errors."""
    powers = np.abs(head.channel) ** 2 + 1e-12
    matched = gains[layout.head.stop : layout.data.start] * head.channel.conj()
    training = matched[: layout.training.stop - layout.training.start]
    turns = np.exp(-1j * np.angle(np.sum(training / steady, axis=1)))
    trained = (turns @ training).real / (len(training) * powers)
    trained_variance = (steady + bursts[layout.training].mean()) / (2 * len(training) * powers)
    relayed = np.zeros(len(powers))
    if layout.header.kind == Kind.FORWARDED:
        reported_db = REPORT_MIDDLE_DB + REPORT_DB_PER_RAD * np.angle(matched[-1] * turns[-1])
        relayed = 10 ** (-reported_db / 10)

    # In much noise the data's own power tells more than the training.
    calm = heard[layout.data][bursts[layout.data] == 0]
    if len(calm):
        excess = np.mean(np.abs(calm) ** 2, axis=0) - steady
        seen = np.sqrt(np.maximum(excess, 0) / (powers * (1 + relayed)))
        seen_variance = (seen**2 / 2 + steady / powers) / len(calm) + (seen < 0.3) * steady / powers / len(calm) ** 0.5
        share = trained_variance / (trained_variance + seen_variance)
        trained += share * (seen - trained)
        trained_variance *= 1 - share
    amplitudes = np.maximum(trained, FAINTEST_AMPLITUDE)
    errors = powers * np.minimum(trained_variance / amplitudes**2, 0.1)
    return amplitudes, relayed.astype(np.float32), replace(head, own_variances=head.own_variances + errors)


def _silent(heard: np.ndarray, powers: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The symbols in which the sender ran dry, or a relay sent nothing in place of a burst."""
    if np.count_nonzero(powers > variances) < FEWEST_FOR_SILENCE:
        return np.zeros(0, int)
    weights = (powers / (powers + variances) ** 2).astype(np.float32)
    return (np.vecdot(heard, heard * weights).real < SILENT * float(powers @ weights)).nonzero()[0]


def _divide(
    spectra: Spectra,
    channels: np.ndarray,
    known: np.ndarray,
    amplitudes: np.ndarray,
    first: int,
    grades: np.ndarray,
    points: Constellation,
    jitter: float,
) -> np.ndarray:
    """(S, N) equalised values, less the images, the spur and each symbol's own jitter, which goes into `channels`."""
    count, subcarriers = channels.shape
    values = np.empty_like(channels)
    kernels().polish.equalise(
        *(spectra.planes, channels, known, amplitudes, first, grades, points.table, points.facts, jitter),
        *(np.array([IMAGE_POWER, IMAGE_POWER, SPUR_POWER]), values),
        *(np.zeros(count, np.complex64), np.zeros((3, 5), complex)),
        *(np.empty(subcarriers, np.complex64), np.empty((3, subcarriers), np.float32)),
    )
    return values


def _reweigh(values: np.ndarray, sinr: np.ndarray, points: Constellation) -> np.ndarray:
    """Corrects the data's (S, N) SINRs in place, and returns by what factor each symbol is noisier than was thought."""
    count, subcarriers = values.shape
    damages = np.empty(count, np.float32)
    kernels().polish.reweigh(
        *(values, sinr, points.table, points.facts, damages, np.empty((2, count), np.float32)),
        *(np.empty(subcarriers, np.uint8), np.empty(subcarriers, np.complex64), np.zeros((2, subcarriers), np.float32)),
    )
    return damages
