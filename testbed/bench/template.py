"""Writing a commented bench file."""

import json
from collections.abc import Mapping
from dataclasses import asdict, is_dataclass
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from controller import InputError
from testbed.bench.file import VERSION, Bench, section_of
from testbed.bench.topology import unused_keys

_TITLE = "A bench for ris-testbed. A commented key shows its default, or an example where it has none."
_EXAMPLES = {"uri": "ip:HOST", "port": "/dev/ttyUSB0", "rx_gain_db": 40, "oscillators_ppm": (25, -25, 0)}
_EXAMPLES |= {"groups": 16, "readings": 200}


def write_bench(bench: Bench, path: Path, overwrite: bool = False, uris: Mapping[str, str] | None = None) -> None:
    """Keys that were set are written as such; the others are comments that show the value in force.

    `uris` are by role the examples for those that are not set.
    """
    examples = _EXAMPLES | {f"radios.{role}.uri": uri for role, uri in (uris or {}).items()}
    skipped = set()
    for name, keys in unused_keys(bench.topology, bench.receivers).items():
        skipped |= {name} if keys is True else {f"{name}.{key}" for key in keys}
    skipped |= set() if bench.simulated else {"scene", "faults"}
    text = "\n".join(_lines(bench.changed({"version": VERSION}), "", skipped, examples)).lstrip() + "\n"
    try:
        with path.open("w" if overwrite else "x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(f"{path} exists; name another file, or pass --force to replace it") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; name a file in a folder that you can write to") from None


def _lines(section: BaseModel, name: str, skipped: set[str], examples: Mapping[str, Any]) -> list[str]:
    lines, tables = [], []
    for key, field in type(section).model_fields.items():
        value, dotted = getattr(section, key), f"{name}.{key}".lstrip(".")
        if dotted in skipped and not (key in section.model_fields_set and "." in dotted):
            continue
        if not section_of(field.annotation):
            mark = "" if key in section.model_fields_set and value is not None else "# "
            shown = examples.get(dotted, examples.get(key)) if value is None else value
            setting = f"{mark}{key} = {'...' if shown is None else _toml(shown)}"
            lines.append(f"{setting:<36} # {field.description}")
        elif value is not None:
            tables += _lines(value, dotted, skipped, examples)
    heading = ["", *(f"# {line.strip()}" for line in ((section.__doc__ or "") if name else _TITLE).splitlines()[:1])]
    return [*heading, *([f"[{name}]"] if name else []), *lines, *tables] if lines else tables


def _toml(value: Any) -> str:
    if is_dataclass(value) and not isinstance(value, type):
        return f"{{{', '.join(f'{key} = {_toml(part)}' for key, part in asdict(value).items() if part is not None)}}}"
    if isinstance(value, tuple | list):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, float):
        return f"{value:g}".replace("e+0", "e") if abs(value) >= 1e6 and float(f"{value:g}") == value else repr(value)
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
