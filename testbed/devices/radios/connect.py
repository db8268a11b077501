"""Opening the driver that a radio's uri names."""

from testbed.bench.file import Bench
from testbed.devices.radios.radio import Radio


def open_radio(bench: Bench, role: str) -> Radio:
    """One real radio, directly or through its agent."""
    settings = getattr(bench.radios, role)
    if settings.uri.startswith("tcp://"):
        from testbed.devices.radios.remote import RemoteRadio

        return RemoteRadio(settings, bench.waveform, role)
    from testbed.devices.radios.pluto import PlutoRadio

    return PlutoRadio(settings, bench.waveform, role)
