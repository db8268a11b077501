"""With SEEDS=20 in the environment, a test that takes one seed takes twenty, and `pytest -s` prints its figures."""

import os


def seeds(usual=1):
    return range(int(os.environ.get("SEEDS", usual)))
