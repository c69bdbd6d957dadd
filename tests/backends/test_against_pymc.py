"""A quick part of `benchmarks/differential.py`, and the cases that once went wrong."""

from itertools import product
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from scipy import sparse, special, stats

from pymc_reweight.backends import batch_rules
from pymc_reweight.backends.chooser import BatchedFunction
from pymc_reweight.model.graph import PLAIN_FAMILIES, ModelGraph, total
from pymc_reweight.model.unconstrained import LogDensity
from tests.backends import families, random_graphs
from tests.backends.differential import compare

# The rest take PyMC several seconds each to differentiate.
QUICK = ["Bernoulli", "Beta", "CAR", "Categorical", "Censored", "Dirichlet", "Gamma", "MvNormal"]
QUICK += ["LKJCholeskyCov", "NormalMixture", "OrderedLogistic", "StudentT", "ZeroInflatedPoisson"]
QUICK += ["TruncatedNormal"]


def test_the_table_holds_every_distribution():
    assert set(pm.distributions.__all__) - families.LEFT_OUT == set(families.NAMES)


@pytest.mark.parametrize("role", ["prior", "likelihood"])
@pytest.mark.parametrize("name", QUICK)
def test_distributions(name, role):
    found = families.compare_with_pymc(name, role, (2,))
    assert found.faults == []
    assert min(found.values, found.gradients) >= 4
    assert (found.batched and found.gradient_batched) == families.needs_no_loop(name)


@pytest.mark.parametrize("seed", range(25))
def test_random_graphs(seed):
    graph = random_graphs.build(seed)
    found = compare(graph.model, np.random.default_rng(seed))
    assert found.faults == []
    assert found.values > 0
    assert (found.batched and found.gradient_batched) or not graph.needs_no_loop


def term(model, name, **values):
    return ModelGraph(model).log_density([name])({k: np.array(x) for k, x in values.items()})[0]


@pytest.mark.parametrize("name", sorted(PLAIN_FAMILIES))
def test_the_priors_that_skip_the_rewrites_need_none(name):
    family = {"InvGammaRV": "InverseGamma"}.get(name, name.removesuffix("RV"))
    with pm.Model() as model:
        parent = pm.Flat("parent")
        arguments = families.UNIVARIATE[family](SimpleNamespace(loc=parent, pos=parent))
        fixed = {key: x if x is parent else i + 2.0 for i, (key, x) in enumerate(arguments.items())}
        getattr(pm, family)("x", **fixed)
    graph = ModelGraph(model)
    edges = [-1e100, -2, 0, 1e-100, 1e-17, 0.5, 1 - 1e-16, 1, 2, 2.5, 1e17, 1e100]
    parents, x = np.array(list(product([-1, 1e-30, 0.5, 1, 1e8], edges))).T
    assert graph.stable_output("x") is graph.term("x")
    values = {"parent": parents, "x": x}
    pair = graph.function("x")(values)[0], BatchedFunction([graph.term("x")])(values)[0]
    np.testing.assert_allclose(*np.nan_to_num(pair, nan=-np.inf, neginf=-np.inf), 1e-7)


def test_a_bernoulli_far_from_its_outcome():
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=pm.Normal("b"), observed=0)
    logits = np.array([0.0, 30.0, 40.0, 800.0])
    np.testing.assert_allclose(term(model, "y", b=logits), -np.logaddexp(0, logits), rtol=1e-12)


def test_a_mixture_in_its_far_tail():
    with pm.Model() as model:
        pm.NormalMixture("b", w=[0.5, 0.5], mu=[0, 0.1], sigma=0.02)
    expected = special.logsumexp(stats.norm.logpdf(1.0, [0, 0.1], 0.02), b=0.5)
    assert term(model, "b", b=[1.0])[0] == pytest.approx(expected)


def test_the_inner_graph_of_a_scan_is_stabilised_too():
    with pm.Model() as model:
        steps = pytensor.scan(
            lambda last, b: pt.log(pt.exp(pt.stack([last, last + b])).sum()),
            outputs_info=[np.float64(-2000)],
            non_sequences=[pm.Normal("b")],
            n_steps=3,
            return_updates=False,
        )
        pm.Potential("forward", steps[-1])
    b = np.array([-1.0, 0.5])
    np.testing.assert_allclose(term(model, "forward", b=b), -2000 + 3 * np.logaddexp(0, b))


def test_the_edge_of_a_transform():
    with pm.Model() as model:
        pm.Beta("p", 0.5, 0.25)
    graph, u = ModelGraph(model), np.array([-60.0, 0.0, 40.0, 300.0])
    expected = -0.5 * np.logaddexp(0, -u) - 0.25 * np.logaddexp(0, u) - special.betaln(0.5, 0.25)
    found = LogDensity(graph, [total([graph.term("p")])])(u[:, None])
    np.testing.assert_allclose(found[:, 0], expected, rtol=1e-6)


def test_a_model_that_does_not_check_bounds():
    with pm.Model(check_bounds=False) as model:
        pm.Categorical("y", pm.Flat("p", shape=2), observed=1)
    assert term(model, "y", p=[[0.5, 2.0]])[0] == pytest.approx(np.log(2.0))


def test_two_booleans_add_to_two():
    x = pt.dscalar("x")
    (found,) = BatchedFunction([pt.add(x, x > -1, x > -2)])({"x": np.array([0.5, -1.5])})
    np.testing.assert_array_equal(found, [2.5, -0.5])


@pytest.mark.parametrize("as_they_are", [False, True])
def test_a_length_that_depends_on_a_parameter(rng, as_they_are):
    data, t, cuts = np.linspace(-2, 2, 41), pt.dscalar("t"), rng.normal(size=50)
    function = BatchedFunction([pt.as_tensor(data)[data > t].size], as_they_are=as_they_are)
    np.testing.assert_array_equal(function({"t": cuts})[0], (data > cuts[:, None]).sum(axis=1))


def test_a_failed_assertion_spoils_its_own_draw_whatever_its_type():
    x = pt.dscalar("x")
    count = pytensor.raise_op.Assert("positive")(x.astype("int64"), x > 0)
    (found,) = BatchedFunction([pt.switch(count > 1, 1.0, x)])({"x": np.array([2.5, -1.0, 0.5])})
    np.testing.assert_array_equal(found, [1.0, np.nan, 0.5])


def test_a_sparse_matrix_that_depends_on_a_parameter():
    a = pt.dscalar("a")
    matrix = pytensor.sparse.as_sparse_variable(sparse.csr_matrix(np.diag([1.0, 2.0]))) * a
    (found,) = BatchedFunction([pytensor.sparse.dot(matrix, pt.ones(2))])({"a": np.arange(3.0)})
    np.testing.assert_allclose(found, [[0, 0], [1, 2], [2, 4]])


@pytest.mark.parametrize("mode", ["full", "valid"])
def test_a_convolution_needs_no_loop(rng, mode):
    x, y = pt.tensor("x", shape=(2, 7)), pt.tensor("y", shape=(3,))
    values = {"x": rng.normal(size=(5, 2, 7)), "y": rng.normal(size=(5, 3))}
    function = BatchedFunction([pt.signal.convolve1d(x, y, mode=mode)])
    expected = [[np.convolve(row, b, mode) for row in a] for a, b in zip(*values.values())]
    np.testing.assert_allclose(function(values)[0], expected)
    assert not function.backend_for(values).is_slow


def test_a_rule_that_mixes_up_draws_is_found_out(rng, monkeypatch):
    """It passes its own check, which sees one draw twice."""
    monkeypatch.setitem(batch_rules._RULES, "CumOp", lambda *_: lambda x: x.cumsum(0)[:, ::-1])
    x, values = pt.dvector("x"), {"x": rng.normal(size=(20, 3))}
    function = BatchedFunction([x.cumsum(axis=0)])
    np.testing.assert_allclose(function(values)[0], values["x"].cumsum(axis=1))
    assert function.backend_for(values).name == "loop"


def test_one_valid_draw_among_many_outside_the_domain():
    x = pt.dscalar("x")
    function = BatchedFunction([pt.as_tensor([5.0, 7.0])[x.astype("int64")]])
    (found,) = function({"x": np.where(np.arange(100) == 50, 1.0, 9.0)})
    np.testing.assert_array_equal(found, np.where(np.arange(100) == 50, 7.0, np.nan))
