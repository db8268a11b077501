"""Silencing a Pluto without tuning it. This module imports little, because every Pluto's watchdog loads it."""

import ctypes
import errno
import os
import sys
from collections.abc import Callable
from importlib import import_module
from typing import Any

MUTED_DB = -89.75
PHY, ADC, DAC = "ad9361-phy", "cf-ad9361-lpc", "cf-ad9361-dds-core-lpc"
TIMEOUT_MS = 3000
PROBE_SAMPLES = 1024


def mute_every_channel(phy: Any) -> None:
    """A radio in 2r2t mode, such as a Pluto+, has a second transmitter, which also boots at -10 dB."""
    if phy.attrs["ensm_mode"].value.strip() == "sleep":  # asleep it refuses a gain; in alert it still sends nothing
        phy.attrs["ensm_mode"].value = "alert"
    for channel in phy.channels:
        if channel.output and "hardwaregain" in channel.attrs:
            channel.attrs["hardwaregain"].value = str(MUTED_DB)


def cause_of(error: OSError) -> OSError:
    """Why libiio gave no context or buffer. Call it at once, in the same thread. The number is 0 if it is unknown.

    On Windows the binding reports the system's last error, which libiio never sets. C's errno has the cause.
    """
    if error.errno and sys.platform != "win32":
        return error
    number = ctypes.get_errno()
    return OSError(number, os.strerror(number) if number else "no cause is given")


def is_streaming(device: Any, output: bool) -> bool:
    """Whether any client has a buffer open on the ADC or the DAC. If none has, the DAC is left with no samples.

    iiod lets readers share a buffer, and from 0.23 on answers success to a buffer count that it could not set. But
    it always refuses a cyclic buffer beside another.
    """
    for name in ("voltage0", "voltage1"):
        device.find_channel(name, output).enabled = True
    try:
        import_module("iio").Buffer(device, PROBE_SAMPLES, True)
    except OSError as error:
        return cause_of(error).errno in (errno.EBUSY, 0)
    return False


def silence(order: dict[str, Any], identified: Callable[[str], None] = lambda serial: None) -> None:
    """It works on a radio that is busy, or that could not be tuned as the bench file asks."""
    uri = order["radio"]["uri"]
    name = f"the {order['role']} radio at {uri}"
    try:
        context = import_module("iio").Context(uri)
        context.set_timeout(TIMEOUT_MS)
    except OSError as error:
        cause = cause_of(error).strerror
        raise OSError(f"{name} is unreachable ({cause}); if it may be transmitting, cut its power") from None
    identified(context.attrs.get("hw_serial", ""))
    phy, dac = context.find_device(PHY), context.find_device(DAC)
    if not (phy and dac):
        raise OSError(f"{name} is not a PlutoSDR; check its uri")
    try:
        mute_every_channel(phy)
        found_db = float(phy.find_channel("voltage0", True).attrs["hardwaregain"].value.split()[0])
    except OSError as error:
        raise OSError(f"{name} could not be muted ({error.strerror}); cut its power") from None
    if found_db != MUTED_DB:
        raise OSError(f"{name} is back at {found_db:g} dB; stop the program that uses it, or cut its power")
    is_streaming(dac, output=True)
