"""What to train, and on what."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from controller import Channels, InputError
from controller.arguments import check_case, check_size
from controller.solver import check_method
from sim.scene import Scene

MIN_DRAWS = 12
# Draws, steps and batch: about five minutes on one core.
DEFAULTS = {"unrolled": (24_000, 6_000, 12), "paper": (120_000, 6_000, 128), "paper-tuned": (120_000, 6_000, 128)}
PAPER_SIZE = (4, 8)


@dataclass(frozen=True)
class Plan:
    """All that decides the trained weights, but for stored channels."""

    arch: str
    case: int
    scene: Scene | None
    """None: a random scene for each draw."""
    subcarriers: int | None
    """None, here and for `elements`: a mix of sizes."""
    elements: int | None
    draws: int
    steps: int
    batch: int
    labels: str
    seed: int


def make_plan(
    arch: str = "unrolled",
    case: int = 1,
    *,
    scene: str | None = None,
    stored: Sequence[Channels] | None = None,
    subcarriers: int | None = None,
    elements: int | None = None,
    draws: int | None = None,
    steps: int | None = None,
    batch: int | None = None,
    labels: str = "fast",
    seed: int = 0,
) -> Plan:
    """Checks the options of `train`, and fills in those left out."""
    if arch not in DEFAULTS:
        raise InputError(f"--arch {arch} is unknown; choose one of {', '.join(DEFAULTS)}")
    check_method(labels)
    default_draws, default_steps, default_batch = DEFAULTS[arch]
    room, draws = None, draws or default_draws
    if stored is not None:
        if scene or subcarriers or elements:
            raise InputError("--channels sets the scene and the size; leave out --scene, --subcarriers and --elements")
        check_case(stored[0], case)
        draws, subcarriers, elements = min(draws, len(stored)), stored[0].subcarriers, stored[0].elements
    else:
        room, size = _scene(scene or ("mixed" if arch == "unrolled" else "paper"))
        size = size or ((None, None) if arch == "unrolled" else PAPER_SIZE)
        subcarriers, elements = subcarriers or size[0], elements or size[1]
    check_size(subcarriers or 1, elements or 1, case)
    if draws < MIN_DRAWS:
        raise InputError(f"training needs {MIN_DRAWS} draws or more, to hold some out, and has {draws}")
    steps, batch = steps or default_steps, batch or default_batch
    return Plan(arch, case, room, subcarriers, elements, draws, steps, batch, labels, seed)


def _scene(name: str) -> tuple[Scene | None, tuple[int | None, int | None] | None]:
    """The scene, and a bench file's subcarriers and elements."""
    if name == "mixed":
        return None, None
    if name in ("lab", "paper"):
        return Scene.model_validate({"preset": name}), None
    if not Path(name).exists():
        raise InputError(f"--scene {name} is not mixed, lab, paper or a bench file that exists")
    from testbed.bench.file import load_bench

    bench = load_bench(name)
    return bench.scene, (bench.waveform.subcarriers, bench.surface.rows * bench.surface.columns)
