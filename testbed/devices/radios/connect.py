"""Opening the driver that a radio's uri names, under this computer's lock and with a watchdog.

To add a kind of device, add its scheme to `_open_driver`. Locks, the watchdog and `mute` then cover it: they silence
it by opening and closing its driver. List it in `_SILENCERS` too if its library is slow to load, or if it has a
quicker way to fall silent.
"""

import secrets
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from functools import partial
from importlib import import_module
from typing import Any

from testbed.bench.file import Bench
from testbed.bench.instrument_settings import InstrumentSettings
from testbed.bench.radio_settings import RadioSettings
from testbed.bench.sections import WaveformSettings
from testbed.devices.guard import Guard
from testbed.devices.instruments.scpi import open_scpi
from testbed.devices.locks import Claim, InUse, address_key
from testbed.devices.own import open_own, takes_role
from testbed.devices.radios.pluto import PlutoRadio, check_uri
from testbed.devices.radios.pluto_library import load_adi
from testbed.devices.radios.radio import WrongRadio
from testbed.devices.radios.soapy import SoapyRadio
from testbed.devices.watchdog import Watchdog

VIRTUAL_SERIAL = "virtual-"  # every emulation gives its radios the same serial numbers, so these identify nothing
_PLUTO = ("testbed.devices.radios.pluto_silence", "iio")
_SILENCERS = {
    **dict.fromkeys(("ip", "usb", "local"), _PLUTO),
    "tcp": ("testbed.devices.radios.remote",),
    "soapy": ("testbed.devices.radios.soapy",),
    "visa": ("testbed.devices.instruments.scpi", "pyvisa"),
}
"""By scheme, a module with a function like `silence` below, and then the libraries that a watchdog loads ahead."""
_SHARED = ("ip", "tcp")  # a second process can mute these while the first has them open

Identified = Callable[[str], None]
"""A driver calls it with its device's serial number before it changes any setting. It raises if that is in use."""
NO_INSTRUMENT = InstrumentSettings()


def open_radio(bench: Bench, role: str, may_rest: bool = False) -> Any:
    """A role's real device: a `Radio`, directly or through its agent, or else an `Instrument` or a `Generator`."""
    return open_device(getattr(bench.radios, role), bench.waveform, role, bench.instrument_settings, may_rest)


def open_device(
    settings: RadioSettings,
    waveform: WaveformSettings,
    role: str,
    instrument: InstrumentSettings = NO_INSTRUMENT,
    may_rest: bool = False,
) -> Any:
    """A device that another process of this computer holds is refused, before any contact if it has the same uri.

    With `may_rest`, its transmitter is muted while this program neither feeds it nor listens to anything.
    """
    controller = secrets.token_hex(8)
    may_be_on = False

    def close_driver() -> None:
        nonlocal may_be_on
        may_be_on = True  # until it has closed with no error
        close()
        may_be_on = False

    with ExitStack() as stack:
        watchdog = Watchdog(*_silencer(settings))
        stack.callback(lambda: watchdog.close(is_muted=not may_be_on))
        claim = stack.enter_context(closing(Claim(name_of(settings, role))))
        _hold_as_named(claim, settings, role)
        radio = _open_driver(settings, waveform, role, instrument, partial(_hold_serial, claim), controller)
        close = radio.close
        stack.callback(close_driver)
        watchdog.arm(claim, _order(settings, waveform, role, instrument, controller), _scheme(settings) in _SHARED)
        is_ours = _scheme(settings) != "python"
        stack.enter_context(closing(Guard(radio, watchdog, waveform.sample_rate_hz, is_ours, may_rest)))
        radio.close = stack.pop_all().close  # it stays the driver, of the driver's type
        return radio


def mute_device(
    settings: RadioSettings, waveform: WaveformSettings, role: str, instrument: InstrumentSettings, force: bool = False
) -> None:
    """Silences a device that nothing of this computer holds; with `force`, also one that something does."""
    with closing(Claim(name_of(settings, role), passing=True)) as claim:
        with suppress(*([InUse, WrongRadio] if force else [])):
            _hold_as_named(claim, settings, role)
        if _silencer(settings) == _PLUTO:
            load_adi()
            check_uri(settings.uri, role)
        identified = (lambda serial: None) if force else partial(_hold_serial, claim)
        import_module(_silencer(settings)[0]).silence(_order(settings, waveform, role, instrument, ""), identified)


def identity_of(settings: RadioSettings, role: str) -> str:
    """What tells devices apart before they are opened. One factory may serve several, by serial number or role."""
    uri = settings.uri or ""
    if _scheme(settings) != "python":
        return uri
    return f"{uri} {settings.serial or role * takes_role(uri)}".strip()


def name_of(settings: RadioSettings, role: str) -> str:
    return f"the {role} {'instrument' if _scheme(settings) == 'visa' else 'radio'} at {settings.uri}"


def silence(order: dict[str, Any], identified: Identified = lambda serial: None) -> None:
    """For any kind of device, since every driver opens and closes muted."""
    settings, waveform = RadioSettings(**order["radio"]), WaveformSettings(**order["waveform"])
    instrument = InstrumentSettings(**order["instrument"])
    _open_driver(settings, waveform, order["role"], instrument, identified, order["controller"]).close()


def _open_driver(
    settings: RadioSettings,
    waveform: WaveformSettings,
    role: str,
    instrument: InstrumentSettings,
    identified: Identified,
    controller: str,
) -> Any:
    if _scheme(settings) == "soapy":
        return SoapyRadio(settings, waveform, role, identified)
    if _scheme(settings) == "visa":
        return open_scpi(settings, waveform, role, instrument, identified)
    if _scheme(settings) == "python":
        return open_own(settings, waveform, role, instrument)
    if _scheme(settings) == "tcp":
        from testbed.devices.radios.remote import RemoteRadio

        return RemoteRadio(settings, waveform, role, controller)
    return PlutoRadio(settings, waveform, role, identified)


def _scheme(settings: RadioSettings) -> str:
    return (settings.uri or "").partition(":")[0]


def _silencer(settings: RadioSettings) -> tuple[str, ...]:
    return _SILENCERS.get(_scheme(settings), (__name__,))


def _order(
    settings: RadioSettings, waveform: WaveformSettings, role: str, instrument: InstrumentSettings, controller: str
) -> dict[str, Any]:
    """What a silencer gets, in plain values. `controller` is the name by which an agent knows the radio's user."""
    plain = {"radio": settings.model_dump(mode="json"), "waveform": waveform.model_dump(mode="json")}
    return {**plain, "instrument": instrument.model_dump(mode="json"), "role": role, "controller": controller}


def _hold_as_named(claim: Claim, settings: RadioSettings, role: str) -> None:
    claim.hold(address_key(identity_of(settings, role)))
    if _scheme(settings) != "tcp":  # behind an agent it is the agent that holds the serial number
        _hold_serial(claim, settings.serial or "")


def _hold_serial(claim: Claim, serial: str) -> None:
    if serial.strip() and not serial.startswith(VIRTUAL_SERIAL):
        try:
            claim.hold(f"serial {serial.strip().lower()}")
        except InUse as error:
            raise WrongRadio(str(error), serial) from None
