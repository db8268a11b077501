"""From `--set KEY=A,B` to the benches that are compared."""

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import reduce
from pathlib import Path
from typing import Any

from controller import InputError
from testbed.bench.file import Bench, check_bench, load_with_settings, parse_setting

GREEDY = "greedy"
MAX_VARIANTS = 64
SCHEDULE, FIXED = "schedule", "every"  # the key that `--tracking` varies, and how its fixed periods' labels begin
FIXED_PERIODS_MS = (100, 250, 500, 1000)
NEVER_MS = 86_400_000  # the longest loop.period_ms
# These only change what the controller does, so the devices stay open. Any other key is set as they open.
WHILE_OPEN = ("solver.*", "loop.*", "surface.dead", "surface.active_elements", "surface.calibration")
REWIRING = {
    "surface.bits": "use solver.bits, which leaves some of the surface's states unused",
    **dict.fromkeys(("surface.rows", "surface.columns"), "use surface.active_elements, as in =16,36,64"),
    **dict.fromkeys(
        (
            *("topology", "radios.*.uri", "radios.*.serial", "radios.*.key_file", "instrument.kind"),
            *("surface.board", "surface.port", "surface.panels", "surface.baud", "surface.wiring*", "surface.text*"),
        ),
        "give it one value, and run a comparison for each",
    ),
}


@dataclass(frozen=True)
class Variant:
    label: str
    values: dict[str, str]
    """What sets it apart, as typed."""
    bench: Bench
    opening: Bench
    """What the devices are opened with. Variants that share it share the open devices."""
    greedy: bool


def load_variants(path: Path | None, settings: Sequence[str]) -> list[Variant]:
    """One for every combination of the keys that list several values. A key with one value holds for all."""
    lists: dict[str, list[str]] = {}
    for setting in settings:
        key, _ = parse_setting(setting)
        if key in lists:
            raise InputError(f"--set {key} is given twice; list its values once, as in --set {key}=A,B")
        lists[key] = _split(setting)
    varied = [key for key, texts in lists.items() if len(texts) > 1]
    if not varied:
        raise InputError("there is nothing to compare; list two values or more, as in --set solver.method=fast,random")
    if (count := math.prod(map(len, lists.values()))) > MAX_VARIANTS:
        raise InputError(f"these lists make {count} variants, and the limit is {MAX_VARIANTS}; list fewer values")
    fixed = {key: texts[0] for key, texts in lists.items() if key not in varied}
    plain = [f"{key}={text}" for key, text in fixed.items() if not _is_special(key, text)]
    base = _with(load_with_settings(path, plain), {k: text for k, text in fixed.items() if _is_special(k, text)})
    for key in varied:
        _check_varied(key, base)
    variants: list[Variant] = []
    for texts in itertools.product(*(lists[key] for key in varied)):
        values = dict(zip(varied, texts, strict=True))
        reopening = {key: text for key, text in values.items() if not any(fnmatchcase(key, k) for k in WHILE_OPEN)}
        twins = sum(other.values == values for other in variants)
        label = ", ".join(
            text if key == "solver.method" else f"{_short(key, varied)} {text}" for key, text in values.items()
        )
        variants.append(
            Variant(
                label + f" ({twins + 1})" * bool(twins),
                values,
                _with(base, values | {"loop.verify": "pilots"}),
                _with(base, reopening | {"surface.active_elements": "none"}),
                (fixed | values).get("solver.method") == GREEDY,
            )
        )
    return variants


def tracking_variants(path: Path | None, settings: Sequence[str]) -> list[Variant]:
    """Tracking inside the data, against the other things that a surface could do while the data flows."""
    for setting in settings:
        if len(_split(setting)) > 1 or parse_setting(setting)[0] == "loop.period_ms":
            raise InputError(f"--set {setting}: --tracking chooses the variants; leave it out, or use --traffic")
    periods_ms = {"tracking": 0, "frozen": NEVER_MS, **{f"{FIXED} {ms} ms": ms for ms in FIXED_PERIODS_MS}}
    found = load_variants(path, [*settings, f"loop.period_ms={','.join(map(str, periods_ms.values()))}"])
    named = dict(zip(periods_ms, found, strict=True))
    frozen = named["frozen"].bench
    # A bench file takes this method only for a relay, because of its name. It leaves every element in state 0.
    solver = frozen.solver.model_copy(update={"method": "relay-only"})
    named["at rest"] = replace(named["frozen"], bench=frozen.model_copy(update={"solver": solver}))
    return [replace(variant, label=label, values={SCHEDULE: label}) for label, variant in named.items()]


def _split(setting: str) -> list[str]:
    """At the commas that are outside brackets and quotes."""
    texts, depth = [""], 0
    for token in re.findall(r""""[^"]*"|'[^']*'|.""", setting.partition("=")[2], re.S):
        depth += (token in "[{(") - (token in "]})")
        if token == "," and not depth:
            texts.append("")
        else:
            texts[-1] += token
    if not all(texts := [text.strip() for text in texts]):
        raise InputError(f"--set {setting}: a value is empty; remove the spare comma")
    return [GREEDY if text.strip("\"'") == GREEDY else text for text in texts]


def _is_special(key: str, text: str) -> bool:
    """Whether it is a value that a bench file could not hold. For the matching, `none` is one that it could."""
    return (text.lower() == "none" and key != "solver.matching") or (key, text) == ("solver.method", GREEDY)


def _with(bench: Bench, texts: dict[str, str]) -> Bench:
    """The value `none` leaves a key out."""
    values: dict[str, Any] = bench.model_dump(exclude_unset=True)
    for key, text in texts.items():
        *tables, name = key.split(".")
        table = reduce(lambda outer, inner: outer.setdefault(inner, {}), tables, values)
        if _is_special(key, text):
            table.pop(name, None)
        else:
            table[name] = parse_setting(f"{key}={text}")[1]
    return check_bench(values, "--set")


def _check_varied(key: str, bench: Bench) -> None:
    if cure := next((cure for pattern, cure in REWIRING.items() if fnmatchcase(key, pattern)), None):
        raise InputError(f"--set {key}: changing it needs rewiring, so its values cannot take turns; {cure}")
    if key.startswith(("scene.", "faults.")) and not bench.simulated:
        raise InputError(f"--set {key} changes only a simulated bench, and this one names devices; leave it out")
    if key == "loop.verify":
        raise InputError("--set loop.verify: compare measures every answer by pilots; leave it out")
    if "." not in key or key in ("radios.source", "radios.relay", "radios.destination"):
        raise InputError(f"--set {key}: name one key of a table, as in --set solver.bits=1,2")


def _short(key: str, keys: Sequence[str]) -> str:
    """Its last part, if no other key ends alike."""
    name = key.rpartition(".")[2]
    return name if sum(other.endswith(f".{name}") for other in keys) == 1 else key
