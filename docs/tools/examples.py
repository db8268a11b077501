"""Runs a page's examples. `python -m docs.tools.examples PAGE.md` also puts what they print today into the page.

The `sh` and `python` blocks run in order, in one empty folder. A `console` block needs gear or time, and is not run.
A `text` block straight after an example is its output, in which `...` stands for lines that are left out.
A comment before a block says more:

    <!-- test: save as NAME -->   The block is a file that the reader saves.
    <!-- test: keeps running -->  The command runs in a second terminal, and prints `ready` once it can be used.
    <!-- test: first COMMAND -->  This runs first, in place of something that the reader does by hand.
    <!-- test: varies -->         The output holds measured times, so only each line's first word is compared.
"""

import math
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

_EXAMPLE = re.compile(
    r"^(?:<!-- test: (?P<note>[^\n]*) -->\n)?```(?P<kind>sh|python)\n(?P<code>.*?)^```\n"
    r"(?:\n(?P<varies><!-- test: varies -->\n)?```text\n(?P<shown>.*?)^```$)?",
    re.S | re.M,
)
_NUMBER = re.compile(r"[-+]?\d+(?:\.\d+)?")
# Another processor rounds differently, and the loop then takes another path through the same room.
SHARE, AMOUNT = 0.1, 0.5
TIMEOUT_S = 600


@dataclass(frozen=True)
class Output:
    """What one example printed, and what the page shows of it."""

    printed: str
    shown: str
    span: tuple[int, int]
    """Of `shown` in the page."""
    varies: bool

    def pairs(self) -> Iterator[tuple[str, str | None]]:
        """Each shown line, and the next printed line with the same words, if there is one."""
        rest = self.printed.splitlines()
        for line in self.shown.splitlines():
            alike = [at for at, real in enumerate(rest) if self._words(real) == self._words(line)]
            same = [at for at in alike if _NUMBER.sub("#", rest[at]).split() == _NUMBER.sub("#", line).split()]
            if line == "...":
                yield line, line
            elif alike:
                found = (same or alike)[0]
                yield line, rest[found]
                rest = rest[found + 1 :]
            else:
                yield line, None

    def wrong_lines(self) -> list[str]:
        """The shown lines that were not printed, or not with nearly these numbers."""
        return [line for line, real in self.pairs() if real is None or not (self.varies or _close(line, real))]

    def _words(self, line: str) -> list[str]:
        return _NUMBER.sub("#", line).split()[: 1 if self.varies else None]


def has_examples(text: str) -> bool:
    return bool(_EXAMPLE.search(text))


def run_examples(text: str, folder: Path) -> list[Output]:
    """Raises RuntimeError for the first example that fails."""
    outputs = []
    with ExitStack() as terminals:
        for example in _EXAMPLE.finditer(text):
            note, code = example["note"] or "", example["code"]
            if note.startswith("save as "):
                (folder / note.removeprefix("save as ")).write_text(code, encoding="utf-8")
                continue
            if note.startswith("first "):
                _finish(_start("sh", note.removeprefix("first "), folder), note)
            if note == "keeps running":
                printed = _await_ready(_start("sh", f"exec {code}", folder), code, terminals)
            else:
                printed = _finish(_start(example["kind"], code, folder), code)
            if example["shown"] is not None:
                outputs.append(Output(printed, example["shown"], example.span("shown"), bool(example["varies"])))
    return outputs


def _start(kind: str, code: str, folder: Path) -> "subprocess.Popen[str]":
    command = ["bash", "-euc", code] if kind == "sh" else [sys.executable, "-c", code]
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "PYTHONUNBUFFERED": "1"}
    return subprocess.Popen(
        command, cwd=folder, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, encoding="utf-8"
    )


def _finish(process: "subprocess.Popen[str]", code: str) -> str:
    try:
        printed = process.communicate(timeout=TIMEOUT_S)[0]
    finally:
        process.terminate()
    if process.returncode:
        raise RuntimeError(f"{code}\nended with status {process.returncode}:\n{printed[-4000:]}")
    return printed


def _await_ready(process: "subprocess.Popen[str]", code: str, terminals: ExitStack) -> str:
    terminals.enter_context(process)
    terminals.callback(process.terminate)
    printed = ""
    for line in process.stdout or ():
        printed += line
        if line.startswith("ready"):
            return printed
    raise RuntimeError(f"{code}\nended before it was ready:\n{printed[-4000:]}")


def _close(shown: str, printed: str) -> bool:
    pairs = zip(_NUMBER.findall(shown), _NUMBER.findall(printed), strict=True)
    return all(math.isclose(float(one), float(other), rel_tol=SHARE, abs_tol=AMOUNT) for one, other in pairs)


def refresh(page: Path) -> None:
    """Renews each shown line. An empty block, or one with a line that is no longer printed, gets the whole output."""
    text = page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder:
        outputs = run_examples(text, Path(folder))
    for output in reversed(outputs):
        lines = [real for _, real in output.pairs()]
        kept = [line for line in lines if line is not None]
        new = kept if kept and kept == lines else output.printed.splitlines()
        text = text[: output.span[0]] + "".join(f"{line.rstrip()}\n" for line in new) + text[output.span[1] :]
    page.write_text(text, encoding="utf-8", newline="\n")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        refresh(Path(name))
