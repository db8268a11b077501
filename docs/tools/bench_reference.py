"""The reference of the bench file's keys, from the models that check it."""

import inspect
import json
import typing
from collections.abc import Iterator
from typing import Any

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from docs.tools.markup import bounds, number, prose, table
from testbed.bench.file import Bench, section_of
from testbed.bench.panel_settings import PanelSettings

# A key's name ends in its unit. The first ending that fits counts.
UNITS = {"_m_s": "m/s", "_per_s": "a second", "_us": "µs", "_m2": "m²", "_deg": "degrees", "baud": "bit/s"} | {
    f"_{unit.lower()}": unit for unit in ("Hz", "ms", "s", "m", "W", "dB", "dBm", "dBi", "dBFS", "ppm", "samples")
}


def sections() -> Iterator[str]:
    yield from ("## Top level", _keys(Bench.model_fields, ""))
    yield from _tables(Bench, "")


def _tables(model: type[BaseModel], prefix: str) -> Iterator[str]:
    """Tables of one kind, such as the three radios', are described together."""
    names: dict[type[BaseModel], list[str]] = {}
    for key, field in model.model_fields.items():
        if section := section_of(field.annotation):
            names.setdefault(section, []).append(prefix + key)
    for section, tables in names.items():
        if not all(section_of(field.annotation) for field in section.model_fields.values()):
            yield f"## {', '.join(f'`[{name}]`' for name in tables)}"
            yield prose(inspect.getdoc(section) or "")
            yield _keys(section.model_fields, f"{tables[0] if len(tables) == 1 else prefix + 'NAME'}.")
        if "panels" in section.model_fields:
            yield f"### An entry of `{tables[0]}.panels`"
            yield _keys(vars(PanelSettings)["__pydantic_fields__"], f"{tables[0]}.panels.")
        yield from _tables(section, f"{tables[0]}.")


def _keys(fields: dict[str, FieldInfo], prefix: str) -> str:
    """Under their full names, as `--set` takes them and as a reader searches for them."""
    rows = [
        (f"`{prefix}{key}`", _default(field.default), _values(key, field), prose(field.description or ""))
        for key, field in fields.items()
        if not section_of(field.annotation)
    ]
    return table(("Key", "Default", "Range and unit", "Meaning"), rows)


def _values(key: str, field: FieldInfo) -> str:
    if typing.get_origin(field.annotation) is typing.Literal:
        return ", ".join(f"`{_toml(choice)}`" for choice in typing.get_args(field.annotation))
    limit = {name: getattr(each, name) for each in field.metadata for name in ("ge", "gt", "le") if hasattr(each, name)}
    words = [f"over {number(limit['gt'])}"] if "gt" in limit else []
    words += filter(None, [bounds(limit.get("ge"), limit.get("le"))])
    unit = next((unit for ending, unit in UNITS.items() if key.endswith(ending)), "")
    return f"{', '.join(words)} {unit}".strip()


def _default(value: Any) -> str:
    return "none" if value is None else f"`{_toml(value)}`"


def _toml(value: Any) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_toml, value))}]"
    return number(value) if isinstance(value, float) else json.dumps(value)
