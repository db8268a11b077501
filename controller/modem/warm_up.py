"""Paying for the first use before the clock runs."""

from controller.modem.compiled import kernels
from controller.modem.constellation import WIDTHS, constellation


def warm_up() -> None:
    """Compiles or loads the kernels and builds the tables, which the first frames would otherwise wait for."""
    import scipy.fft  # noqa: F401

    kernels()
    for modulation in WIDTHS:
        constellation(modulation)
