import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import stats

import pymc_reweight as pmr

pytestmark = pytest.mark.filterwarnings("ignore::pymc_reweight.UnreliableWeightsWarning")

METHODS = ["l2o", "wasserstein", "mehler", "strata", "kde", "kmm", "ulsif", "kliep"]
problems = st.tuples(st.integers(0, 2**32), st.integers(30, 80), st.integers(1, 3), st.booleans())


def build(seed, count, dimension, tied):
    rng = np.random.default_rng(seed)
    x, y = rng.normal(0.2, 1.3, (count, dimension)), rng.normal(size=(60, dimension))
    x = rng.choice(x, count) if tied else x
    x.flags.writeable = y.flags.writeable = False
    return x, y, rng


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=10)
@given(problems, st.floats(-100, 100), st.floats(-5, 5))
def test_simplex_permutation_and_affine_invariance(method, problem, shift, log_scale):
    (x, y, rng), weigh = build(*problem), getattr(pmr.weights, method)
    w, order = np.asarray(weigh(x, y)), rng.permutation(len(x))
    assert w.min() >= 0
    assert w.sum() == pytest.approx(1)
    np.testing.assert_allclose(weigh(x[order], y), w[order], atol=1e-9)
    # The iterative solvers stop within a tolerance, and rounding may change where.
    scale = 10**log_scale
    np.testing.assert_allclose(weigh(scale * (x + shift), scale * (y + shift)), w, atol=1e-4)


@pytest.mark.parametrize("method", METHODS[:4])
@given(problems, st.floats(-100, 100), st.floats(-5, 5))
def test_affine_invariance_with_a_distribution(method, problem, shift, log_scale):
    x, scale, weigh = build(*problem)[0][:, 0], 10**log_scale, getattr(pmr.weights, method)
    np.testing.assert_allclose(
        weigh(scale * (x + shift), stats.norm(scale * shift, scale)),
        weigh(x, stats.norm()),
        atol=1e-6,
    )


@given(problems, st.floats(0, 30), st.floats(0, 0.9))
@example((0, 30, 2, True), 1.0, 0.0).via("a tie at the edge of the tail")
def test_psis_follows_a_permutation(problem, spread, dead):
    x, _, rng = build(*problem)
    logs = np.append(np.where(rng.random(len(x)) < dead, -np.inf, spread * x[:, 0]), 0)
    logs.flags.writeable = False
    w, order = np.asarray(pmr.weights.psis(logs)), rng.permutation(len(logs))
    assert w.sum() == pytest.approx(1)
    assert not w[np.isinf(logs)].any()
    np.testing.assert_allclose(pmr.weights.psis(logs[order]), w[order], atol=1e-12)
