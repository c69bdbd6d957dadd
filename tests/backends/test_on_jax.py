"""`backend="jax"` gives the answers of the default, on whatever device JAX has."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.raise_op import Assert
from scipy import stats

import pymc_reweight as pmr
from pymc_reweight.backends.gradients import Differentiable
from pymc_reweight.model.graph import ModelGraph
from pymc_reweight.sampling.target import posterior_density
from tests.helpers import posterior

pytest.importorskip("jax")

SIZE = 20


@pytest.fixture(scope="module")
def regression():
    """The model, exact draws, and the exact posterior under any normal prior."""
    rng = np.random.default_rng(3)
    x = rng.normal(size=(40, SIZE))
    y = x @ rng.normal(size=SIZE) + rng.normal(size=40)
    with pm.Model() as model:
        pm.Normal("y", pm.Data("x", x) @ pm.Normal("b", 0, 3, shape=SIZE), observed=y)

    def exact(sd):
        covariance = np.linalg.inv(x.T @ x + np.eye(SIZE) / sd**2)
        return stats.multivariate_normal(covariance @ x.T @ y, covariance)

    return model, posterior(b=exact(3).rvs(4000, rng)), exact


def test_a_strong_change_has_its_exact_answer(regression):
    model, fit, exact = regression
    priors = {"b": pm.Normal.dist(0, 0.1)}
    new = pmr.change_prior(
        fit, priors, model=model, backend="jax", random_seed=0, progressbar=False
    )
    table, truth = pmr.summary(new), exact(0.1)
    assert pmr.diagnose(new).reliable
    assert (np.abs(table["mean"] - truth.mean) < 4.5 * table["mcse_mean"]).all()
    assert (np.abs(table["sd"] - truth.cov.diagonal() ** 0.5) < 4.5 * table["mcse_sd"]).all()


def test_values_gradients_and_trajectories_are_those_of_numpy(rng):
    with pm.Model() as model:
        effects = pm.Normal("effects", 0, pm.HalfNormal("sd"), shape=3)
        pm.Binomial("y", 5, logit_p=effects[[0, 1, 2, 2]], observed=[0, 5, 2, 3])
    usual, on_jax = (posterior_density(ModelGraph(model)) for _ in range(2))
    on_jax.on_jax = True
    points, momentum = rng.normal(size=(2, 70, 4))
    for found, expected in zip(on_jax.with_gradients(points), usual.with_gradients(points)):
        np.testing.assert_allclose(found, expected, rtol=1e-10)
    step, direction = np.full((70, 1), 0.1), np.full((4, 1), 0.5)
    root = 2 * (np.eye(4) - 0.5 * direction @ direction.T)
    found = on_jax.leapfrog(points, momentum, step, 3, np.full(4, 2.0), direction, np.array([-0.5]))
    for leap in range(3):
        momentum = momentum + bool(leap) * step * usual.gradients(points) @ root
        points = points + step * momentum @ root
    np.testing.assert_allclose(found, [points, momentum], rtol=1e-8)


def test_an_invalid_draw_spoils_only_itself():
    x = pt.dscalar("x")
    outputs = [pm.logp(pm.Normal.dist(0, x), 1.0), Assert("positive")(x, x > 0)]
    values = np.tile([2.0, -1.0], 20)
    logs, checked = Differentiable(outputs, on_jax=True)({"x": values})
    np.testing.assert_allclose(logs, np.tile([stats.norm.logpdf(1, 0, 2), -np.inf], 20))
    np.testing.assert_array_equal(checked, np.tile([2.0, np.nan], 20))


def test_a_model_that_jax_cannot_run_is_refused_by_name(regression):
    class InPython(pt.Op):
        itypes = otypes = (pt.dscalar,)

        def perform(self, node, inputs, outputs):
            outputs[0][0] = np.array(-(inputs[0] ** 2))

    with pm.Model() as model:
        pm.Potential("own", InPython()(pm.Normal("a")))
    with pytest.raises(ValueError, match=r"JAX cannot run.*InPython"):
        pmr.sample_importance(model=model, backend="jax", progressbar=False)
    with pytest.raises(ValueError, match="backend"):
        pmr.log_evidence(regression[1], model=regression[0], backend="torch")
