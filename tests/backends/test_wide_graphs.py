"""Models of many variables, whose sums and products pass PyTensor's limit of 32 operands."""

import copy
from functools import reduce

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_reweight as pmr
from pymc_reweight.backends.chooser import BatchedFunction
from pymc_reweight.backends.gradients import slopes_of
from pymc_reweight.backends.pointwise import Interpreted, Unrewritten
from pymc_reweight.transport import Portable
from tests.backends.differential import compare
from tests.helpers import Z, assert_moments, posterior

WIDTH, ONCE = 33, pytest.mark.once
MEANS = {
    "sum": lambda b: pt.add(*b),
    "chain": lambda b: reduce(lambda s, x: s - x if len(x.name) % 2 else s + x * np.arange(3), b),
    "product": lambda b: pt.mul(*b),
    "stack": lambda b: pt.stack(b).reshape((3, -1)).sum(axis=1),
}


@pytest.mark.parametrize("name", ["sum", "chain", pytest.param("product", marks=ONCE), "stack"])
def test_against_pymc(name, rng):
    with pm.Model() as model:
        b = [pm.Flat(f"b{i}") for i in range(WIDTH - 1)] + [pm.Exponential("scale", 1.0)]
        pm.Normal("y", MEANS[name](b), b[-1], observed=rng.normal(size=3))
    found = compare(model, rng)
    assert found.faults == []
    assert min(found.values, found.gradients) >= 4
    assert found.batched
    assert found.gradient_batched


@pytest.mark.parametrize("backend", [Interpreted, Unrewritten])
def test_the_interpreter_with_terms_of_mixed_types(backend, rng):
    x = [pt.bscalar(f"x{i}") for i in range(70)] + [pt.dscalar("last")]
    values = {v.name: rng.integers(50, 100, 3).astype(v.dtype) for v in x}
    columns = np.array(list(values.values()), dtype=float)
    found = backend([pt.add(*x), pt.mul(*x)])(values, 3)
    np.testing.assert_allclose(found, [columns.sum(axis=0), columns.prod(axis=0)])


def test_a_long_sum_of_exponentials_stays_stable():
    x = pt.dscalar("x")
    function = BatchedFunction([pt.log(sum(pt.exp(x - i) for i in range(1, 41)))])
    expected = -2000 + special.logsumexp(-np.arange(1, 41))
    assert function({"x": np.array([-2000.0])})[0] == pytest.approx(expected)


def test_the_gradient_of_a_product_costs_in_proportion_to_its_factors():
    x = [pt.dscalar(f"x{i}") for i in range(100)]
    function = BatchedFunction(slopes_of(reduce(pt.mul, x), x), as_they_are=True)
    values = {v.name: np.array([1 + i / 100]) for i, v in enumerate(x)}
    factors = np.array(list(values.values()))
    np.testing.assert_allclose(function(values), factors.prod() / factors)
    assert function.backend_for(values).elements < 5 * len(x)


def test_a_long_chain_reaches_another_process():
    x = pt.dscalar("x")
    function = BatchedFunction([reduce(pt.add, [x] * 2000)], as_they_are=True)
    portable = Portable(function)
    reply = copy.deepcopy(portable)({"x": np.array([0.5])})
    assert portable.value_of(reply)[0] == 1000


@ONCE
def test_many_free_and_observed_variables(rng):
    y = rng.normal(size=WIDTH)
    with pm.Model() as model:
        for i, value in enumerate(y):
            pm.Normal(f"y{i}", pm.Normal(f"b{i}"), observed=value)
    fit = posterior(**{f"b{i}": rng.normal(x / 2, np.sqrt(0.5), 4000) for i, x in enumerate(y)})
    options = {"model": model, "random_seed": 0, "progressbar": False}
    new = pmr.change_prior(fit, {"b0": pm.Normal.dist(3, 0.5)}, **options)
    assert_moments(new, "b0", (12 + y[0]) / 5, np.sqrt(0.2))
    evidence = pmr.log_evidence(fit, **options)
    assert abs(evidence.value - stats.norm.logpdf(y, 0, np.sqrt(2)).sum()) < Z * evidence.mcse
