"""A broadcast's receivers: their names, and a table under [radios] for each."""

import re
from functools import cache
from typing import Any

from pydantic import create_model

from testbed.bench.radio_settings import Radios, RadioSettings

MOST_RECEIVERS = 8
EXAMPLE = 'as in receivers = ["bob", "eve"]'
_TAKEN = ("source", "relay", "surface", "board")  # the bench's other parts, in messages and records


def check_names(names: tuple[str, ...]) -> tuple[str, ...]:
    """A name becomes a bare TOML key, an attribute and part of a file's name."""
    if len(names) > MOST_RECEIVERS:
        raise ValueError(f"a broadcast has at most {MOST_RECEIVERS} receivers; list fewer")
    for name in names:
        if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,31}", name):
            raise ValueError(f"{name!r} is no name; use up to 32 plain letters, digits, - and _, {EXAMPLE}")
        if name.lower() in _TAKEN or name.startswith("model_") or hasattr(Radios, name):
            raise ValueError(f"the name {name} is taken; choose another")
        if sum(other.lower() == name.lower() for other in names) > 1:
            raise ValueError(f"{name} is listed twice; give each receiver a name of its own")
    return names


@cache
def radios_model(receivers: tuple[str, ...]) -> type[Radios]:
    """`Radios`, with a field for each receiver too."""
    if not receivers:
        return Radios

    class Portable(Radios):
        def __reduce__(self) -> tuple[Any, ...]:  # pickle cannot find a class that was made while running
            return _rebuilt, (receivers, self.model_dump(exclude_unset=True))

    fields: dict[str, Any] = dict.fromkeys(receivers, (RadioSettings, RadioSettings()))
    return create_model("Radios", __base__=Portable, **fields)


def _rebuilt(receivers: tuple[str, ...], values: dict[str, Any]) -> Radios:
    return radios_model(receivers).model_validate(values)
