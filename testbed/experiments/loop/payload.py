"""Real data across the bench: decode and forward, one frame per subcarrier."""

import binascii
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from controller.ofdm import packet, qam
from testbed.bench.topology import Link
from testbed.lab.acquire.transceivers import BURST_ATTEMPTS
from testbed.lab.parts import Parts

CRC_BITS = 16


def send_payload(parts: Parts, matching: np.ndarray, modulation: str, rng: np.random.Generator) -> dict[str, Any]:
    """Sends one packet through the loaded patterns, and reports what arrived."""
    waveform, width = parts.settings.waveform, qam.BITS[modulation]
    data = rng.integers(2, size=(waveform.subcarriers, packet.SYMBOLS * width - CRC_BITS), dtype=np.uint8)
    sent = np.hstack([data, _crc(data)])
    symbols = qam.to_symbols(sent, width)

    def report(values: np.ndarray, bits: np.ndarray, counted: np.ndarray) -> dict[str, Any]:
        evm_db = 10 * np.log10(np.mean(np.abs(values - symbols) ** 2, axis=1) + 1e-12)
        return {
            "evm_db": [round(float(value), 2) if used else None for value, used in zip(evm_db, counted, strict=True)],
            "bits": int(sent[counted].size),
            "bit_errors": int(np.count_nonzero((bits != sent)[counted])),
        }

    # Each hop's receiver combines all that it has heard of a frame, decodes it, and passes it on if its CRC holds.
    heard: defaultdict[str, list[tuple[np.ndarray, np.ndarray]]] = defaultdict(list)
    reports, outgoing, carriers, repeats = {}, symbols, np.arange(len(sent)), 0
    intact = forwarded = np.ones(len(sent), bool)
    for hop, links in zip(parts.settings.hops, parts.settings.slots, strict=True):
        packets = _cross(parts, links, outgoing, width)
        repeats += packets[hop].repeats
        for link, received in packets.items():
            weights = received.sinr[carriers, None] / np.maximum(received.damage, 1) ** 2
            heard[link.receiver].append((received.values[carriers], weights))
        values = _combine(heard[hop.receiver])
        decoded = qam.to_bits(values, width)
        forwarded, intact = intact, _passes(decoded)
        reports[hop.receiver] = report(values, decoded, forwarded)
        outgoing, carriers = np.zeros_like(symbols), matching
        outgoing[matching[intact]] = qam.to_symbols(decoded, width)[intact]
    delivered = intact & (decoded == sent).all(axis=1)
    parts.acquirer.radios.reload_pilots()

    airtime_s = (len(reports) + repeats / packet.SYMBOLS) * packet.packet_samples(waveform) / waveform.sample_rate_hz
    return {
        "modulation": modulation,
        **reports,
        "frames": len(sent),
        "frames_dropped": int(np.count_nonzero(~forwarded)),
        "frame_errors": int(np.count_nonzero(~delivered)),
        "symbols_repeated": repeats,
        "goodput_bps": float(data[delivered].size / airtime_s),
    }


def _cross(parts: Parts, links: Sequence[Link], symbols: np.ndarray, width: int) -> dict[Link, packet.Packet]:
    """What each of one slot's links received. The sender goes on repeating until the hop has every symbol."""
    radios, waveform, slot = parts.acquirer.radios, parts.settings.waveform, links[0].slot
    parts.acquirer.select(slot)
    parts.clock.sleep(radios.settling_wait_s)
    heard: dict[Link, packet.Packet] = {}
    with parts.acquirer.sending(slot, packet.modulate_packet(symbols, waveform)):
        for _ in range(BURST_ATTEMPTS):
            for capture in radios.listen(links, packet.capture_samples(waveform))():
                received = packet.receive_packet(capture.samples, waveform, capture.noise, width)
                heard[capture.link] = heard[capture.link].mended(received) if capture.link in heard else received
            if all(heard[link].damage.max() <= 1 for link in links if link.hop):
                break
    return heard


def _combine(branches: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Maximal-ratio combining of equalised values and their SINRs."""
    total = np.sum([values * weights for values, weights in branches], axis=0)
    return total / np.sum([weights for _, weights in branches], axis=0)


def _crc(bits: np.ndarray) -> np.ndarray:
    values = np.array([binascii.crc_hqx(row.tobytes(), 0xFFFF) for row in np.packbits(bits, axis=1)], ">u2")
    return np.unpackbits(values.view(np.uint8)).reshape(-1, CRC_BITS)


def _passes(frames: np.ndarray) -> np.ndarray:
    return (_crc(frames[:, :-CRC_BITS]) == frames[:, -CRC_BITS:]).all(axis=1)
