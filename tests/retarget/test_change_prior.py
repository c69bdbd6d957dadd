import arviz as az
import numpy as np
import pandas as pd
import preliz as pz
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from pymc_extras.prior import Prior
from pytensor.compile.ops import wrap_py
from scipy import stats

import pymc_reweight as pmr
from pymc_reweight.io.container import groups_of
from tests.helpers import (
    Regression,
    Z,
    assert_moments,
    container,
    dataset,
    eight_schools_truth,
    group,
    posterior,
    reloaded,
    scalar_case,
    scalar_truth,
    weights_of,
)

WEIGHT_METHODS = ["ratio", "l2o", "wasserstein"]
PUBLISHED = {"mu": pm.Normal.dist(0, 5), "tau": pm.HalfCauchy.dist(5)}


@pytest.fixture
def normal(rng):
    return scalar_case(rng, lambda: pm.Normal("x", 0, 3), stats.norm(0, 3), 1.0, 0.7)


@pytest.mark.parametrize("method", [*WEIGHT_METHODS, "auto", "moment_match", "bridge"])
def test_conjugate_regression(rng, method):
    case = Regression.simulate(rng, 3, rows=8)
    new = pmr.change_prior(
        case.fit(rng, rho=0.3),
        {"beta": pm.Normal.dist(0.2, 1)},
        model=case.model(),
        method=method,
        random_seed=0,
    )
    assert_moments(new, "beta", *case.moments(0.2, 1))
    ours, theirs = pmr.summary(new), az.summary(new, round_to="none")
    assert list(ours.index) == list(theirs.index)
    # Systematic resampling adds no more noise than drawing 4,000 independent values would.
    assert (abs(ours["mean"] - theirs["mean"]) < Z * ours["sd"] / np.sqrt(4000)).all()


@pytest.mark.parametrize("method", WEIGHT_METHODS)
def test_beta_binomial(rng, method):
    with pm.Model():
        pm.Binomial("y", 20, pm.Beta("p", 1, 1, initval=0.3), observed=6)
        new = pmr.change_prior(
            posterior(p=rng.beta(7, 15, 4000)), {"p": pm.Beta.dist(6, 6)}, method=method
        )
    assert_moments(new, "p", stats.beta(12, 20).mean(), stats.beta(12, 20).std())


@pytest.mark.parametrize("method", WEIGHT_METHODS)
def test_eight_schools_against_quadrature(schools, method):
    model, fit = schools
    new = pmr.change_prior(fit, PUBLISHED, model=model, method=method)
    truth = eight_schools_truth(5, stats.halfcauchy(0, 5).logpdf)
    for name in ("mu", "tau"):
        assert_moments(new, name, *truth[name])


@pytest.mark.parametrize(
    ("target", "law"),
    [
        (stats.norm(0.3, 0.8), stats.norm(0.3, 0.8)),
        (stats.Normal(mu=0.3, sigma=0.8), stats.norm(0.3, 0.8)),
        (stats.skewnorm(3, 0, 2), stats.skewnorm(3, 0, 2)),
        (stats.gamma(3, loc=-1, scale=0.5), stats.gamma(3, loc=-1, scale=0.5)),
        (stats.lognorm(0.5, scale=1.2), stats.lognorm(0.5, scale=1.2)),
        (stats.t(4, 0.5, 0.7), stats.t(4, 0.5, 0.7)),
        (pz.Normal(0.3, 0.8), stats.norm(0.3, 0.8)),
        (pz.Gamma(mu=1, sigma=0.5), stats.gamma(4, scale=0.25)),
        (pz.Truncated(pz.Normal(0, 1), 0, 2), stats.truncnorm(0, 2)),
        (Prior("Normal", mu=0.3, sigma=0.8, centered=True), stats.norm(0.3, 0.8)),
        (Prior("Normal", mu=0, sigma=0.5, transform="exp"), stats.lognorm(0.5)),
        (lambda model: pm.Laplace.dist(0.5, 1), stats.laplace(0.5, 1)),
        (pm.NormalMixture.dist([0.5, 0.5], [0.3, 0.3], 0.8), stats.norm(0.3, 0.8)),
    ],
)
def test_every_kind_of_distribution(normal, target, law):
    model, fit = normal
    with model:
        new = pmr.change_prior(fit, {"x": target}, method="ratio")
    assert list(model.named_vars) == ["x", "y"]
    assert_moments(new, "x", *scalar_truth(law, 1.0, 0.7)[:2])


@pytest.mark.calibration
@pytest.mark.parametrize(
    "method", ["auto", "l2o", "wasserstein", "kmm", "ulsif", "kliep", "bridge"]
)
@pytest.mark.parametrize(
    "law",
    [
        pytest.param(stats.norm(0.3, 0.8), marks=pytest.mark.calibration),
        pytest.param(stats.cauchy(0, 0.5), marks=pytest.mark.calibration),
        stats.gamma(3, -1, 0.6),
    ],
)
def test_prior_known_by_samples(rng, normal, method, law):
    model, fit = normal
    new = pmr.change_prior(
        fit, {"x": law.rvs(4000, rng)}, model=model, method=method, random_seed=0
    )
    assert_moments(new, "x", *scalar_truth(law, 1.0, 0.7)[:2])


@pytest.mark.calibration
def test_the_samples_own_noise_is_counted(rng, normal):
    model, fit = normal
    results = [
        pmr.change_prior(fit, {"x": rng.normal(1, 1.5, 200)}, model=model) for _ in range(40)
    ]
    table = pd.concat(map(pmr.summary, results))
    exact = pmr.summary(pmr.change_prior(fit, {"x": pm.Normal.dist(1, 1.5)}, model=model))
    claimed = np.sqrt(np.mean(table["mcse_mean"] ** 2) - exact["mcse_mean"].item() ** 2)
    assert abs(np.log(claimed / table["mean"].std())) < Z / np.sqrt(2 * 39)


def test_samples_that_miss_the_posterior_are_flagged(rng):
    model, fit = scalar_case(rng, lambda: pm.Normal("x", 0, 9), stats.norm(0, 9), 5.0, 0.1)
    with pytest.warns(pmr.UnreliableWeightsWarning, match="samples for 'x' do not cover"):
        pmr.change_prior(fit, {"x": rng.normal(size=2000)}, model=model)


@pytest.mark.calibration
@pytest.mark.parametrize("form", ["pymc", "scipy", "array", "frame", "dataset"])
@pytest.mark.parametrize("method", ["auto", "l2o", "wasserstein"])
def test_joint_prior_keeps_its_correlation(rng, form, method):
    with pm.Model() as model:
        a, b = pm.Normal("a", 0, 3), pm.Normal("b", 0, 3)
        pm.Normal("y", pt.stack([a, b]), 1, observed=[1.0, -0.5])
    draws = rng.normal([0.9, -0.45], np.sqrt(0.9), (8000, 2))
    covariance = np.array([[1.0, 0.6], [0.6, 0.8]])
    samples = rng.multivariate_normal([0, 0], covariance, 4000)
    target = {
        "pymc": pm.MvNormal.dist(np.zeros(2), covariance),
        "scipy": stats.multivariate_normal([0, 0], covariance),
        "array": samples,
        "frame": pd.DataFrame({"b": samples[:, 1], "a": samples[:, 0]}),
        "dataset": dataset({"b": samples[:, 1], "a": samples[:, 0]}),
    }[form]
    fit = posterior(a=draws[:, 0], b=draws[:, 1])
    new = pmr.change_prior(fit, {("a", "b"): target}, model=model, method=method)
    exact = np.linalg.inv(np.linalg.inv(covariance) + np.eye(2))
    assert_moments(new, ["a", "b"], exact @ [1.0, -0.5], np.sqrt(np.diag(exact)))


@pytest.mark.parametrize("method", [*WEIGHT_METHODS, "bridge"])
def test_prior_that_depends_on_a_later_variable(rng, method):
    with pm.Model() as model:
        a, b = pm.Normal("a", 0, 3), pm.Normal("b", 0, 3)
        pm.Normal("y", pt.stack([a, b]), 1, observed=[1.0, -0.5])
    draws = rng.normal([0.9, -0.45], np.sqrt(0.9), (4000, 2))
    priors = {"a": lambda m: pm.Normal.dist(m["b"], 1.5)}
    new = pmr.change_prior(
        posterior(a=draws[:, 0], b=draws[:, 1]), priors, model=model, method=method, random_seed=0
    )
    exact = np.linalg.inv(np.array([[1, -1], [-1, 1]]) / 1.5**2 + np.diag([1, 1 + 1 / 9]))
    assert_moments(new, ["a", "b"], exact @ [1.0, -0.5], np.sqrt(np.diag(exact)))


def test_simplex_prior_known_by_samples(rng):
    with pm.Model() as model:
        pm.Multinomial("y", 12, pm.Dirichlet("p", np.ones(3)), observed=[6, 4, 2])
    fit = posterior(p=rng.dirichlet([7, 5, 3], 4000))
    exact = stats.dirichlet([10, 8, 6])
    for target in (pm.Dirichlet.dist([4, 4, 4]), rng.dirichlet([4, 4, 4], 4000)):
        new = pmr.change_prior(fit, {"p": target}, model=model, method="ratio")
        assert_moments(new, "p", exact.mean(), np.sqrt(exact.var()))


@pytest.mark.parametrize("method", [*WEIGHT_METHODS, "bridge"])
@pytest.mark.parametrize("form", ["pymc", "scipy", "samples"])
def test_discrete_variable_with_a_potential(rng, method, form):
    with pm.Model() as model:
        k = pm.Poisson("k", 5)
        pm.Potential("pull", -((k - 4) ** 2) / 4)
    support = np.arange(40)
    old, new = (
        stats.poisson(rate).pmf(support) * np.exp(-((support - 4) ** 2) / 4) for rate in (5, 3)
    )
    target = {
        "pymc": pm.Poisson.dist(3),
        "scipy": stats.poisson(3),
        "samples": rng.poisson(3, 4000),
    }
    fit = posterior(k=rng.choice(support, 4000, p=old / old.sum()))
    result = pmr.change_prior(fit, {"k": target[form]}, model=model, method=method, random_seed=0)
    exact = stats.rv_discrete(values=(support, new / new.sum()))
    assert_moments(result, "k", exact.mean(), exact.std())
    assert group(result, "posterior")["k"].dtype.kind == "i"


@pytest.mark.parametrize("method", [*WEIGHT_METHODS, "auto", "bridge"])
def test_prior_draws(schools, method):
    model, fit = schools
    new = pmr.change_prior(
        fit, {"mu": pm.Normal.dist(3, 10)}, model=model, group="prior", method=method, random_seed=0
    )
    assert_moments(new, "mu", 3, 10)
    assert "posterior" not in groups_of(new)


def test_weights_never_evaluate_the_likelihood(rng):
    @wrap_py([pt.dscalar], [pt.dscalar])
    def forbidden(x):
        raise AssertionError("the likelihood was evaluated")

    with pm.Model() as model:
        pm.Normal("y", forbidden(pm.Normal("x", 0, 3)), 1, observed=0.0)
    x = rng.normal(size=4000)
    new = pmr.change_prior(posterior(x=x), {"x": pm.Normal.dist(0, 2)}, model=model, method="ratio")
    assert_moments(new, "x", 0, (1 + 1 / 4 - 1 / 9) ** -0.5)


def test_result_format(schools, tmp_path):
    model, fit = schools
    before = {name: data.copy(deep=True) for name, data in groups_of(fit).items()}
    new = pmr.change_prior(fit, PUBLISHED, model=model, random_seed=0)
    groups = groups_of(new)
    assert type(new) is type(fit)
    assert groups["weights"].attrs["format_version"] == 1
    assert weights_of(new).sum() == pytest.approx(1)
    xr.testing.assert_equal(groups["weighted_draws"], before["posterior"])
    assert groups["posterior"].coords.equals(before["posterior"].coords)
    index = groups["weights"]["resampling_index"].values.ravel()
    assert (np.diff(index) >= 0).all()
    assert np.abs(np.bincount(index, minlength=4000) - 4000 * weights_of(new)).max() < 1
    for name, variable in (
        ("posterior", "theta"),
        ("log_likelihood", "y"),
        ("posterior_predictive", "y"),
    ):
        expected = before[name][variable].values.reshape(4000, 8)[index]
        np.testing.assert_array_equal(groups[name][variable].values.reshape(4000, 8), expected)
    assert "lp" not in groups["sample_stats"]
    assert "prior" not in groups
    again = reloaded(new, tmp_path)
    assert pmr.diagnose(again) == pmr.diagnose(new)
    pd.testing.assert_frame_equal(pmr.summary(again), pmr.summary(new))
    groups["weighted_draws"]["mu"].values[:] = 0
    for name, data in groups_of(fit).items():
        xr.testing.assert_identical(data, before[name])


@pytest.mark.parametrize("method", [*WEIGHT_METHODS, "auto", "moment_match", "bridge"])
def test_a_result_with_its_old_model_is_refused(schools, method, tmp_path):
    model, fit = schools
    first = pmr.change_prior(fit, PUBLISHED, model=model)
    for draws in (first, reloaded(first, tmp_path), az.extract(first)):
        with pytest.raises(ValueError, match="with_priors"):
            pmr.change_prior(draws, {"mu": pm.Normal.dist(0, 4)}, model=model, method=method)


def test_weights_count_exactly_once(schools):
    model, fit = schools
    step, final = (
        {"mu": pm.Normal.dist(0, 8)},
        {"mu": pm.Normal.dist(1, 6), "tau": pm.HalfNormal.dist(8)},
    )
    first = pmr.change_prior(fit, step, model=model)
    second = pmr.change_prior(first, final, model=pmr.with_priors(model, step), random_seed=0)
    direct = pmr.change_prior(fit, final, model=model, random_seed=0)
    np.testing.assert_allclose(weights_of(second), weights_of(direct), rtol=1e-6)
    np.testing.assert_allclose(weights_of(pmr.reweight(first, np.zeros(4000))), weights_of(first))
    xr.testing.assert_equal(group(second, "log_likelihood"), group(direct, "log_likelihood"))


@pytest.mark.parametrize(
    ("old", "new", "value", "wider"),
    [
        (pm.Uniform.dist(0, 1), pm.Uniform.dist(0, 2), 0.5, True),
        (pm.Uniform.dist(0, 1), pm.Uniform.dist(-0.001, 1), 0.5, True),
        (pm.HalfNormal.dist(1), pm.Normal.dist(50, 5), 0.5, True),
        (pm.Beta.dist(2, 2), stats.gamma(2), 0.5, True),
        (pm.TruncatedNormal.dist(0, 1, upper=3), pm.Normal.dist(), 0.5, True),
        (
            pm.Mixture.dist([0.5, 0.5], [pm.Uniform.dist(0, 1), pm.Uniform.dist(2, 3)]),
            pm.Uniform.dist(0, 3),
            0.5,
            True,
        ),
        (pm.Binomial.dist(300, 0.5), pm.Poisson.dist(150), 150, True),
        (pm.Categorical.dist([0.5, 0, 0.5]), pm.Categorical.dist([0.3, 0.3, 0.4]), 2, True),
        (pm.Uniform.dist(0, 1), pm.Beta.dist(2, 2), 0.5, False),
        (pm.Gamma.dist(2, 1), pm.HalfNormal.dist(1), 0.5, False),
        (pm.LogNormal.dist(), stats.expon(), 0.5, False),
        (pm.Gumbel.dist(0, 1), pm.Cauchy.dist(0, 1), 0.5, False),
        (pm.Normal.dist(), pm.Flat.dist(), 0.5, False),
        (pm.Poisson.dist(3), pm.NegativeBinomial.dist(mu=3, alpha=2), 2, False),
    ],
)
def test_wider_support_is_found(rng, recwarn, old, new, value, wider):
    with pm.Model() as model:
        model.register_rv(old.owner.clone().default_output(), "x")
    x = np.full(400, value) + (0 if isinstance(value, int) else 0.01 * rng.normal(size=400))
    found = pmr.diagnose(pmr.change_prior(posterior(x=x), {"x": new}, model=model, method="ratio"))
    assert found.reliable != wider
    assert any("wider support" in str(warning.message) for warning in recwarn) == wider


def test_degenerate_weights_warn_with_the_next_step(normal):
    model, fit = normal
    with pytest.warns(
        pmr.UnreliableWeightsWarning, match=r"Pareto k is .* ESS is .*'bridge'"
    ) as caught:
        new = pmr.change_prior(fit, {"x": pm.Normal.dist(8, 0.7)}, model=model, method="ratio")
    assert caught[0].filename == __file__
    with pytest.warns(pmr.UnreliableWeightsWarning):
        assert pmr.summary(new)["mcse_mean"].isna().all()


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"taw": pm.Normal.dist()}, "Did you mean 'tau'"),
        ({"theta": pm.Normal.dist()}, "'theta'.*depend on each other"),
        ({"y": pm.Normal.dist()}, "'y' is observed"),
        ({"z": pm.Normal.dist(shape=3)}, r"'z'.*\(3,\).*\(8,\)"),
        ({"z": np.zeros((100, 3))}, r"'z'.*\(100, 3\)"),
        ({"mu": np.array([np.nan, *range(99)])}, "'mu'.*NaN"),
        ({"mu": np.ones(100)}, "'mu'.*constant"),
        ({"mu": pm.Poisson.dist(3)}, "'mu'.*continuous"),
        ({"mu": pm.Normal.dist(0, -1)}, "Check its parameters"),
        ({"mu": pm.Normal}, r"Normal.dist\("),
        ({"mu": np.inf}, "value for 'mu'"),
        ({"mu": lambda m: pm.Normal.dist(m["theta"][0])}, "cycle"),
        ({"mu": lambda m: pm.Normal("extra")}, "named variable"),
        ({"mu": Prior("Normal", sigma=Prior("HalfNormal"))}, "further variables"),
        ({"z": pm.ZeroSumNormal.dist(shape=8)}, "no density ratio"),
        ({}, "empty"),
    ],
)
def test_bad_priors(schools, priors, message):
    model, fit = schools
    with pytest.raises((ValueError, TypeError), match=message):
        pmr.change_prior(fit, priors, model=model)


def test_bad_draws(rng, normal):
    model, fit = normal
    priors = {"x": pm.Normal.dist()}
    with pytest.raises(ValueError, match="no draws in group 'prior'"):
        pmr.change_prior(fit, priors, model=model, group="prior")
    with pytest.raises(ValueError, match="'x' is NaN or infinite at 1 of"):
        pmr.change_prior(posterior(x=[np.nan, 0, 0, 0]), priors, model=model)
    with pytest.raises(ValueError, match="lacks the model's variable 'x'"):
        pmr.change_prior(posterior(w=np.zeros(4)), priors, model=model)
    with pytest.raises(TypeError, match="No model"):
        pmr.change_prior(fit, priors)


def test_prior_draws_that_ignore_a_potential_are_flagged(rng):
    with pm.Model() as model:
        pm.Potential("positive", pt.switch(pm.Normal("x") > 0, 0, -np.inf))
    draws = container(prior=dataset({"x": rng.normal(size=4000)}))
    with pytest.warns(UserWarning, match="Forward sampling ignores the Potentials"):
        pmr.change_prior(draws, {"x": pm.Normal.dist(0, 0.9)}, model=model, group="prior")
