from pathlib import Path

import pytest

from testbed.files.atomic import replace_text


def hold(monkeypatch, refusals):
    """As Windows does while another program has the file open."""
    replace, left = Path.replace, iter(range(refusals))

    def refuse(self, target):
        if next(left, None) is not None:
            raise PermissionError(13, "Access is denied")
        return replace(self, target)

    monkeypatch.setattr(Path, "replace", refuse)


def test_a_file_held_for_a_moment_is_replaced(tmp_path, monkeypatch):
    hold(monkeypatch, 2)
    replace_text(tmp_path / "a", "new", patience_s=60)
    assert (tmp_path / "a").read_text() == "new"


def test_a_file_held_for_good_is_left_as_it_was(tmp_path, monkeypatch):
    (tmp_path / "a").write_text("old")
    hold(monkeypatch, 10**6)
    with pytest.raises(PermissionError):
        replace_text(tmp_path / "a", "new", patience_s=0.1)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
