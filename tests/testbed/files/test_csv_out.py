import csv

import numpy as np
import pytest

from testbed.files.csv_out import write_csv


def test_text_stays_text_and_numbers_stay_numbers(tmp_path):
    path = tmp_path / "out.csv"
    write_csv(path, [{"a": "=1+1", "b": np.float64(-0.1)}, {"a": 'é,"\n', "b": None, "@c": " -x"}])
    with path.open(encoding="utf-8", newline="") as file:
        assert list(csv.reader(file)) == [["a", "b", "'@c"], ["'=1+1", "-0.1", ""], ['é,"\n', "", "' -x"]]


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    def rows():
        yield {"a": 1}
        raise KeyboardInterrupt

    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write_csv(path, rows(), ["a"])
    assert [(each, each.read_text()) for each in tmp_path.iterdir()] == [(path, "old")]
