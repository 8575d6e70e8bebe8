import io
import sys

import pytest

from monitor.cli import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "patience_s", "shown"), [(Terminal, 0, True), (Terminal, 1e6, False), (io.StringIO, 0, False)]
)
def test_the_bar_shows_for_long_work_on_a_terminal_and_leaves_the_results_alone(
    stream, patience_s, shown, capsys, monkeypatch
):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(progress, "PATIENCE_S", patience_s)
    monkeypatch.setattr(progress, "REDRAW_S", 0)
    with progress.Bar(4) as bar:
        for item in bar.track("abcd"):
            if item == "b":
                bar.clear()
            print(item, end="")
    drawn = sys.stderr.getvalue()
    assert ("75%" in drawn) if shown else not drawn
    assert capsys.readouterr().out == "abcd"
