import pytest
import rich
from rich.console import Console

from pymc_reweight import reporting


def test_a_notebook_without_widgets_gets_one_output_that_is_redrawn(monkeypatch):
    pytest.importorskip("IPython")
    from IPython.core.interactiveshell import InteractiveShell
    from IPython.utils.capture import capture_output

    monkeypatch.setattr(rich, "_console", Console(force_jupyter=True))
    monkeypatch.setattr(reporting, "find_spec", lambda _: None)
    InteractiveShell.instance()
    try:
        with capture_output() as shown, reporting.Progress(True, delay=0) as progress:
            for step in range(1000):
                progress.update(step / 1000, "moving <b>")
    finally:
        InteractiveShell.clear_instance()
    assert [output.update for output in shown.outputs].count(False) == 1
    assert len(shown.outputs) < 100
    assert "moving &lt;b&gt;" in shown.outputs[-1].data["text/html"]
