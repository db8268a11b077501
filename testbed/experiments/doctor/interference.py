"""Who else is on the air: listening with every transmitter muted, at the carrier and across its band."""

import math
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass

import numpy as np

from controller.ofdm.noise import Noise, measure_noise
from controller.ofdm.waveform import Waveform
from testbed.bench.file import Bench
from testbed.devices.radios.connect import open_radio
from testbed.devices.radios.radio import Radio
from testbed.devices.rig import open_rig
from testbed.experiments.doctor.bands import other_carriers_hz
from testbed.experiments.doctor.finding import Finding, Findings, db
from testbed.lab.acquire.receiver import CLIPPED, peak
from testbed.lab.settings import to_waveform

CAPTURE_S = 0.012  # several times the longest Wi-Fi frame, so that each capture holds some silence
CAPTURE_LIMITS = (2**15, 2**19)
CAPTURES, SURVEY_CAPTURES = 24, 8  # a duty of a tenth is then known to about a fifth, or a third, of itself
LEAST_DUTY = 0.005
LEAST_TONE = 2.0  # times one subcarrier's noise
SPURIOUS = 0.01  # of a tone's power: a radio's own image and phase noise are weaker
SAME_FREQUENCY = 0.002  # in cycles per sample
QUIETER, EQUAL_DB = 0.5, 0.05  # of the harm at the bench's carrier; and the difference in harm that does not matter


@dataclass(frozen=True)
class Occupancy:
    """What one receiver heard. Powers are per subcarrier, with 1 as full scale."""

    noise_power: float
    duty: float
    burst_power: float
    clipped: bool
    tones: tuple[tuple[float, float], ...]
    """The frequency in cycles per sample and the power of each that lasted, among the subcarriers."""
    seconds: float

    @property
    def busy(self) -> bool:
        return self.duty >= LEAST_DUTY or bool(self.tones)

    def harm_db(self, least_noise_power: float, subcarriers: int) -> float:
        """The rise of noise and interference over a quiet floor, in dB averaged over time and subcarriers."""
        tones_db = sum(2 * db(1 + power / self.noise_power) for _, power in self.tones) / subcarriers
        return (
            db(self.noise_power / least_noise_power)
            + self.duty * db(1 + self.burst_power / self.noise_power)
            + tones_db
        )


@dataclass(frozen=True)
class Disturbed:
    role: str
    gain_db: float
    occupancy: Occupancy


def quiet_samples(waveform: Waveform) -> int:
    """The length of a capture in which the noise can be told from the bursts."""
    return int(np.clip(2 ** math.ceil(math.log2(CAPTURE_S * waveform.sample_rate_hz)), *CAPTURE_LIMITS))


def listen(radio: Radio, waveform: Waveform, captures: int) -> Occupancy:
    noises: list[Noise] = []
    count = quiet_samples(waveform)
    clipped = False
    for _ in range(captures):
        samples = np.ascontiguousarray(radio.capture(count)(), np.complex64)
        noises.append(measure_noise(samples, waveform))
        clipped |= peak(samples) >= CLIPPED
    noise_power = float(np.median([noise.power for noise in noises]))
    bursty = [noise for noise in noises if _has_bursts(noise, waveform)]
    duty = sum(noise.duty for noise in bursty) / captures
    burst_power = sum(noise.duty * noise.burst_power for noise in bursty) / max(duty * captures, 1e-12)
    edge = (waveform.bins.max() + 1) / waveform.fft_size
    heard = [
        [tone for tone in noise.tones if abs(tone[0]) < edge and tone[1] > LEAST_TONE * noise_power] for noise in noises
    ]
    lasting = sorted(map(_without_images, heard), key=len)[captures // 2]
    return Occupancy(
        noise_power, duty, burst_power, clipped, tuple(lasting), captures * count / waveform.sample_rate_hz
    )


def _has_bursts(noise: Noise, waveform: Waveform) -> bool:
    """A strong tone's own phase noise can pass for faint ones."""
    return noise.burst_power * waveform.subcarriers > SPURIOUS * sum(power for _, power in noise.tones)


def _without_images(tones: list[tuple[float, float]]) -> list[tuple[float, float]]:
    """The receiver's own IQ imbalance mirrors a strong tone about the carrier."""
    return [
        (frequency, power)
        for frequency, power in tones
        if not any(abs(other + frequency) < SAME_FREQUENCY and SPURIOUS * more > power for other, more in tones)
    ]


def check_air(
    radio: Radio, role: str, gain_db: float, snr_db: float | None, waveform: Waveform
) -> Generator[Finding, None, Disturbed | None]:
    """`snr_db` is that of the pilots at this receiver under random patterns, if it hears any."""
    radio.set_rx_gain(gain_db)
    occupancy = listen(radio, waveform, CAPTURES)

    def level(power: float) -> str:
        over_noise_db = db(power / occupancy.noise_power)
        return f"{over_noise_db:+.0f} dB over the noise" + (
            "" if snr_db is None else f" and {over_noise_db - snr_db:+.0f} dB over the pilots"
        )

    if occupancy.duty >= LEAST_DUTY:
        found = f"bursts, as of Wi-Fi, for {occupancy.duty:.1%} of {occupancy.seconds:.2f} s, at "
        found += "least " * occupancy.clipped
        cure = "cycles will take longer and may be held; switch their source off, or change the carrier"
        yield Finding("warning", "interference", role, f"{found}{level(occupancy.burst_power)}; {cure}")
    for frequency, power in occupancy.tones:
        place = f"{(waveform.carrier_hz + frequency * waveform.sample_rate_hz) / 1e6:.1f} MHz"
        found = f"a steady tone near {place}, in all {level(power / waveform.subcarriers)}"
        yield Finding("warning", "interference", role, f"{found}; it costs the two subcarriers beside it")
    if not occupancy.busy:
        yield Finding("ok", "interference", role, f"nobody else on the air in {occupancy.seconds:.2f} s of listening")
    return Disturbed(role, gain_db, occupancy) if occupancy.busy else None


def suggest_carrier(bench: Bench, seed: int, disturbed: Disturbed) -> Findings:
    """Opens that one radio at other carriers, so the bench must be closed. Nothing is transmitted."""
    occupancies = {}
    for carrier_hz in other_carriers_hz(bench.waveform):
        waveform = bench.waveform.model_copy(update={"carrier_hz": carrier_hz})
        with _retuned(bench, carrier_hz, disturbed.role, seed) as radio:
            radio.set_rx_gain(disturbed.gain_db)
            occupancies[carrier_hz] = listen(radio, to_waveform(waveform), SURVEY_CAPTURES)
    if not occupancies:
        yield Finding("skipped", "carrier", disturbed.role, "no other is suggested outside the licence-free bands")
        return
    floor = min(occupancy.noise_power for occupancy in (disturbed.occupancy, *occupancies.values()))
    harms_db = {
        carrier_hz: occupancy.harm_db(floor, bench.waveform.subcarriers)
        for carrier_hz, occupancy in occupancies.items()
    }
    good = (carrier_hz for carrier_hz in occupancies if harms_db[carrier_hz] <= min(harms_db.values()) + EQUAL_DB)
    best_hz = min(good, key=lambda carrier_hz: abs(carrier_hz - bench.waveform.carrier_hz))
    tried = f"{len(occupancies)} carriers from {min(occupancies) / 1e6:g} to {max(occupancies) / 1e6:g} MHz"
    if harms_db[best_hz] > QUIETER * disturbed.occupancy.harm_db(floor, bench.waveform.subcarriers) + EQUAL_DB:
        yield Finding("warning", "carrier", disturbed.role, f"none of {tried} is much quieter")
        return
    best = occupancies[best_hz]
    there = f"bursts for {best.duty:.1%} of the time and {len(best.tones)} tones" if best.busy else "nobody else"
    cure = f"set waveform.carrier_hz = {best_hz / 1e6:g}e6 if the surface works there"
    cure += ", and calibrate again" * bool(bench.surface.calibration)
    if bench.simulated and not bench.faults.interference_hz:
        cure += f" (and faults.interference_hz = {bench.waveform.carrier_hz / 1e6:g}e6, or the interference follows)"
    yield Finding("warning", "carrier", disturbed.role, f"of {tried}, a quieter one has {there}; {cure}")


@contextmanager
def _retuned(bench: Bench, carrier_hz: float, role: str, seed: int) -> Iterator[Radio]:
    """In a simulated room, the interference stays where it was. A calibration need not cover the carrier."""
    moved = bench.changed({"waveform.carrier_hz": carrier_hz})
    if not bench.simulated:
        with closing(open_radio(moved, role)) as radio:
            yield radio
        return
    held = {"interference_hz": bench.faults.interference_hz or bench.waveform.carrier_hz, "true_states": ()}
    surface = bench.surface.model_copy(update={"calibration": None})
    faults = bench.faults.model_copy(update=held)
    with open_rig(moved.model_copy(update={"surface": surface, "faults": faults}), seed) as rig:
        yield rig.devices.radios[role]
