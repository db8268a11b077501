"""Paying for the first use before the clock runs."""

from controller.modem.constellation import WIDTHS, constellation
from controller.modem.ldpc import kernels


def warm_up() -> None:
    """Compiles or loads the kernels and builds the tables, which the first frames would otherwise wait for."""
    kernels()
    for modulation in WIDTHS:
        constellation(modulation).kernels()
