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
from testbed.lab.acquire.acquirer import Acquirer
from testbed.lab.lab import Lab
from testbed.lab.parts import Parts, start_parts
from testbed.lab.settings import settings_of
from testbed.support.progress import Notify, to_terminal


@contextmanager
def open_lab(bench: Bench, seed: int = 0, *, charge_host: bool = True) -> Iterator[Lab]:
    """Opens a bench's radios and board, sets the receivers' gains, and mutes the transmitters on every exit.

    bench: from `load_bench`. With no addresses in it, it is simulated.
    seed: draws the training patterns, and a simulated bench's room.
    charge_host: with False, no time passes in a simulated room while your code computes, so that a seed repeats.

    Raises InputError for a setting that the devices cannot take, and OSError naming each that cannot be reached.
    """
    with open_parts(bench, seed, charge_host) as (parts, _):
        yield Lab(parts)


@contextmanager
def open_parts(
    bench: Bench, seed: int = 0, charge_host: bool = True, notify: Notify = to_terminal
) -> Iterator[tuple[Parts, Rig]]:
    """As `open_lab`, for our own experiments. The rig's simulated truth is for a scorer.

    `notify` takes the lab's warnings, and the progress of slow soundings.
    """
    if not isinstance(bench, Bench):
        raise InputError(f'the bench must come from load_bench, as in load_bench("bench.toml"), not be {bench!r:.80}')
    seed = whole_number("seed", seed, 0)
    with (
        _unwinding_on_sigterm(),
        open_rig(bench, seed, charge_host) as rig,
        closing(Acquirer(rig.devices, settings_of(bench, rig.surface), notify)) as acquirer,
    ):
        yield start_parts(acquirer, seed), rig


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
