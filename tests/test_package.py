import doctest
import importlib
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest
from threadpoolctl import threadpool_info

import pymc_reweight as pmr

ROOT = Path(__file__).parents[1]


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


def test_docstring_examples():
    modules = pkgutil.walk_packages(pmr.__path__, "pymc_reweight.")
    outcomes = [doctest.testmod(importlib.import_module(module.name)) for module in modules]
    assert sum(outcome.failed for outcome in outcomes) == 0 < sum(o.attempted for o in outcomes)


@pytest.mark.parametrize("page", ["README.md", "docs/quickstart.md"])
def test_the_manual_s_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.S)), names)
    assert pmr.diagnose(names["new"]).reliable


def test_blas_threads_can_be_limited():
    """Older releases of threadpoolctl do not find the BLAS in NumPy's wheels."""
    assert any(pool["user_api"] == "blas" for pool in threadpool_info())
