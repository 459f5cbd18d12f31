import io
import threading

import pytest

from rrff_fenicsx.parallel import progress
from rrff_fenicsx.parallel.progress import showing_steps, step


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.used = threading.Event()

    def isatty(self):
        return True

    def write(self, text):
        if "Fitting" in text:
            self.used.set()
        return super().write(text)


@pytest.mark.parametrize("long", [False, True])
def test_only_long_work_is_shown_on_a_terminal(monkeypatch, long):
    monkeypatch.setattr("sys.stderr", terminal := Terminal())
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(progress, "SECONDS_BEFORE_SPINNER", 0 if long else 1000)
    with showing_steps("Fitting", None):
        assert not long or terminal.used.wait(60)
        step("part [bold]")
    assert ("Fitting: part [bold]" in terminal.getvalue()) if long else not terminal.getvalue()


@pytest.mark.parallel
def test_a_pipe_gets_lines_from_the_first_of_several_ranks(comm, monkeypatch, capsys):
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LINES", -1)
    with showing_steps("Fitting", comm):
        step("tuning")
    step("later")
    lines = [line.split(": ")[1] for line in capsys.readouterr().err.splitlines()]
    assert lines == ["tuning"] * (comm.size > 1 and comm.rank == 0)
