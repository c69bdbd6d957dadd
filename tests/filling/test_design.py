import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_reweight as pmr
from benchmarks import manifolds as maps
from benchmarks.space_filling import gap
from pymc_reweight.filling.perturbation import Perturbation
from tests.helpers import Z, group

pytestmark = pytest.mark.once


def kolmogorov_limit(count):
    return stats.kstwo(count).isf(1e-3)


@pytest.mark.parametrize("jacobian", [None, maps.torus_area])
@pytest.mark.parametrize("density", [None, maps.near_a_point])
def test_torus_follows_its_exact_marginals(jacobian, density):
    design = pmr.fill_space(
        maps.torus, maps.TORUS_BOX, 2000, jacobian=jacobian, density=density, random_seed=0
    )
    assert maps.torus_misfit(design.inputs, density) < kolmogorov_limit(2000)


@pytest.mark.parametrize("jacobian", [None, maps.decay_jacobian])
def test_a_small_corner_of_the_box_is_found(rng, jacobian):
    seen = []

    def fn(x):
        seen.append(x)
        return maps.decay(x)

    design = pmr.fill_space(fn, maps.DECAY_BOX, 2000, jacobian=jacobian, random_seed=0)
    manifold = maps.uniform_on_decay(20_000, rng)
    assert gap(manifold, design.outputs) < 1.25 * gap(manifold, maps.uniform_on_decay(2000, rng))
    assert len(np.unique(design.inputs, axis=0)) == 2000
    assert len(np.unique(np.vstack(seen), axis=0)) == sum(map(len, seen)) == design.evaluations
    np.testing.assert_array_equal(design.outputs, maps.decay(design.inputs))
    widths = group(design.to_idata(), "adaptation")["bandwidth"].values
    assert widths[-1] < widths[1] / 3


@pytest.mark.parametrize("cap", [np.inf, 2.0])
def test_perturbations_follow_their_density_up_to_the_faces(rng, cap):
    step = Perturbation(
        np.array([[0.02], [0.9]]), np.array([[0.2], [0.7]]), np.array([0.6, 0.4]), 0.1, cap
    )
    grid = np.arange(0.5, 2000) / 2000
    mass = np.cumsum(step.density(grid[:, None])) / 2000
    assert (mass[-1] == pytest.approx(1, abs=1e-5)) == (cap == np.inf)
    found = stats.kstest(
        step.sample(5000, rng)[:, 0], lambda x: np.interp(x, grid, mass / mass[-1])
    )
    assert found.statistic < kolmogorov_limit(5000)


def test_more_inputs_than_outputs():
    design = pmr.fill_space(lambda x: x.mean(axis=1) ** 2, [(0, 1)] * 3, 500, random_seed=0)
    assert abs(design.outputs.mean() - 0.5) < Z / np.sqrt(12 * 500)


@pytest.mark.parametrize("jacobian", [None, False])
def test_a_pymc_model(jacobian):
    with pm.Model(coords={"time": [1, 2]}) as model:
        rate, _ = pm.Uniform("rate", 0, 50), pm.Normal("unused")
        level = pm.Deterministic("level", pm.math.exp(-rate) * np.array([1.0, 2.0]), dims="time")
        pm.Normal("y", level, 1, observed=[0.0, 0.0])
    design = pmr.fill_space(model, ["level"], 500, jacobian=jacobian, random_seed=0)
    assert design.diagnostics.method == ("jacobian" if jacobian is None else "nearest_neighbour")
    prior = group(design.to_idata(), "prior")
    assert set(prior) == {"rate", "level"}
    assert stats.kstest(
        prior["level"].sel(time=1).values.ravel(), "uniform"
    ).statistic < kolmogorov_limit(500)


def test_model_bounds_come_from_supports_quantiles_or_the_user():
    with pm.Model() as model:
        pm.Deterministic("out", pm.math.stack([pm.HalfNormal("a", 2), pm.Flat("b")]))
    with pytest.raises(ValueError, match="'b' is improper.*bounds="):
        pmr.fill_space(model, "out")
    inputs = pmr.fill_space(model, {"b": (3, 4)}, random_seed=0).evaluated_inputs
    np.testing.assert_allclose(
        [inputs.min(0), inputs.max(0)], [[0, 3], [stats.halfnorm(0, 2).ppf(0.999), 4]], atol=0.1
    )


@pytest.mark.parametrize("vectorized", [True, False])
def test_failures_are_counted_and_left_out(vectorized):
    def fn(x):
        if (x[..., 0] > 0.9).any():
            raise FloatingPointError("diverged")
        return np.where(x[..., :1] < 0.2, np.nan, x)

    with pytest.warns(UserWarning, match="failed or was not finite.*diverged"):
        design = pmr.fill_space(fn, [(0, 1)] * 2, 200, vectorized=vectorized, random_seed=0)
    assert design.inputs.shape == (200, 2)
    assert (np.abs(design.evaluated_inputs[:, 0] - 0.55) <= 0.35).all()
    assert (np.abs(design.failed_inputs[:, 0] - 0.55) > 0.35).all()
    assert design.failures + len(design.evaluated_inputs) == 200 * (design.iterations + 1)


@pytest.mark.parametrize(
    ("fn", "options"),
    [(maps.decay, {"iterations": 0}), (lambda x: 0 * x, {}), (lambda x: 1 / x, {})],
)
def test_a_design_that_has_not_filled_its_range_warns(fn, options):
    with pytest.warns(pmr.UnreliableWeightsWarning, match="The design"):
        pmr.fill_space(fn, maps.DECAY_BOX, 200, random_seed=0, **options)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bounds": [(1, 0)]}, "input 0"),
        ({"bounds": [(0, np.inf)]}, "infinite"),
        ({"fn": lambda x: x.sum()}, "vectorized=False"),
        ({"fn": lambda x: x * np.nan}, "not finite at any"),
        ({"density": lambda y: -y}, "non-negative"),
        ({"jacobian": lambda x: np.ones((len(x), 2, 2))}, "jacobian returned shape"),
        ({"draws": 10**7}, "limit"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        pmr.fill_space(**{"fn": np.exp, "bounds": [(0, 1)], "draws": 50, **arguments})
