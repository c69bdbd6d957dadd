"""The trace's economies change no value, and do save the work that they are there to save."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from pymc_reweight.backends.chooser import BatchedFunction
from pymc_reweight.backends.graphs import total
from pymc_reweight.model.graph import ModelGraph
from pymc_reweight.model.unconstrained import LogDensity

ROWS = 500


def test_a_logistic_likelihood_takes_a_few_passes(rng):
    x, y = rng.normal(size=ROWS), rng.random(ROWS) < 0.5
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=pm.Flat("b") * x, observed=y)
    function, values = ModelGraph(model).log_density(["y"]), {"b": np.array([0.3, -900, np.nan, 2])}
    expected = special.log_expit(np.outer(values["b"], x) * (2 * y - 1)).sum(axis=1)
    np.testing.assert_allclose(function(values)[0], np.nan_to_num(expected, nan=-np.inf))
    assert function.backend_for(values).elements < 5 * ROWS


def test_a_scale_that_fails_its_check_at_one_row(rng):
    x, y = np.append(rng.uniform(0, 1, ROWS - 1), 100), rng.normal(size=ROWS)
    with pm.Model() as model:
        pm.Normal("y", 0, pt.exp(pm.Flat("b") * x), observed=y)
    (found,) = ModelGraph(model).log_density(["y"])({"b": np.array([0.01, -8.0, 0.02])})
    expected = [stats.norm.logpdf(y, 0, np.exp(b * x)).sum() for b in (0.01, 0.02)]
    np.testing.assert_allclose(found, [expected[0], -np.inf, expected[1]])


@pytest.mark.parametrize(
    "formula",
    [
        lambda m, a, x: (a - x).sum(),
        lambda m, a, x: (a / x).sum() + (x / a).sum(),
        lambda m, a, x: (-(3 * x + a) * a).sum(),
        lambda m, a, x: m.where(a > 0, x * x, 2.0).sum(),
        lambda m, a, x: m.where(x > 0, a, 2.0).sum(),
        lambda m, a, x: m.where(x > 0, m.exp(a * x), m.exp(x)).sum(),
        lambda m, a, x: m.where(np.eye(3, 4) > 0, -x, x)[1].sum(),
        lambda m, a, x: (m.exp(x) < 5 + a).all() * 1.0,
        # A result may not overwrite an array that something else still views.
        lambda m, a, x: ((y := x + a).T[0, 0] + m.exp(y).T).sum() + y[1, 1],
    ],
)
def test_formulas_against_numpy(rng, formula):
    a, x = pt.dscalar("a"), pt.tensor("x", shape=(3, 4))
    values = {"a": rng.normal(size=20), "x": rng.normal(size=(20, 3, 4))}
    function = BatchedFunction([formula(pt, a, x)], as_they_are=True)
    expected = [formula(np, *draw) for draw in zip(*values.values())]
    np.testing.assert_allclose(function(values)[0], expected)
    assert function.backend_for(values).name == "numpy"


def test_gradients_alone_are_those_beside_the_values(rng):
    with pm.Model() as model:
        logit = rng.normal(size=(ROWS, 3)) @ pm.Normal("b", 0, pm.HalfNormal("s"), shape=3)
        pm.Bernoulli("y", logit_p=logit, observed=rng.random(ROWS) < 0.5)
    graph, points = ModelGraph(model), rng.normal(size=(10, 4))
    density = LogDensity(graph, [total(map(graph.term, graph.all_terms)), total([graph.term("s")])])
    for _ in range(2):
        np.testing.assert_array_equal(density.gradients(points), density.with_gradients(points)[1])
