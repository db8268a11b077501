"""The mathematics of an RIS-assisted OFDM relay: arrays in, arrays out."""

from controller.channels import Channels
from controller.errors import InputError
from controller.problem import Solution
from controller.solver import solve

__all__ = ["Channels", "InputError", "Solution", "solve"]
