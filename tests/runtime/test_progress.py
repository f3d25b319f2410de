import sys
from types import SimpleNamespace

from cmm.runtime import progress
from cmm.runtime.progress import Progress


def test_a_library_call_off_a_terminal_is_silent(monkeypatch, capsys):
    monkeypatch.setattr(progress, "DELAY", -1)
    with Progress("working", 2) as advance:
        advance(1)
    assert capsys.readouterr() == ("", "")


def test_a_notebook_gets_one_bar_that_is_cleared_at_the_end(monkeypatch):
    shown = []
    output = SimpleNamespace(update=lambda bundle, raw: shown.append(bundle["text/html"]))
    kernel = SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=None))
    monkeypatch.setitem(sys.modules, "IPython", kernel)
    monkeypatch.setitem(
        sys.modules, "IPython.display", SimpleNamespace(display=lambda *_, **__: output)
    )
    monkeypatch.setattr(progress, "DELAY", -1)
    with Progress("a < b", 4) as advance, Progress("inner", 2) as inner:
        inner(1)
        advance(1)
    assert shown[0].startswith('a &lt; b <progress value="0.250">')
    assert shown[1:] == [""]
