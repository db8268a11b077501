"""channels.h5: what the solver was given in each cycle.

The number of groups changes from cycle to cycle, so a cycle takes `group_count + 1` rows of `links` and `start`.
The file is in HDF5's single-writer, multiple-reader mode, which keeps it valid during a run and after a crash.
"""

import ctypes
import os
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, overload

import h5py
import numpy as np

from controller import Channels, InputError
from controller.groups import share
from testbed.files.mounts import is_on_network
from testbed.records import layout
from testbed.records.cycle import SolverInput
from testbed.records.entry import Entry
from testbed.records.schema import Header, Run

CHUNK_BYTES = 2**16
READ_ATTEMPTS = 26  # HDF5 doubles a pause of 1 ns after each
QUIET_S = 120  # with no change for this long the writer has gone; NFS may report a file's time 60 s late
_OPEN_FLAGS_BYTE = 11  # in the superblock
_DAMAGE = (OSError, LookupError, ValueError, TypeError, AttributeError, RuntimeError)


def _datasets(run: Run) -> dict[str, tuple[tuple[int, ...], str, str]]:
    """The shape of a row, the type and the description. `group_count` is written last, and so commits a cycle."""
    return {
        "links": ((len(run.links), run.subcarriers), "c8", "(row, link, subcarrier): gain over the noise"),
        "start": ((run.slots,), "c16", "(row, slot): the reflection that the solver started from, or NaN"),
        "groups": ((run.elements,), "i2", "(estimate, element): its group, from 0; -1 for a dead element"),
        "seed": ((), "u8", "(estimate): the solver's seed"),
        "cycle": ((), "i8", "(estimate): its cycle in cycles.jsonl"),
        "first_row": ((), "i8", "(estimate): its first row, from 0; a row per group, then the direct path"),
        "group_count": ((), "i4", "(estimate): the number of groups"),
    }


class EstimateWriter:
    def __init__(self, path: Path, header: Header) -> None:
        # No lock is needed, since the folder is claimed, and a network share may have none to give.
        self._file = h5py.File(path, "x", libver=("v110", "v110"), rdcc_nbytes=4 * CHUNK_BYTES, locking=False)
        self._file.attrs.update(format=layout.FORMAT, version=header.version)
        self._datasets = {}
        for name, (row, kind, description) in _datasets(header.run).items():
            rows = min(256, max(1, CHUNK_BYTES // np.empty(row, kind).nbytes))
            dataset = self._file.create_dataset(name, (0, *row), kind, maxshape=(None, *row), chunks=(rows, *row))
            dataset.attrs["description"] = description
            self._datasets[name] = dataset
        self._file.swmr_mode = True

    def append(self, cycles: Sequence[Entry]) -> None:
        columns: dict[str, list[Any]] = {name: [] for name in self._datasets}
        stored_rows = len(self._datasets["links"])
        for cycle in cycles:
            if given := cycle.solver_input:
                count = given.links.shape[2] - 1
                start = np.full((count + 1, self._datasets["start"].shape[1]), np.nan, complex)
                if given.start is not None:
                    start[:-1] = given.start.T
                columns["first_row"].append(stored_rows + len(columns["links"]))
                columns["links"].extend(given.links.transpose(2, 0, 1))
                columns["start"].extend(start)
                columns["groups"].append(given.groups)
                columns["seed"].append(given.seed)
                columns["cycle"].append(cycle.line["cycle"])
                columns["group_count"].append(count)
        for name, dataset in self._datasets.items():
            if rows := columns[name]:
                dataset.resize(len(dataset) + len(rows), axis=0)
                dataset[-len(rows) :] = np.array(rows, dataset.dtype)
                dataset.flush()

    def sync(self) -> None:
        os.fsync(self._file.id.get_vfd_handle())

    def close(self) -> None:
        self._file.close()


def _open_to_read(path: Path) -> h5py.File:
    """Shares the file only if its writer has not closed it: a shared file is not checked for its length."""
    with path.open("rb") as file:
        if not any(file.read(_OPEN_FLAGS_BYTE + 1)[_OPEN_FLAGS_BYTE:]):
            return h5py.File(path, "r", locking=False)
    if time.time() - path.stat().st_mtime < QUIET_S and is_on_network(path):
        raise InputError(
            f"{path} is still being written, on a network share, where HDF5 cannot read a growing file safely; "
            "wait for the run to end. `report` and `monitor` work meanwhile"
        )
    # A sharing reader takes a bad checksum for a write in progress, and by default would wait for ever.
    # h5py does not wrap the limit, so it is set in the library that h5py has loaded.
    access = h5py.h5p.create(h5py.h5p.FILE_ACCESS)
    access.set_file_locking(False, True)  # on Windows a reader's lock would make the writer's next flush fail
    with suppress(OSError, AttributeError):
        library = ctypes.CDLL("hdf5.dll" if os.name == "nt" else h5py.h5p.__file__)
        library.H5Pset_metadata_read_attempts(ctypes.c_int64(access.id), ctypes.c_uint(READ_ATTEMPTS))
    return h5py.File(h5py.h5f.open(os.fsencode(path), h5py.h5f.ACC_RDONLY | h5py.h5f.ACC_SWMR_READ, access))


class Estimates:
    """Reads the estimates that were complete when it was opened, one at a time."""

    def __init__(self, path: Path, run: Run) -> None:
        self._path = path
        try:
            self._file = _open_to_read(path)
            self._datasets = {}
            for name, (row, kind, _) in reversed(_datasets(run).items()):  # the commit first, if the run goes on
                dataset = self._datasets[name] = self._file[name]
                fits = dataset.shape[1:] == row and dataset.dtype.kind == np.dtype(kind).kind
                if not fits or dataset.external or dataset.is_virtual:
                    raise ValueError(f"{name} does not fit {layout.HEADER}")
            if self._datasets["group_count"].nbytes > path.stat().st_size:
                raise ValueError("it is shorter than it declares")
            self._counts = np.trim_zeros(self._datasets["group_count"][:], "b")
            self._first_rows = self._datasets["first_row"][: len(self._counts)]
            self.cycles: np.ndarray = self._datasets["cycle"][: len(self._counts)]
            if len(self._counts) and not 0 < self._counts.min() <= self._counts.max() <= run.elements:
                raise ValueError("group_count is out of range")
        except InputError:
            raise
        except _DAMAGE as error:
            raise self._damaged(error) from None

    def at(self, index: int) -> SolverInput:
        try:
            first, count = int(self._first_rows[index]), int(self._counts[index])
            links = self._datasets["links"][first : first + count + 1]
            start = self._datasets["start"][first : first + count].T
            groups = self._datasets["groups"][index].astype(int)
            if len(links) != count + 1 or groups.min() < -1 or groups.max() >= count or not links.any():
                raise ValueError(f"the estimate of cycle {self.cycles[index]} is incomplete")
            seed = int(self._datasets["seed"][index])
        except _DAMAGE as error:
            raise self._damaged(error) from None
        return SolverInput(
            np.ascontiguousarray(links.transpose(1, 2, 0), complex),
            groups,
            None if np.isnan(start).any() else start.copy(),
            seed,
        )

    def of_cycle(self, cycle: int) -> SolverInput | None:
        index = int(np.searchsorted(self.cycles, cycle))
        return self.at(index) if index < len(self.cycles) and self.cycles[index] == cycle else None

    def _damaged(self, error: Exception) -> InputError:
        cause = f"damaged or cut short ({error})" if self._path.exists() else "missing"
        return InputError(f"{self._path} is {cause}; copy the whole record again. `report` works without it")


class RecordedChannels(Sequence[Channels]):
    """Each estimate as `Channels` over all the elements, read when it is asked for.

    A group's gain is shared equally among its elements, and a dead element has none.
    """

    def __init__(self, estimates: Estimates, run: Run) -> None:
        if len(run.receivers) > 1:
            raise InputError(
                f"the run {run.name} is a broadcast, and channels are those of a relay or of one link; `replay` solves "
                f"it again, and its {layout.CHANNELS} holds each receiver's gains"
            )
        self._estimates, self._spacing_hz = estimates, run.subcarrier_spacing_hz

    def __len__(self) -> int:
        return len(self._estimates.cycles)

    @overload
    def __getitem__(self, index: int) -> Channels: ...
    @overload
    def __getitem__(self, index: slice) -> list[Channels]: ...
    def __getitem__(self, index: int | slice) -> Channels | list[Channels]:
        chosen = range(len(self))[index]
        if isinstance(chosen, range):
            return [self[one] for one in chosen]
        given = self._estimates.at(chosen)
        return Channels.from_links(share(given.links, given.groups), self._spacing_hz)
