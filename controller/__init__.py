"""The mathematics of an RIS-assisted OFDM relay: arrays in, arrays out."""

from controller.broadcast import Beam, beamform
from controller.channels import Channels
from controller.errors import InputError
from controller.problem import Solution
from controller.solver import solve

__all__ = ["Beam", "Channels", "InputError", "Solution", "beamform", "solve"]
