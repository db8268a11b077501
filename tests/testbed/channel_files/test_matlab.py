"""The .mat readers against scipy, on the files that scipy ships: most were written by MATLAB itself."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io

from controller import InputError
from testbed.channel_files.mat5 import open_mat5
from testbed.channel_files.mat73 import open_mat73

DATA = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason="this scipy was installed without its test files")


def numeric(name, value):
    if isinstance(value, np.ndarray) and value.dtype.kind in "iufc" and value.size:
        yield name, value
    elif type(value) is np.ndarray and value.dtype == object and value.size == 1:
        yield from numeric(name, value.item())
    elif type(value) is np.ndarray and value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from numeric(f"{name}.{field}", value[field].item())


def test_every_numeric_variable_reads_as_scipy_reads_it():
    paths = [path for path in DATA.glob("test*_[567].*.mat") if "hdf5" not in path.name]
    compared = 0
    for path in [*paths, DATA / "big_endian.mat", DATA / "some_functions.mat", DATA / "parabola.mat"]:
        loaded = {name: value for name, value in scipy.io.loadmat(path).items() if not name.startswith("__")}
        expected = dict(pair for item in loaded.items() for pair in numeric(*item))
        with open_mat5(path) as variables:
            plain = {name: stored for name, stored in variables.items() if not (stored.unusable or stored.gathered)}
            found = {name: stored.read() for name, stored in plain.items() if stored.size}
        np.testing.assert_equal(found, expected, path.name)
        compared += len(found)
    assert compared >= 30


def test_matlabs_own_struct_array():
    with open_mat5(DATA / "teststructarr_7.4_GLNX86.mat") as variables:
        assert variables["teststructarr.two"].shape == (2, 1, 1)
        with pytest.raises(InputError, match=r"element 2 of .*two is text"):
            variables["teststructarr.two"].read()


def test_matlabs_own_version_73():
    with open_mat73(DATA / "testhdf5_7.4_GLNX86.mat") as variables:
        np.testing.assert_allclose(variables["testdouble"].read(), [np.arange(9) * np.pi / 4], strict=True)
