"""The reference pages hold every public name, command, flag and bench-file key, each with a description."""

import re
from importlib import import_module

import pytest

from docs.tools import reference
from docs.tools.markup import number, prose
from testbed.bench.file import keys
from testbed.cli.main import COMMANDS, main

CURE = "run `make reference`"


def sections(page):
    """By heading, the text up to the next heading."""
    parts = re.split(r"^#+ (.*)\n", (reference.DOCS / page).read_text(encoding="utf-8"), flags=re.M)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def test_every_public_name_is_described():
    described = sections("python.md")
    for package in ("controller", "firmware_iface", "sim", "testbed"):
        for name in import_module(package).__all__:
            assert f"`{package}.{name}`" in described, CURE
    for heading, text in described.items():
        assert re.sub(r"```.*?```|^\|.*?$", "", text, flags=re.S | re.M).strip(), f"{heading} has no docstring"


@pytest.mark.parametrize("command", COMMANDS)
def test_every_flag_that_help_shows_is_listed(command, capsys, monkeypatch):
    monkeypatch.setattr("signal.signal", lambda number, handler: None)
    with pytest.raises(SystemExit):
        main([command, "--help"])
    flags = set(re.findall(r"^  (--[\w-]+)", capsys.readouterr().out, re.M))
    listed = re.findall(r"^\| `(--[\w-]+)", sections("commands.md").get(f"`{command}`", ""), re.M)
    assert f"`{command}`" in sections("commands.md") and flags == {*listed, "--help"}, CURE


def test_every_bench_file_key_is_listed():
    described = "".join(
        text for heading, text in sections("bench-file.md").items() if heading.startswith(("Top", "`["))
    )
    names = re.findall(r"^\| `([\w.]+)`", described, re.M)
    listed = {name.replace("NAME", role) for name in names for role in ("source", "relay", "destination")}
    tables = {key.rpartition(".")[0] for key in keys()}
    assert listed == set(keys()) - tables, CURE


@pytest.mark.parametrize("page", reference.PAGES, ids=lambda page: page.stem)
def test_the_page_says_what_the_code_says_and_leaves_no_meaning_empty(page):
    text = page.read_text(encoding="utf-8")
    assert text == reference.current_text(page), CURE
    assert not re.findall(r"^\| (`.*?`).*\|\s+(?:Takes .*)?\|$", text, re.M), "describe these in the code"


def test_names_become_code_and_nothing_else_becomes_markup():
    assert prose("Use 2**bits, as --bits or\n solver.bits do; see *IDN?") == (
        r"Use `2**bits`, as `--bits` or `solver.bits` do; see \*IDN?"
    )
    assert prose("As [[row, column], ...] or `a_b * c`.") == "As `[[row, column], ...]` or `a_b * c`."


@pytest.mark.parametrize("value", [0, -89.75, 6e-7, 16_384, 521e3, 61.44e6, 2.4495e9, 86_400_000, 1e12])
def test_a_number_reads_back_as_it_was(value):
    assert float(number(value)) == value
