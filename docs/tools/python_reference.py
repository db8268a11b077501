"""The reference of the public Python names, from their signatures and docstrings."""

import ast
import inspect
import itertools
import re
import textwrap
from collections.abc import Iterator
from importlib import import_module
from typing import Any

from docs.tools.markup import prose, table

PACKAGES = ("controller", "testbed", "firmware_iface", "sim")
# Members that other modules of ours use, and that may change in any release.
INTERNAL = {
    "Bench": {"all_links", "links", "roles", "instrument_settings"},
    "Solution": {"allocation", "worth"},
}
MADE_FOR_YOU = {"Lab", "Bench", "Reading", "Solution", "Beam", "Board"}  # never called, so they show no signature
LINE = 88  # a longer signature takes a line for each argument


def sections() -> Iterator[str]:
    for package in map(import_module, PACKAGES):
        if package.__all__:
            yield from (f"## `{package.__name__}`", _docstring(package.__doc__))
        for name in sorted(package.__all__, key=lambda name: (name[0].isupper(), name.endswith("Error"), name)):
            yield from _public_name(package.__name__, name, getattr(package, name))


def _public_name(package: str, name: str, value: Any) -> Iterator[str]:
    node = ast.parse(textwrap.dedent(inspect.getsource(value))).body[0]
    yield f"### `{package}.{name}`"
    if isinstance(node, ast.FunctionDef):
        yield from _function(name, node)
        return
    assert isinstance(node, ast.ClassDef)
    fields = [field for field in node.body if isinstance(field, ast.AnnAssign) and name != "Bench"]
    fields = [field for field in fields if ast.unparse(field.target) not in INTERNAL.get(name, ())]
    if issubclass(value, Exception):
        yield f"A kind of `{value.__base__.__name__}`."  # type: ignore[union-attr]
    elif name not in MADE_FOR_YOU:
        yield _signature(name, [ast.unparse(field) for field in fields if "init=False" not in ast.unparse(field)], "")
    yield _docstring(ast.get_docstring(node))
    methods = [
        member
        for member in node.body
        if isinstance(member, ast.FunctionDef) and member.name[0] != "_" and member.name not in INTERNAL.get(name, ())
    ]
    properties = [method for method in methods if any("property" in ast.unparse(d) for d in method.decorator_list)]
    notes = {id(field): note for field, note in itertools.pairwise(node.body)}
    rows = [(ast.unparse(field.target), field.annotation, _text(notes.get(id(field)))) for field in fields]
    rows += [(each.name, each.returns, ast.get_docstring(each) or "") for each in properties if each.returns]
    if rows:
        cells = [(f"`{key}`", f"`{ast.unparse(kind)}`", prose(text)) for key, kind, text in rows]
        yield table(("Attribute", "Type", "Meaning"), cells)
    for method in methods:
        if method not in properties:
            yield f"#### `{name}.{method.name}`"
            yield from _function(method.name, method)


def _function(name: str, node: ast.FunctionDef) -> Iterator[str]:
    given = node.args
    defaults = [None] * (len(given.args) - len(given.defaults)) + given.defaults
    arguments = [_argument(*pair) for pair in zip(given.args, defaults, strict=True)]
    arguments += [f"*{ast.unparse(given.vararg)}"] if given.vararg else ["*"] * bool(given.kwonlyargs)
    arguments += [_argument(*pair) for pair in zip(given.kwonlyargs, given.kw_defaults, strict=True)]
    arguments += [f"**{ast.unparse(given.kwarg)}"] if given.kwarg else []
    returns = ast.unparse(node.returns).strip("'") if node.returns else "None"
    if any(ast.unparse(decorator) == "contextmanager" for decorator in node.decorator_list):
        returns = returns.replace("Iterator", "ContextManager")
    yield _signature(name, [each for each in arguments if each not in ("self", "cls")], f" -> {returns}")
    yield _docstring(ast.get_docstring(node))


def _argument(argument: ast.arg, default: ast.expr | None) -> str:
    return ast.unparse(argument) + (f" = {ast.unparse(default)}" if default else "")


def _signature(name: str, arguments: list[str], returns: str) -> str:
    text = f"{name}({', '.join(arguments)}){returns}"
    if len(text) > LINE:
        text = "\n".join([f"{name}(", *(f"    {argument}," for argument in arguments), f"){returns}"])
    return f"```py\n{text}\n```"


def _text(node: ast.stmt | None) -> str:
    return str(node.value.value) if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant) else ""


def _docstring(text: str | None) -> str:
    """An indented paragraph is a formula, and a paragraph of `name: meaning` lines describes arguments."""
    paragraphs = []
    for paragraph in (text or "").split("\n\n"):
        if paragraph.startswith("    "):
            paragraphs.append(f"```text\n{textwrap.dedent(paragraph)}\n```")
        elif re.match(r"[a-z_]+: ", paragraph):
            entries = re.findall(r"^([a-z_]+): (.*(?:\n +.*)*)", paragraph, re.M)
            paragraphs.append("\n".join(f"- `{name}`: {prose(meaning)}" for name, meaning in entries))
        else:
            paragraphs.append(prose(paragraph.replace("::", ":")))
    return "\n\n".join(paragraphs)
