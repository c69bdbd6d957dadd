import doctest
import inspect
import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from threadpoolctl import threadpool_info

import pymc_reweight as pmr
from pymc_reweight.reporting import Progress

ROOT = Path(__file__).parents[1]
FUNCTIONS = {
    name: found
    for module in (pmr, pmr.weights)
    for name in module.__all__
    if inspect.isfunction(found := getattr(module, name))
}


def loaded_by(code):
    script = f"import sys, pymc_reweight as pmr; {code}; print(*sys.modules)"
    return set(subprocess.check_output([sys.executable, "-c", script], text=True).split())


def test_import_is_light():
    assert not loaded_by("pmr.weights.l2o") & {"pymc", "pytensor", "matplotlib", "xarray"}


def test_functions_that_need_no_model_do_not_load_pymc():
    assert "pymc" not in loaded_by(
        "pmr.reweight, pmr.match_marginals, pmr.power_scale, pmr.summary"
    )


def test_every_public_name_resolves_and_is_documented():
    assert all(getattr(pmr, name).__doc__ for name in pmr.__all__)


def test_every_public_name_is_in_the_reference():
    reference = (ROOT / "docs" / "api.rst").read_text()
    names = [*pmr.__all__, *pmr.weights.__all__, *pmr.proposals.__all__]
    assert [name for name in names if not re.search(rf"\b{name}\b", reference)] == []


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_public_function_has_an_example_that_runs_by_itself(name, monkeypatch):
    monkeypatch.setattr(Progress, "update", lambda *_: None)
    example = doctest.DocTestParser().get_doctest(FUNCTIONS[name].__doc__, {}, name, None, 0)
    outcome = doctest.DocTestRunner().run(example)
    plt.close("all")
    assert outcome.failed == 0 < outcome.attempted


@pytest.mark.parametrize(
    "page", ["README.md", pytest.param("docs/case.md", marks=pytest.mark.calibration)]
)
def test_a_new_user_s_first_code_runs(page, tmp_path, monkeypatch):
    code = "\n".join(
        re.findall(r"```(?:python|{code-cell})\n(.*?)```", (ROOT / page).read_text(), re.S)
    )
    if "statsmodels" in code:
        pytest.importorskip("statsmodels")
    monkeypatch.chdir(tmp_path)
    exec(code, names := {})
    plt.close("all")
    assert pmr.diagnose(names["new"]).reliable and names["audit"].reliable


def test_blas_threads_can_be_limited():
    """Older releases of threadpoolctl do not find the BLAS in NumPy's wheels."""
    assert any(pool["user_api"] == "blas" for pool in threadpool_info())
