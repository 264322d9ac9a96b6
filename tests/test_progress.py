from types import SimpleNamespace

import pytest

from hbsae.progress import Progress, tracked


@pytest.fixture
def clock(monkeypatch):
    now = SimpleNamespace(seconds=0.0)
    monkeypatch.setattr("hbsae.progress.time", SimpleNamespace(monotonic=lambda: now.seconds))
    return now


def work(clock, steps, each, show=True):
    for _ in tracked(range(steps), steps, "Working", show):
        clock.seconds += each


def test_a_log_gets_a_few_plain_lines_with_the_time_left(clock, capsys):
    work(clock, 600, 1)
    out, err = capsys.readouterr()
    assert not out
    assert err.splitlines()[0] == "Working: 2% done, about 10 min left"
    assert 5 < len(err.splitlines()) < 15


def test_short_or_silenced_work_writes_nothing(clock, capsys):
    work(clock, 100, 0.1)
    work(clock, 600, 1, show=False)
    assert not capsys.readouterr().err


def test_the_time_left_ends_at_a_deadline(clock, capsys):
    with Progress("Working", 1000, True, deadline=60) as progress:
        clock.seconds = 20
        progress.advance()
    assert capsys.readouterr().err == "Working: 33% done, about 40 s left\n"


def test_a_terminal_gets_a_bar(clock, capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    work(clock, 4, 2)
    err = capsys.readouterr().err
    assert "about 2 s left" in err
    assert "done," not in err
