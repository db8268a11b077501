"""The folder from which an interrupted training carries on. It holds arrays only: nothing is unpickled."""

import hashlib
import zipfile
from collections.abc import Mapping, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from controller import Channels, InputError
from testbed.files.atomic import replacing
from testbed.training.plan import Plan


class Checkpoint:
    def __init__(self, folder: Path, plan: Plan, stored: Sequence[Channels] | None) -> None:
        digest = hashlib.sha256(repr(plan).encode())
        for draw in islice(stored or (), plan.draws):
            digest.update(draw.links.tobytes())
        self.folder, self._mark = folder, folder / f"plan-{digest.hexdigest()[:16]}"
        if folder.is_dir() and any(folder.iterdir()) and not self._mark.exists():
            raise InputError(
                f"{folder} is left from a training with other options or channels; "
                "repeat that command to finish it, or delete the folder"
            )

    def save(self, name: str, arrays: Mapping[str, np.ndarray]) -> None:
        self.folder.mkdir(exist_ok=True)
        self._mark.touch()
        with replacing(self.folder / f"{name}.npz") as partial, partial.open("wb") as file:
            np.savez(file, **arrays)  # type: ignore[arg-type]

    def load(self, name: str) -> dict[str, np.ndarray] | None:
        path = self.folder / f"{name}.npz"
        if not path.exists():
            return None
        try:
            with path.open("rb") as file, np.load(file) as arrays:
                return dict(arrays)
        except (ValueError, EOFError, zipfile.BadZipFile):
            raise InputError(f"{path} is damaged; delete it, and that part is done again") from None
