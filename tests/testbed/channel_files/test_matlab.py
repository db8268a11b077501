"""The .mat readers against scipy, on the files that scipy ships: most were written by MATLAB itself."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io

from testbed.channel_files.mat5 import open_mat5
from testbed.channel_files.mat73 import open_mat73

DATA = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason="this scipy was installed without its test files")


def numeric(name, value):
    if isinstance(value, np.ndarray) and value.dtype.kind in "iufc" and value.size:
        yield name, value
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
            found = {name: stored.read() for name, stored in variables.items() if stored.size and not stored.unusable}
        np.testing.assert_equal(found, expected, path.name)
        compared += len(found)
    assert compared >= 30


def test_matlabs_own_version_73():
    with open_mat73(DATA / "testhdf5_7.4_GLNX86.mat") as variables:
        np.testing.assert_allclose(variables["testdouble"].read(), [np.arange(9) * np.pi / 4], strict=True)
