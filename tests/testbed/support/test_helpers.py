from testbed.support import progress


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
