"""A bench opened for a test that looks behind its `Lab`."""

from contextlib import contextmanager

from testbed.lab.lab import Lab
from testbed.lab.opening import open_parts


@contextmanager
def opened(bench, seed=0, charge_host=False):
    """The lab, its parts, and the rig."""
    with open_parts(bench, seed, charge_host) as (parts, rig):
        yield Lab(parts), parts, rig
