"""From a frame's samples to equalised values, and how far each can be trusted.

On symbol s and physical subcarrier n, in units of the white noise's rms,

    y[s, n] = h[s, n] a[n] x[s, n] + images + spurs + w[s, n],    with w of variance steady[n] + bursts[s]

where x is the point sent and a the sender's amplitude. The images are those of both radios' IQ imbalance, and the spurs
what is left of the DC and of steady tones.
"""

from dataclasses import dataclass, replace

import numpy as np

from controller.modem.constellation import PRECISIONS, Constellation, constellation, grade
from controller.modem.header import Kind
from controller.modem.layout import REPORT_DB_PER_RAD, REPORT_MIDDLE_DB, Layout, block_symbols
from controller.modem.tracking import FLUTTER, Anchor, anchor_head, follow_both_ways, walk_rad2
from controller.modem.windows import Arrival, Windows
from controller.ofdm.noise import Noise, noise_limit

USUAL_DISTORTION = 1e-3  # of the signal: two Plutos' jitter and images. It only shapes the first guess of the noise.
NOTCHED = 0.02  # of a subcarrier's signal: what the notch of a tone beside it disturbs
BURST_OVER_GUARDS = 2.0  # the radio's filter keeps about half of a burst out of the empty subcarriers
SILENT, FEWEST_FOR_SILENCE = 0.25, 16  # so many cells of any constellation hardly ever have under this of their power
IMAGE_POWER = 1e-3  # expected of either radio, before it is measured
PRIOR_SYMBOLS = 12  # the first guess of a subcarrier's noise counts as so many symbols
DAMAGES_DB = (0, 3, 7, 12, 20)  # how much worse than the others a symbol may be found to be
DAMAGE_NATS = 3.0  # the evidence that this takes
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


def equalise(samples: np.ndarray, origin: int, arrival: Arrival, layout: Layout, noise: Noise) -> Equalised:
    """`samples` are what `noise.remove` left of the stream from `origin` on."""
    waveform, data = layout.waveform, layout.data
    points = constellation(layout.header.mcs.modulation)
    windows = Windows(arrival, layout.symbols, origin)
    cut = windows.cut(samples) * np.float32(noise.power**-0.5)
    spectra = windows.spectra(cut)
    heard = windows.subcarriers(spectra)
    known = layout.known_values()
    gains = heard * known.conj()

    bursts = _bursts(spectra, layout)
    steady = _steady_noise(gains[layout.head], bursts[layout.head], layout, arrival, noise)
    gap = data.start - layout.head.stop
    head, head_turns = anchor_head(gains[layout.head], steady + bursts[layout.head, None], gap, waveform)
    tail_noise = float(steady.mean() + bursts[layout.tail].mean())
    powers = np.abs(head.channel).astype(np.float32) ** 2 + 1e-12

    # From here on the data is divided by the sender's amplitudes, and so is its noise.
    amplitudes = np.ones(heard.shape, np.float32)
    data_noise = steady
    if layout.header.kind != Kind.PLAIN:
        amplitudes[data], relayed, head = _shaping(heard, gains, steady, bursts, head, layout)
        heard /= amplitudes
        data_noise = steady / amplitudes[data.start] ** 2 + relayed * powers
    variances = steady + bursts[:, None]
    variances[data] = data_noise + bursts[data, None] / amplitudes[data] ** 2
    silent = _silent(heard[data], powers, data_noise)
    variances[data][silent] = np.inf

    jitter = FLUTTER + walk_rad2(waveform)
    grades = grade(powers / (variances[data] + jitter * powers))
    channels = np.empty_like(heard)
    channels[: data.start] = head.channel
    channels[layout.head] *= head_turns[:, None]
    channels[data], channels[layout.tail] = follow_both_ways(
        heard[data], grades, points, head, gains[layout.tail], tail_noise, waveform
    )
    powers = channels.real**2 + channels.imag**2 + 1e-12
    inverses = channels.conj() * (1 / powers)
    values = heard * inverses

    # Each symbol's own gain and phase, and the images and spurs, are fitted to the errors of soft decisions.
    means, doubts, _ = points.soften(values[data], grades)
    errors = (values[data] - means) * PRECISIONS.take(grades)
    scores = np.vecdot(means, errors) - np.vecdot(doubts, PRECISIONS.take(grades))
    changes = scores / (points.gain_information.take(grades).sum(axis=1) + 0.5 / jitter)
    sent = known.copy()
    sent[data] = means
    intruders = _intruders(cut, windows, inverses / amplitudes, sent, amplitudes)
    values -= _fit_intruders(intruders, data, errors, points.shift_information.take(grades))
    own = np.exp(np.clip(changes.real, -0.5, 0.5) + 1j * changes.imag).astype(np.complex64)[:, None]
    values[data] *= 1 / own
    channels[data] *= own

    sinr = powers / variances
    clean = bursts == 0
    clean[data] &= ~silent
    sinr[data], clean[data] = _reweigh(values[data], sinr[data], clean[data], points)
    known[layout.head.stop : data.start] = 0
    return Equalised(values, channels, sinr, clean, known)


def _bursts(spectra: np.ndarray, layout: Layout) -> np.ndarray:
    """(S,) the power of a burst on each subcarrier, from the empty ones. The sender's carrier leaks into bin 0."""
    empty = np.ones(spectra.shape[1], bool)
    empty[layout.waveform.bins] = empty[0] = False
    guards = np.ascontiguousarray(spectra[:, empty])
    levels = np.vecdot(guards, guards).real / guards.shape[1]
    limit = noise_limit(guards.shape[1])
    quiet = min(np.sort(levels)[len(levels) // 2], limit * levels[layout.head].mean())
    return np.where(levels > limit * quiet, BURST_OVER_GUARDS * (levels - quiet), 0).astype(np.float32)


def _steady_noise(gains: np.ndarray, bursts: np.ndarray, layout: Layout, arrival: Arrival, noise: Noise) -> np.ndarray:
    """(N,) a first guess of the noise and distortion, scaled to how the head's (S, N) gains scatter."""
    waveform, block = layout.waveform, block_symbols(layout.waveform)
    mean = gains.mean(axis=0)
    powers = np.abs(mean) ** 2
    shape = replace(noise, tones=()).per_subcarrier(waveform, arrival.offset) / noise.power
    if noise.tones:
        shape += np.minimum(noise.per_subcarrier(waveform, arrival.offset) / noise.power - shape, NOTCHED * powers)
    shape += USUAL_DISTORTION * (powers + powers.mean()) / 2

    # The preamble's halves have the same distortion, so the header is compared with their mean.
    aligned = gains * np.exp(-1j * np.angle(gains @ mean.conj()))[:, None]
    differences = aligned[2 * block :] - aligned[: 2 * block].mean(axis=0)
    scatters = np.mean(np.abs(differences) ** 2 / shape, axis=1) / (1 + 0.5 / block)
    calm = bursts[2 * block :] == 0
    scale = max(float(scatters[calm].mean()), 1e-6) if calm.any() else 1.0
    return (scale * shape).astype(np.float32)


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
    """(S,) bool: where the sender ran dry, or a relay sent nothing in place of a burst."""
    weights = powers / (powers + variances) ** 2
    if np.count_nonzero(powers > variances) < FEWEST_FOR_SILENCE:
        return np.zeros(len(heard), bool)
    return (heard.real**2 + heard.imag**2) @ weights < SILENT * (powers @ weights)


def _intruders(
    cut: np.ndarray,
    windows: Windows,
    inverses: np.ndarray,
    sent: np.ndarray,
    amplitudes: np.ndarray,
) -> np.ndarray:
    """(3, S, N): what the sender's image, the receiver's image and the DC add to the equalised values, up to a factor.

    Each is scaled so that its factor is expected to have a power of IMAGE_POWER.
    """
    intruders = np.empty((3, *sent.shape), np.complex64)
    intruders[0] = (sent * amplitudes)[:, ::-1].conj() / amplitudes
    intruders[1] = windows.subcarriers(windows.spectra(cut.conj())) * inverses
    level = np.float32(np.sqrt(np.vdot(cut[0], cut[0]).real / cut.shape[1]))
    intruders[2] = windows.subcarriers(windows.spectra(np.full(cut.shape[1], level))) * inverses
    return intruders


def _fit_intruders(intruders: np.ndarray, data: slice, errors: np.ndarray, information: np.ndarray) -> np.ndarray:
    """(S, N): their sum after one step of Fisher's scoring. `errors` are those of the data, over their variances."""
    flat = intruders[:, data].reshape(len(intruders), -1)
    normal = np.vecdot(flat[:, None], flat * information.ravel()) + np.eye(len(flat)) / IMAGE_POWER
    factors = np.linalg.lstsq(normal, np.vecdot(flat, errors.ravel()))[0].astype(np.complex64)
    return (factors @ intruders.reshape(len(intruders), -1)).reshape(intruders.shape[1:])


def _reweigh(
    values: np.ndarray, sinr: np.ndarray, clean: np.ndarray, points: Constellation
) -> tuple[np.ndarray, np.ndarray]:
    """The data's (S, N) SINRs and (S,) clean symbols, corrected by how the values scatter around the points."""
    grades = grade(sinr)
    means, doubts, costs = points.soften(values, grades)
    errors = values - means
    misfits = (errors.real**2 + errors.imag**2 + doubts) * sinr

    surprises = costs - points.entropies.take(grades).sum(axis=1)
    typical = max(float(np.sort(surprises)[len(surprises) // 2]), 0.0)
    suspects = np.flatnonzero(surprises > 2 * typical + DAMAGE_NATS)
    damages = np.ones(len(values), np.float32)
    if len(suspects):
        factors = 10 ** (np.array(DAMAGES_DB, np.float32) / 10)
        lowered = np.maximum(grades[suspects].astype(int) - np.array(DAMAGES_DB)[:, None, None], grades[suspects] > 0)
        tiled = np.tile(values[suspects], (len(factors), 1))
        tried = points.soften(tiled, lowered.astype(np.uint8).reshape(tiled.shape))[2].reshape(len(factors), -1)
        tried[0] -= typical + DAMAGE_NATS
        damages[suspects] = factors[tried.argmin(axis=0)]
    clean = clean & (damages == 1)
    scales = (clean.astype(np.float32) @ misfits + PRIOR_SYMBOLS) / np.float32(np.count_nonzero(clean) + PRIOR_SYMBOLS)
    return sinr / (damages[:, None] * scales), clean
