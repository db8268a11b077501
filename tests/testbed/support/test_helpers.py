import pytest

from testbed.support import progress
from testbed.support.retries import attempts


def fail(errors, count):
    recovered = []
    for attempt in attempts(count, OSError, recovered.append):
        with attempt:
            if errors:
                raise errors.pop(0)
    return recovered


def test_a_block_is_tried_until_it_passes_and_the_last_error_is_raised():
    first, second = OSError("first"), OSError("second")
    assert fail([first, second], 3) == [first, second]
    with pytest.raises(OSError, match="second"):
        fail([first, second], 2)


@pytest.mark.parametrize("error", [KeyboardInterrupt, GeneratorExit, ValueError])
def test_no_other_error_is_tried_again(error):
    with pytest.raises(error):
        fail([error()], 3)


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
