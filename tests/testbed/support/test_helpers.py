import pytest

from testbed.support import progress
from testbed.support.retries import retried


def failing(*errors):
    left = list(errors)

    def call():
        if left:
            raise left.pop(0)
        return "done"

    return call


def test_a_call_is_tried_until_it_passes_and_the_last_error_is_raised():
    errors = OSError("first"), OSError("second")
    assert retried(failing(*errors), OSError, attempts=3) == "done"
    with pytest.raises(OSError, match="second"):
        retried(failing(*errors), OSError, attempts=2)
    with pytest.raises(OSError, match="first"):
        retried(failing(*errors), OSError, patience_s=0)


@pytest.mark.parametrize("error", [KeyboardInterrupt, GeneratorExit, ValueError])
def test_no_other_error_is_tried_again(error):
    with pytest.raises(error):
        retried(failing(error()), OSError)


def test_a_log_gets_few_lines_with_the_time_left(monkeypatch, capsys):
    with progress.Progress("patterns") as show:
        for done in range(25):
            monkeypatch.setattr(progress.time, "monotonic", lambda done=done: float(done))
            show(done, 4000)
    assert capsys.readouterr().err.splitlines() == [
        "1 of 4,000 patterns, 1:06:39 left",
        "12 of 4,000 patterns, 1:06:28 left",
        "23 of 4,000 patterns, 1:06:17 left",
    ]
