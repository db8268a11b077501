"""Silencing every radio of a bench file."""

from concurrent.futures import ThreadPoolExecutor

from controller import InputError
from testbed.bench.file import Bench
from testbed.devices.locks import address_key
from testbed.devices.radios.connect import mute_device


def mute_bench(bench: Bench, force: bool = False) -> dict[str, str | None]:
    """For each radio, why it could not be muted, or None. All at once, so that none waits for one that is silent."""
    if bench.simulated:
        raise InputError("this bench is simulated, so it has no radio to mute; name the file that has the radios' uris")
    roles = {address_key(getattr(bench.radios, role).uri): role for role in reversed(bench.roles)}

    def attempt(role: str) -> str | None:
        try:
            mute_device(getattr(bench.radios, role), bench.waveform, role, force)
        except (InputError, OSError) as error:
            return str(error)
        return None

    distinct = [role for role in bench.roles if role in roles.values()]
    with ThreadPoolExecutor(len(distinct)) as pool:
        names = (f"the {role} radio at {getattr(bench.radios, role).uri}" for role in distinct)
        return dict(zip(names, pool.map(attempt, distinct), strict=True))
