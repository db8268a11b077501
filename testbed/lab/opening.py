"""Opening a bench as a `Lab`."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager

from controller import InputError
from controller.arguments import whole_number
from testbed.bench.file import Bench
from testbed.devices.rig import Rig, open_rig
from testbed.lab.lab import Lab
from testbed.lab.settings import settings_of


@contextmanager
def open_lab(bench: Bench, seed: int = 0, *, charge_host: bool = True) -> Iterator[Lab]:
    """Opens a bench's radios and board, sets the receivers' gains, and mutes the transmitters on every exit.

    bench: from `load_bench`. With no addresses in it, it is simulated.
    seed: draws the training patterns, and a simulated bench's room.
    charge_host: with False, no time passes in a simulated room while your code computes, so that a seed repeats.

    Raises InputError for a setting that the devices cannot take, and OSError naming each that cannot be reached.
    """
    with open_lab_and_rig(bench, seed, charge_host) as (lab, _):
        yield lab


@contextmanager
def open_lab_and_rig(bench: Bench, seed: int, charge_host: bool) -> Iterator[tuple[Lab, Rig]]:
    """Also gives the rig, whose simulated truth is for a scorer."""
    if not isinstance(bench, Bench):
        raise InputError(f'the bench must come from load_bench, as in load_bench("bench.toml"), not be {bench!r:.80}')
    seed = whole_number("seed", seed, 0)
    with (
        _unwinding_on_sigterm(),
        open_rig(bench, seed, charge_host) as rig,
        closing(Lab(rig.devices, settings_of(bench, rig.surface), seed)) as lab,
    ):
        lab.start()
        yield lab, rig


@contextmanager
def _unwinding_on_sigterm() -> Iterator[None]:
    """By default SIGTERM ends a script where it stands, perhaps while a radio sends."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
