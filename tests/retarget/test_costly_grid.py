"""A grid of priors on a costly likelihood shares its work, and loses no truth by that."""

import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_reweight as pmr
from pymc_reweight.reporting import Progress
from pymc_reweight.retarget import surrogate
from tests.helpers import Z
from tests.retarget.counting import counted_model
from tests.retarget.test_costly import QUIET, evaluations, plain_regression

pytestmark = pytest.mark.once

MEANS = np.linspace(4.5, 6, 8)
GRID = {mean: {"x": pm.Normal.dist(mean, 0.5)} for mean in MEANS}


def test_neighbouring_priors_share_their_evaluations(rng):
    model, fit, likelihood = counted_model(rng)
    alone = evaluations(pmr.change_prior(fit, GRID[6], model=model, **QUIET))
    likelihood.calls = 0
    table = pmr.sensitivity(fit, GRID, model=model, **QUIET)
    # The old evidence takes 1,500.
    assert likelihood.calls - 1500 < len(GRID) * alone / 2
    assert set(table["method"]) == {"importance"}
    np.testing.assert_array_less(abs(table["mean"] - (1 + 4 * MEANS) / 5), Z * table["mcse_mean"])
    np.testing.assert_array_less(abs(table["sd"] - np.sqrt(0.2)), Z * table["mcse_sd"])
    exact = stats.norm.logpdf(1, MEANS, np.sqrt(1.25)) - stats.norm.logpdf(1, 0, np.sqrt(5))
    np.testing.assert_allclose(table["log_bayes_factor"], exact, atol=Z / np.sqrt(1000))


def test_shared_work_does_not_depend_on_the_executor(rng):
    model, fit, _ = counted_model(rng)
    with ThreadPoolExecutor(2) as pool:
        found = pmr.sensitivity(fit, GRID, model=model, executor=pool, **QUIET)
    pd.testing.assert_frame_equal(found, pmr.sensitivity(fit, GRID, model=model, **QUIET))


def test_one_stand_in_serves_a_grid(rng, monkeypatch):
    model, fit, priors, (mean, _) = plain_regression(rng, 20, 600)
    cuts, cut = [], surrogate.cut_where_data_enter
    monkeypatch.setattr(surrogate, "cut_where_data_enter", lambda *a: cuts.append(1) or cut(*a))
    grid = {"other": {"beta": pm.Normal.dist(0, 0.1)}, "known": priors}
    table = pmr.sensitivity(fit, grid, model=model, min_ess=500, **QUIET)
    assert (set(table["method"]), len(cuts)) == ({"stand_in"}, 1)
    known = table.loc["known"]
    np.testing.assert_array_less(abs(known["mean"] - mean), Z * known["mcse_mean"])


def test_workers_do_not_repeat_the_old_evidence(rng):
    model, fit, likelihood = counted_model(rng)
    pmr.sensitivity(fit, GRID, model=model, **QUIET)
    alone, likelihood.calls = likelihood.calls, 0
    with ThreadPoolExecutor(4) as pool:
        pmr.sensitivity(fit, GRID, model=model, executor=pool, **QUIET)
    # Each thread may check a trace for itself, but the old evidence takes 1,500.
    assert likelihood.calls < alone + 1000


def test_an_error_names_its_label(rng):
    model, fit, _ = counted_model(rng)
    grid = {"far": {"x": pm.Uniform.dist(20, 21)}}
    with pytest.raises(ValueError, match="Under label 'far': All weights are zero"):
        pmr.sensitivity(fit, grid, model=model, method="ratio", **QUIET)


def test_the_bar_of_a_job_fills_its_part_of_the_whole(capsys):
    with Progress(True, delay=0) as whole:
        job = whole.parts(4, 0.2, 1.0, "label {}")[2]
        job.counting = lambda: 1234
        job.update(0.5, "moving")
        assert whole._bar.tasks[0].completed == pytest.approx(0.7)
    assert re.search("label 3 of 4: moving.*1,234", capsys.readouterr().out)
