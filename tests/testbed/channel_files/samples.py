"""Channel files as NumPy and MATLAB write them."""

import h5py
import numpy as np
import pytest
from scipy.io import savemat


class Trap:
    def __reduce__(self):
        return pytest.fail, ("the file was unpickled",)


def gains(draws=3, subcarriers=4, elements=6, seed=0):
    """(K, N) and (K, N, M) arrays."""
    rng = np.random.default_rng(seed)
    shapes = {name: (draws, subcarriers, elements)[: 2 + name.startswith("h")] for name in NAMES}
    return {name: rng.normal(size=shape) + 1j * rng.normal(size=shape) for name, shape in shapes.items()}


def cells(items):
    array = np.empty(len(items), object)
    for index, item in enumerate(items):
        array[index] = item
    return array


def struct_array(variables):
    return np.array(list(zip(*variables.values(), strict=True)), [(name, object) for name in variables])


def save_npz(path, variables):
    with path.open("wb") as file:
        np.savez(file, **variables)


def save_v5(path, variables):
    savemat(path, variables, appendmat=False)


def save_v7(path, variables):
    savemat(path, variables, appendmat=False, do_compression=True)


def save_v73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        _fill(file, variables)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def _fill(group, variables):
    for name, value in variables.items():
        if isinstance(value, dict):
            _fill(group.create_group(name), value)
            continue
        if isinstance(value, np.ndarray) and value.dtype.names:
            _fill(group.create_group(name), {field: value[field] for field in value.dtype.names})
            continue
        if isinstance(value, np.ndarray) and value.dtype == object:
            store = group.file.require_group("#refs#")
            cells = {f"{group.name}.{name}.{index}".replace("/", "."): cell for index, cell in enumerate(value)}
            _fill(store, cells)
            group.create_dataset(name, data=[[store[cell].ref] for cell in cells], dtype=h5py.ref_dtype)
            continue
        if isinstance(value, str):
            array, kind = np.array([[ord(letter)] for letter in value], "u2"), "char"
        else:
            array = np.atleast_2d(value).T
            kind = "single" if array.real.dtype == "f4" else "double"
        if array.dtype.kind == "c":
            array = np.ascontiguousarray(array).view([("real", array.real.dtype), ("imag", array.real.dtype)])
        group.create_dataset(name, data=array).attrs["MATLAB_class"] = np.bytes_(kind)


NAMES = ("g_sr", "h_sir", "g_rd", "h_rid", "h_sid")
SAVERS = [save_npz, save_v5, save_v7, save_v73]
