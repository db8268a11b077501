"""A slow, plain search that shares nothing with `fast`: annealing on the sum rate, matched again after every move.

Run as a module, it prints the loss and the time of `fast` on channels with many independent taps.
"""

import time

import numpy as np

from controller import Channels, solve
from sim.propagation import draw_channels
from sim.scene import Scene
from tests.controller.problems import loss_db, normal, value


def independent_links(seed, subcarriers, elements, gains=(1, 1, 1)):
    """Every gain fades on its own. Random phases give 20 dB times `gains` squared."""
    links = normal(np.random.default_rng(seed), 3, subcarriers, elements + 1)
    return links * 10 / np.sqrt(elements) * np.array(gains)[:, None, None]


def _nats(fields, case):
    relay, forward, overheard = fields.real**2 + fields.imag**2
    if case == 1:
        return np.log1p(np.minimum(np.sort(relay), np.sort(forward))).sum(-1)
    order = np.argsort(relay - overheard)
    relay, overheard = (np.take_along_axis(snr, order, -1) for snr in (relay, overheard))
    return np.log1p(np.minimum(relay, overheard + np.sort(forward))).sum(-1)


def anneal(draws, case, bits, sweeps, chains=16):
    """The best sum_bits found for each of (draws, 3, N, M + 1) links. `bits` may be None."""
    rng, (count, _, subcarriers, size) = np.random.default_rng(0), draws.shape
    gains = draws.transpose(3, 1, 0, 2)[:, :, :, None]  # element, link, draw, chain, subcarrier
    phases = np.ones((size, 2, count, chains), complex)
    fields = gains.sum(0).repeat(chains, 2)
    nats, each = _nats(fields, case), np.arange(count)
    step = 2 * np.pi / 2 ** (bits or 3)
    scale = subcarriers / np.sqrt(size * (size + subcarriers)) * np.sin(step / 2) ** 2  # about what a move changes
    for sweep, heat in enumerate(np.geomspace(1, 0.1 if bits else 0.003, sweeps)):
        for slot, links in enumerate((slice(0, 3, 2), slice(1, 2))):
            for element in range(size - 1):
                turn = rng.choice([-1, 1], nats.shape) if bits else rng.normal(0, 2 * heat**0.5, nats.shape)
                change = phases[element, slot] * (np.exp(1j * step * turn) - 1)
                moved = fields.copy()
                moved[links] += gains[element, links] * change[..., None]
                trial = _nats(moved, case)
                taken = trial > nats - scale * heat * rng.exponential(size=nats.shape)
                phases[element, slot, taken] += change[taken]
                fields[:, taken], nats[taken] = moved[:, taken], trial[taken]
        if sweep % 10 == 9:  # the worst chain becomes a copy of the best
            worst, best = nats.argmin(1), nats.argmax(1)
            phases[:, :, each, worst], fields[:, each, worst] = phases[:, :, each, best], fields[:, each, best]
            nats[each, worst] = nats[each, best]
    ends = phases[:-1].transpose(2, 3, 1, 0)
    return np.array([max(value(links, case, end) for end in found) for links, found in zip(draws, ends, strict=True)])


def _print_row(name, draws, case):
    cells = []
    for bits in (1, None):
        options, seconds, found = {"case": case, "bits": bits}, [], []
        for links in draws:
            for seed in range(16):
                start = time.thread_time()
                found.append(solve(Channels.from_links(links), seed=seed, **options).sum_bits)
                seconds.append(time.thread_time() - start)
        found = np.reshape(found, (len(draws), -1))
        best = np.maximum(found.max(1), anneal(draws, case, bits, sweeps=300))
        cells.append(f"{loss_db(best, found.mean(1), draws[0]).mean():.3f} dB, {1e3 * np.median(seconds):.3g} ms")
    print("", name, draws.shape[2], draws.shape[3] - 1, case, *cells, "", sep=" | ", flush=True)


if __name__ == "__main__":
    for subcarriers, elements, case in ((4, 256, 1), (16, 64, 1), (48, 32, 1), (48, 64, 2)):
        draws = [independent_links(seed, subcarriers, elements) for seed in range(6)]
        _print_row("Independent", np.array(draws), case)
    for taps, case in ((16, 2), (4, 1)):
        scene, rng = Scene(preset="paper", taps=taps, blockage_db=20), np.random.default_rng(0)
        _print_row(f"{taps} taps", np.array([draw_channels(scene, 64, 48, rng).links for _ in range(6)]), case)
