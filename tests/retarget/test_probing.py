"""The search goes far from the posterior, where numbers underflow and users' code raises."""

import numpy as np
import pymc as pm
import pytest

import pymc_reweight as pmr
from pymc_reweight.adapters.registry import adapter_for, alternative_for
from pymc_reweight.retarget.beyond.scans import scan_new_model
from pymc_reweight.retarget.other_variables import change_to
from pymc_reweight.retarget.priors import checked_fit
from pymc_reweight.retarget.problem import Problem
from tests.helpers import assert_moments, posterior
from tests.retarget.counting import CountedLikelihood

QUIET = {"progressbar": False, "random_seed": 0}


class Solver(CountedLikelihood):
    def __init__(self, limit):
        self.limit = limit

    def perform(self, node, inputs, outputs):
        if abs(inputs[0]) > self.limit:
            raise RuntimeError("no solution")
        super().perform(node, inputs, outputs)


def solved_within(limit, rng):
    with pm.Model() as model:
        pm.Potential("y", Solver(limit)(pm.Normal("x", 0, 2)))
    return model, posterior(x=rng.normal(0.8, np.sqrt(0.8), 4000))


def test_an_error_that_only_the_search_meets_is_listed(rng):
    model, fit = solved_within(20, rng)
    result = pmr.change_prior(fit, {"x": pm.Normal.dist(0, 10)}, model=model, **QUIET)
    verdict = pmr.diagnose(result)
    assert verdict.reliable
    assert any("RuntimeError: no solution" in text for text in verdict.unchecked)
    assert_moments(result, "x", 1 / 1.01, np.sqrt(1 / 1.01))


def test_an_error_within_the_new_posterior_is_raised(rng):
    model, fit = solved_within(6, rng)
    with pytest.raises(RuntimeError, match="no solution"):
        pmr.change_prior(fit, {"x": pm.Normal.dist(7, 0.5)}, model=model, **QUIET)


def test_weights_that_round_to_zero_do_not_narrow_the_search(rng):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", 0, 100), observed=30.0)
    adapter = adapter_for(model)
    fit = checked_fit(posterior(x=rng.normal(30, 1, 4000)), adapter, "posterior")
    problem = Problem(
        change_to(fit, alternative_for(adapter, {"x": pm.Normal.dist(0, 1e-3)})), 10**6
    )
    assert np.count_nonzero(problem.weights) == 1
    (line,) = scan_new_model(problem, problem.old_cloud).lines
    np.testing.assert_allclose(line.table.ppf(np.array([0.16, 0.84])), [-1e-3, 1e-3], atol=1e-4)
