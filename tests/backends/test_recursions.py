"""Recursions, branches and indices that vary, against plain loops in NumPy."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from pytensor.graph.traversal import toposort
from pytensor.ifelse import ifelse
from pytensor.scan.utils import until
from scipy import sparse, special, stats

from pymc_reweight.backends.chooser import BatchedFunction
from pymc_reweight.backends.graphs import total
from pymc_reweight.model.graph import ModelGraph
from pymc_reweight.model.unconstrained import LogDensity


def scan(*args, **options):
    return pytensor.scan(*args, return_updates=False, **options)


def without_a_loop(outputs, **values):
    function = BatchedFunction(outputs)
    found = function(values)
    backend = function.backend_for(values)
    assert (backend.name, backend.loop_seconds) == ("numpy", 0)
    return found


def slopes_of(function, x, step=1e-6):
    shifts = step * np.eye(x.shape[1])
    return np.transpose([(function(x + h) - function(x - h)) / (2 * step) for h in shifts])


def test_a_recursion_with_two_taps_and_its_gradient(rng):
    shocks, a = rng.normal(size=30), pt.tensor("a", shape=(3,))
    path = scan(
        lambda shock, older, old, a: a[0] * pt.tanh(older) + a[1] * old + shock,
        sequences=[pt.as_tensor(shocks)],
        outputs_info=[{"initial": a[1:], "taps": [-2, -1]}],
        non_sequences=[a],
    )

    def by_hand(a):
        states = [a[:, 1], a[:, 2]]
        for shock in shocks:
            states.append(a[:, 0] * np.tanh(states[-2]) + a[:, 1] * states[-1] + shock)
        return np.square(states[2:]).sum(axis=0)

    x, cost = rng.uniform(-0.8, 0.8, (40, 3)), pt.square(path).sum()
    value, gradient = without_a_loop([cost, pytensor.grad(cost, a)], a=x)
    np.testing.assert_allclose(value, by_hand(x))
    np.testing.assert_allclose(gradient, slopes_of(by_hand, x), rtol=1e-5, atol=1e-5)


def test_the_forward_algorithm_stays_stable_without_a_loop(rng):
    y, mu = rng.normal(size=25) * 30, pt.tensor("mu", shape=(2,))
    moves = np.log([[0.9, 0.1], [0.3, 0.7]])
    forward = scan(
        lambda y, last, mu: pt.log(pt.exp(last[:, None] + moves).sum(axis=0)) - (y - mu) ** 2,
        [pt.as_tensor(y)],
        [np.zeros(2)],
        [mu],
    )
    x, expected = rng.normal(size=(9, 2)), np.zeros((9, 2))
    for value in y:
        expected = special.logsumexp(expected[:, :, None] + moves, axis=1) - (value - x) ** 2
    np.testing.assert_allclose(without_a_loop([forward[-1]], mu=x)[0], expected)


def test_a_recursion_within_a_recursion(rng):
    r = pt.dscalar("r")

    def three_steps(x, r):
        return scan(lambda x, r: r * x * (1 - x), None, [x], [r], n_steps=3)[-1]

    path = scan(three_steps, None, [np.float64(0.2)], [r], n_steps=4)
    rates, expected = rng.uniform(1, 3, 7), 0.2
    for _ in range(12):
        expected = rates * expected * (1 - expected)
    np.testing.assert_allclose(without_a_loop([path[-1]], r=rates)[0], expected)


def test_a_step_that_fails_spoils_its_own_draw():
    a, table = pt.dscalar("a"), pt.as_tensor(np.arange(6.0))
    path = scan(
        lambda x, a: x + a + 1e-9 * table[x.astype(int)], None, [np.float64(0)], [a], n_steps=4
    )
    (found,) = without_a_loop([path[-1]], a=np.array([1.0, 3.0, 0.5]))
    np.testing.assert_allclose(found, [4, np.nan, 2], rtol=1e-6)


def test_a_recursion_that_stops_when_it_likes():
    a = pt.dscalar("a")
    path = scan(lambda x, a: (x * a, until(x * a > 10)), None, [np.float64(1)], [a], n_steps=50)
    function, values = BatchedFunction([path[-1] + a]), {"a": np.array([2.0, 3.0, 11.0])}
    np.testing.assert_allclose(function(values)[0], [18, 30, 22])
    assert function.backend_for(values).name == "numpy"


def test_a_length_that_varies_is_looped_alone(rng):
    x, values = pt.tensor("x", shape=(6,)), {"x": rng.normal(size=(30, 6))}
    outputs = [pt.sin(x), pt.exp(x[x > 0].sum()) + x[x < 0].size]
    function, v = BatchedFunction([*outputs, pytensor.grad(outputs[1], x)]), values["x"]
    sines, found, slopes = function(values)
    grown = np.exp((v * (v > 0)).sum(axis=1))
    np.testing.assert_allclose(sines, np.sin(v))
    np.testing.assert_allclose(found, grown + (v < 0).sum(axis=1))
    np.testing.assert_allclose(slopes, grown[:, None] * (v > 0))
    assert function.backend_for(values).name == "numpy"


def test_the_caller_s_scan_is_left_uncompiled():
    a = pt.dscalar("a")
    path = scan(lambda x, a: x * a, None, [np.float64(1)], [a], n_steps=3)
    BatchedFunction([path], as_they_are=True)({"a": np.array([2.0, 3.0])})
    (op,) = [node.op for node in toposort([path]) if hasattr(node.op, "info")]
    assert getattr(op, "_fn", None) is None


def test_the_series_in_a_censored_gamma_s_gradient(rng):
    times, limits = rng.gamma(3, 1, 12), rng.uniform(0.5, 6, 12)
    with pm.Model() as model:
        law = pm.Gamma.dist(pt.exp(pm.Flat("a")), pt.exp(pm.Flat("b")))
        pm.Censored("t", law, lower=None, upper=limits, observed=np.minimum(times, limits))

    def by_hand(x):
        law = stats.gamma(np.exp(x[:, :1]), scale=np.exp(-x[:, 1:]))
        return np.where(times < limits, law.logpdf(times), law.logsf(limits)).sum(axis=1)

    graph, x = ModelGraph(model), rng.normal(0.5, 0.6, (30, 2))
    density = LogDensity(graph, [total([graph.term("t")])])
    np.testing.assert_allclose(density.with_gradients(x)[1], slopes_of(by_hand, x), 1e-4)
    assert density.is_batched(x, with_gradients=True)


@pytest.mark.parametrize(
    "index",
    [
        lambda i, j: i,
        lambda i, j: (slice(None), j),
        lambda i, j: (i, slice(1, None), j[0]),
        lambda i, j: (i[:, None], j),
        lambda i, j: (i[0], None, [2, 0]),
    ],
)
def test_indices_that_vary(rng, index):
    x = pt.tensor("x", shape=(4, 3, 5))
    i, j = (pt.tensor(name, shape=(2,), dtype="int64") for name in "ij")
    values = {"x": rng.normal(size=(20, 4, 3, 5)), "i": rng.integers(-4, 4, (20, 2))}
    values["j"] = rng.integers(-3, 3, (20, 2))
    picked = x[index(i, j)]
    found, counts = without_a_loop([picked, pytensor.grad((picked**2).sum() / 2, x)], **values)
    for k, (a, *indices) in enumerate(zip(*values.values())):
        expected = np.zeros_like(a)
        np.add.at(expected, index(*indices), a[index(*indices)])
        np.testing.assert_array_equal(found[k], a[index(*indices)])
        np.testing.assert_allclose(counts[k], expected)


def test_a_number_written_under_a_mask(rng):
    x, values = pt.tensor("x", shape=(4, 2)), rng.normal(size=(10, 4, 2))
    (found,) = without_a_loop([x[x[:, 0] > 0].set(7.0)], x=values)
    np.testing.assert_array_equal(found, np.where(values[:, :, :1] > 0, 7.0, values))


def test_sorting(rng):
    x, values = pt.tensor("x", shape=(3, 4)), rng.normal(size=(10, 3, 4))
    ordered, order = without_a_loop([pt.sort(x, axis=0), pt.argsort(x)], x=values)
    np.testing.assert_array_equal(ordered, np.sort(values, axis=1))
    np.testing.assert_array_equal(order, np.argsort(values))


@pytest.mark.parametrize("product", [pytensor.sparse.dot, pytensor.sparse.structured_dot])
def test_a_fixed_sparse_matrix(rng, product):
    dense = rng.normal(size=(5, 3)) * (rng.random((5, 3)) < 0.5)
    matrix = pytensor.sparse.as_sparse_variable(sparse.csr_matrix(dense))
    x, values = pt.tensor("x", shape=(3, 5)), rng.normal(size=(10, 3, 5))
    left, right = without_a_loop([product(matrix, x), product(x, matrix)], x=values)
    np.testing.assert_allclose(left, dense @ values)
    np.testing.assert_allclose(right, values @ dense)


def test_branches(rng):
    x, values = pt.dscalar("x"), rng.normal(size=20)
    (found,) = without_a_loop([ifelse(x > 0, pt.log(x), x**2)], x=values)
    np.testing.assert_allclose(found, np.where(values > 0, np.log(np.abs(values)), values**2))


def test_a_branch_that_would_fail_is_not_held_against_the_draw():
    x = pt.dscalar("x")
    guarded = ifelse(x < 2, pt.as_tensor([5.0, 7.0])[x.astype("int64")], x)
    (found,) = BatchedFunction([guarded])({"x": np.array([0.0, 9.0, 1.0])})
    np.testing.assert_array_equal(found, [5, 9, 7])
