"""Silencing every radio of a bench file."""

from concurrent.futures import ThreadPoolExecutor

from controller import InputError
from testbed.bench.file import Bench
from testbed.devices.locks import address_key
from testbed.devices.radios.connect import identity_of, mute_device, name_of


def mute_bench(bench: Bench, force: bool = False) -> dict[str, str | None]:
    """For each radio, why it could not be muted, or None. All at once, so that none waits for one that is silent."""
    if bench.simulated:
        raise InputError("this bench is simulated, so it has no radio to mute; name the file that has the radios' uris")
    roles = {address_key(identity_of(getattr(bench.radios, role), role)): role for role in reversed(bench.roles)}

    def attempt(role: str) -> str | None:
        try:
            mute_device(getattr(bench.radios, role), bench.waveform, role, bench.instrument_settings, force)
        except (InputError, OSError) as error:
            return str(error)
        return None

    distinct = [role for role in bench.roles if role in roles.values()]
    with ThreadPoolExecutor(len(distinct)) as pool:
        names = (name_of(getattr(bench.radios, role), role) for role in distinct)
        return dict(zip(names, pool.map(attempt, distinct), strict=True))
