"""Where one family of SoapySDR radios differs from the rest, by its module's source."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Family:
    stream_limit_hz: float = 3.7e6
    """Both directions together. For a radio that is not listed, it is what USB 2 gives a Pluto."""
    primed_packets: int = 0
    """Packets of zeros that go out first at each start, and that the module reports as an underflow."""
    whole_packets: bool = False
    """It has no timestamps, but keeps nothing from one start to the next if only whole packets are read."""
    closes_to_mute: bool = False
    """Only closing its transmit stream drops what is queued, and that is quick."""
    has_shared_amplifier: bool = False


_FAMILIES = {
    # By `getDriverKey`. libhackrf fills its four transfers at once. With the two that wait, that is 0.4 s at 2 MS/s:
    # the data link would take its frames for lost, so a HackRF streams only if the bench file says so.
    "HackRF": Family(0.0, primed_packets=4, whole_packets=True, closes_to_mute=True, has_shared_amplifier=True),
    # These have USB 3 or Ethernet. On USB 2, which carries about 35 MB/s, they still hold 8 MS/s of 4 bytes.
    **dict.fromkeys(("b200", "bladeRF", "FX3", "FT601"), Family(8e6)),
}

HACKRF_AMPLIFIER_FROM_DB = 52  # of the overall receive gain, as in SoapyHackRF
HACKRF_LNA_STEP_DB, HACKRF_VGA_STEP_DB = 8, 2  # libhackrf rounds down to these, and the module does not say so
HACKRF_LNA_TOP_DB, HACKRF_VGA_TOP_DB = 40, 62


def family_of(device: Any) -> Family:
    return _FAMILIES.get(device.getDriverKey(), Family())


def set_hackrf_rx_gain(device: Any, place: tuple[int, int], gain_db: float) -> None:
    """Sets its three stages to values that they really have, so that what is read back is true.

    Only the overall setting reaches the amplifier's switch while nothing streams, so that comes first.
    """
    device.setGain(*place, HACKRF_AMPLIFIER_FROM_DB * (gain_db >= HACKRF_AMPLIFIER_FROM_DB))
    rest_db = HACKRF_VGA_STEP_DB * round((gain_db - device.getGain(*place, "AMP")) / HACKRF_VGA_STEP_DB)
    # Two thirds go to the LNA, which comes first and so sets the noise.
    lna_db = min(rest_db * 2 // 3 // HACKRF_LNA_STEP_DB * HACKRF_LNA_STEP_DB, HACKRF_LNA_TOP_DB)
    device.setGain(*place, "LNA", lna_db)
    device.setGain(*place, "VGA", min(rest_db - lna_db, HACKRF_VGA_TOP_DB))
