"""Real data across the bench: decode and forward, one frame per subcarrier."""

import binascii
from typing import Any

import numpy as np

from controller.ofdm import burst, qam
from testbed.lab.air import Air

CRC_BITS = 16


def send_payload(air: Air, matching: np.ndarray, modulation: str, rng: np.random.Generator) -> dict[str, Any]:
    """Sends one burst through the loaded patterns, and reports what arrived."""
    waveform, width = air.waveform, qam.BITS[modulation]
    data = rng.integers(2, size=(waveform.subcarriers, burst.SYMBOLS * width - CRC_BITS), dtype=np.uint8)
    sent = np.hstack([data, _crc(data)])
    symbols = qam.to_symbols(sent, width)

    at_relay, *overheard = _cross(air, 0, symbols, width)
    relay_values = _combine([at_relay])
    decoded = qam.to_bits(relay_values, width)
    forwarded = _passes(decoded)
    moved = np.zeros_like(symbols)
    moved[matching[forwarded]] = qam.to_symbols(decoded, width)[forwarded]

    ((received, channel),) = _cross(air, 1, moved, width)
    final_values = _combine([(received[matching], channel[matching]), *overheard])
    final = qam.to_bits(final_values, width)
    delivered = _passes(final) & (final == sent).all(axis=1)
    air.reload_pilots()

    def hop(values: np.ndarray, bits: np.ndarray, counted: np.ndarray) -> dict[str, Any]:
        evm_db = 10 * np.log10(np.mean(np.abs(values - symbols) ** 2, axis=1) + 1e-12)
        return {
            "evm_db": [round(float(value), 2) if used else None for value, used in zip(evm_db, counted, strict=True)],
            "bits": int(sent[counted].size),
            "bit_errors": int(np.count_nonzero((bits != sent)[counted])),
        }

    airtime_s = 2 * burst.burst_samples(waveform) / waveform.sample_rate_hz
    return {
        "modulation": modulation,
        "relay": hop(relay_values, decoded, np.ones_like(forwarded)),
        "destination": hop(final_values, final, forwarded),
        "frames": len(sent),
        "frames_dropped": int(np.count_nonzero(~forwarded)),
        "frame_errors": int(np.count_nonzero(~delivered)),
        "goodput_bps": float(data[delivered].size / airtime_s),
    }


def _cross(air: Air, slot: int, symbols: np.ndarray, width: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each of the slot's links: the (N, S) received values and the (N,) channel, both over the noise."""
    air.devices.board.select(slot)
    with air.sending(slot, burst.modulate_burst(symbols, air.waveform)):
        captures = air.listen(slot, burst.capture_samples(air.waveform))()
    heard = []
    for capture in captures:
        received, channel = burst.demodulate_burst(capture.centred() / np.sqrt(capture.noise_power), air.waveform)
        heard.append((burst.follow_phase(received, channel, width), channel))
    return heard


def _combine(branches: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Maximal-ratio combining."""
    total = np.sum([channel.conj()[:, None] * received for received, channel in branches], axis=0)
    return total / (np.sum([np.abs(channel) ** 2 for _, channel in branches], axis=0)[:, None] + 1e-12)


def _crc(bits: np.ndarray) -> np.ndarray:
    values = np.array([binascii.crc_hqx(row.tobytes(), 0xFFFF) for row in np.packbits(bits, axis=1)], ">u2")
    return np.unpackbits(values.view(np.uint8)).reshape(-1, CRC_BITS)


def _passes(frames: np.ndarray) -> np.ndarray:
    return (_crc(frames[:, :-CRC_BITS]) == frames[:, -CRC_BITS:]).all(axis=1)
