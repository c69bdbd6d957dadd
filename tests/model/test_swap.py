import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_reweight as pmr
from pymc_reweight.backends.flags import without_compiler
from tests.helpers import Regression, Z, assert_moments, group, posterior, scalar_case, scalar_truth


def test_the_new_model_is_independent_of_the_old(rng):
    case = Regression.simulate(rng, 2)
    old = case.model()
    new = pmr.with_priors(old, {"beta": pm.HalfNormal.dist()})
    pm.set_data({"x": case.x * 2}, model=new)
    np.testing.assert_array_equal(old["x"].get_value(), case.x)
    assert [v.name for v in old.value_vars + new.value_vars] == ["beta", "beta_log__"]
    assert new.named_vars_to_dims["beta"] == ("term",)


def test_one_distribution_gives_independent_variables():
    with pm.Model() as model:
        pm.Normal("a"), pm.Normal("b")
    shared = pm.Normal.dist(5, 2)
    new = pmr.with_priors(model, {"a": shared, "b": shared})
    with without_compiler():
        a, b = pm.draw([new["a"], new["b"]], 2000, random_seed=0)
    assert abs(np.corrcoef(a, b)[0, 1]) < Z / np.sqrt(2000)


def test_an_order_constraint_is_kept():
    with pm.Model() as model:
        pm.Normal("x", shape=2, transform=pm.distributions.transforms.ordered, initval=[1, 2])
    new = pmr.with_priors(model, {"x": pm.Gamma.dist(2, 1)})
    assert [link.name for link in new.rvs_to_transforms[new["x"]].transform_list] == [
        "log",
        "ordered",
    ]


@pytest.mark.parametrize("method", ["ratio", "bridge"])
def test_variables_with_named_dims(rng, method):
    import pymc.dims as pmd

    with pm.Model(coords={"g": list("ab")}) as model:
        x = pmd.Normal("x", 0, 3, dims=("g",))
        pmd.Normal("y", x, 1, observed=pmd.as_xtensor(np.ones(2), dims=("g",)))
    fit = posterior({"x": ["g"]}, {"g": list("ab")}, x=rng.normal(0.9, 0.9**0.5, (4000, 2)))
    for prior in (pm.Normal.dist(0, 1), pmd.Normal.dist(0, 1)):
        new = pmr.change_prior(fit, {"x": prior}, model=model, method=method, random_seed=0)
        assert_moments(new, "x", [0.5] * 2, [0.5**0.5] * 2)


def test_predictions_from_a_result(schools):
    model, fit = schools
    priors = {"mu": pm.Normal.dist(0, 5), "tau": pm.HalfCauchy.dist(5)}
    new = pmr.change_prior(fit, priors, model=model, random_seed=0)
    predictions = pm.sample_posterior_predictive(
        new, model=pmr.with_priors(model, priors), random_seed=0, progressbar=False
    )
    residuals = group(predictions, "posterior_predictive")["y"] - group(new, "posterior")["theta"]
    assert abs(residuals.sel(school="A").mean()) < Z * 15 / np.sqrt(4000)


@pytest.mark.filterwarnings("ignore:Numba will use object mode")
@pytest.mark.parametrize("form", ["scipy", "samples"])
def test_a_refit_with_a_density_from_outside_pymc(rng, form):
    model, _ = scalar_case(rng, lambda: pm.HalfNormal("x", 3), stats.halfnorm(0, 3), 1.0, 0.7)
    law = stats.weibull_min(3)
    new = pmr.with_priors(model, {"x": law if form == "scipy" else law.rvs(50_000, rng)})
    with without_compiler():
        refit = pm.sample(
            400,
            tune=200,
            chains=2,
            cores=1,
            model=new,
            random_seed=0,
            progressbar=False,
            nuts_sampler="pymc",
        )
        prior = pm.sample_prior_predictive(1000, model=new, random_seed=0)
    assert_moments(refit, "x", *scalar_truth(law, 1.0, 0.7)[:2])
    assert_moments(prior, "x", law.mean(), law.std())


@pytest.mark.parametrize(("upper", "start"), [(5, 3.0), (2, 1.0)])
def test_a_starting_value_is_kept_while_the_new_prior_allows_it(upper, start):
    with pm.Model() as model:
        pm.HalfNormal("x", initval=3.0)
    new = pmr.with_priors(model, {"x": pm.Uniform.dist(0, upper)})
    (point,) = new.initial_point().values()
    assert upper / (1 + np.exp(-point)) == pytest.approx(start)
