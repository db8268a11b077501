"""The reference of the commands and their flags, from what `--help` shows."""

import inspect
import typing
from collections.abc import Callable, Iterator
from importlib import import_module
from typing import Any

import typer

from docs.tools.markup import bounds, number, prose, table
from testbed.cli.main import COMMANDS

UNLIMITED = 10**9  # so large a maximum only keeps a number within its machine type


def sections() -> Iterator[str]:
    functions = {name: import_module(f"testbed.cli.{name}").command for name in COMMANDS}
    texts = {name: (inspect.getdoc(function) or "").split("\n\n") for name, function in functions.items()}
    yield table(("Command", "What it does"), [(f"[`{name}`](#{name})", prose(texts[name][0])) for name in COMMANDS])
    for name, function in functions.items():
        yield from (f"## `{name}`", *map(prose, texts[name]), *_usage_and_flags(name, function))


def _usage_and_flags(name: str, function: Callable[..., None]) -> Iterator[str]:
    app = typer.Typer(add_completion=False)
    app.command()(function)
    hints = typing.get_type_hints(function, include_extras=True)
    usage, rows = [f"ris-testbed {name}"], []
    parameters: list[Any] = typer.main.get_command(app).params
    for parameter in parameters:
        kind, declared = typing.get_args(hints[parameter.name])
        value = (declared.metavar or _placeholder(kind)).strip("[]")
        if parameter.param_type_name == "argument":
            spelling = (declared.metavar or parameter.name.upper()).strip("[]")
            usage.append(spelling if parameter.required else f"[{spelling}]")
        else:
            spelling = ", ".join(parameter.opts + parameter.secondary_opts) + f" {value}" * (kind is not bool)
            usage += [spelling] * parameter.required
        meaning = prose(declared.help or "")
        if declared.max is not None and declared.max < UNLIMITED:
            meaning += f" Takes {bounds(declared.min, declared.max)}."
        rows.append((f"`{spelling}`", "required" if parameter.required else _default(parameter.default), meaning))
    yield f"```text\n{' '.join(usage)}{' [OPTIONS]' * any(row[0].startswith('`--') for row in rows)}\n```"
    yield table(("Argument", "Default", "Meaning"), rows)


def _placeholder(kind: Any) -> str:
    while arguments := typing.get_args(kind):
        kind = arguments[0]
    return {"int": "N", "float": "X", "Path": "PATH"}.get(getattr(kind, "__name__", ""), "TEXT")


def _default(value: Any) -> str:
    if value is None or value is False or value == "":
        return ""
    if value is True:
        return "on"
    return f"`{number(value) if isinstance(value, float) else value}`"
