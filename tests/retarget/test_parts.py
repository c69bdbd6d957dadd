"""Priors on one element, and on derived quantities."""

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytest
from scipy import special, stats

import pymc_reweight as pmr
from tests.helpers import (
    Regression,
    Z,
    assert_agrees_with_refit,
    assert_moments,
    posterior,
    quadrature,
)

QUIET = {"progressbar": False, "random_seed": 0}
CASE = Regression.simulate(np.random.default_rng(1), 3, rows=12)


@pytest.mark.parametrize("key", ["beta[b1]", "beta[1]"])
@pytest.mark.parametrize(("mean", "sd"), [(0.0, 0.7), (4.0, 0.2)])
def test_one_element_by_label_or_index(rng, key, mean, sd):
    new = pmr.change_prior(
        CASE.fit(rng), {key: pm.Normal.dist(mean, sd)}, model=CASE.model(), **QUIET
    )
    assert_moments(new, "beta", *CASE.moments(np.array([0, mean, 0]), np.array([3, sd, 3])))


def seen_once(rng, named=False):
    """x[i, j] ~ HalfNormal(2), each seen once as 0.2 with a noise of 0.5."""
    with pm.Model(coords={"row": ["a", "b"], "column": ["u", "v"]}) as model:
        x = (pmd if named else pm).HalfNormal("x", 2, dims=("row", "column"))
        pm.Normal("y", x.values if named else x, 0.5, observed=np.full((2, 2), 0.2))
    variance = 1 / (4 + 1 / 4)
    law = stats.truncnorm(-0.8 * variance**0.5, np.inf, 0.8 * variance, variance**0.5)
    labels = {"row": ["a", "b"], "column": ["u", "v"]}
    return model, posterior({"x": ["row", "column"]}, labels, x=law.rvs((4000, 2, 2), rng)), law


@pytest.mark.parametrize("named", [False, True])
def test_elements_take_the_supports_of_their_new_priors(rng, named):
    model, fit, old = seen_once(rng, named)
    laws = {"x[a, v]": stats.norm(-1, 1), "x[b,u]": stats.lognorm(0.5)}
    new = pmr.change_prior(fit, laws, model=model, **QUIET)
    exact = [
        quadrature(lambda x, law=law: law.logpdf(x) + stats.norm.logpdf(0.2, x, 0.5), -5, 5)[:2]
        for law in laws.values()
    ]
    assert_moments(
        new, "x", *np.transpose([(old.mean(), old.std()), *exact, (old.mean(), old.std())])
    )
    if not named:
        changed = pmr.with_priors(model, laws)
        assert_agrees_with_refit(new, pm.sample(model=changed, chains=2, cores=1, **QUIET))
        assert pm.draw(changed["x"], 500, random_seed=0).mean(axis=0)[0, 1] < -1 + Z / np.sqrt(500)


def test_an_element_known_by_samples(rng):
    new = pmr.change_prior(
        CASE.fit(rng), {"beta[0]": rng.normal(0, 1, 4000)}, model=CASE.model(), **QUIET
    )
    assert_moments(new, "beta", *CASE.moments(0, np.array([1, 3, 3])))


def with_contrast():
    with CASE.model() as model:
        pm.Deterministic("gap", model["beta"][0] - model["beta"][1])
    return model


def under_contrast_prior(mean, sd):
    """The moments of beta, and the log Bayes factor."""
    (centre, covariance), c = CASE.exact(), np.array([1, -1, 0])
    precision = np.linalg.inv(covariance) + np.outer(c, c) * (sd**-2 - 1 / 18)
    new = np.linalg.inv(precision)
    moved = new @ (np.linalg.solve(covariance, centre) + c * mean / sd**2)
    gap = stats.norm(c @ centre, np.sqrt(c @ covariance @ c))
    factor = quadrature(
        lambda d: gap.logpdf(d) + stats.norm.logpdf(d, mean, sd) - stats.norm.logpdf(d, 0, 18**0.5),
        -20,
        20,
    )
    return moved, np.sqrt(np.diag(new)), factor[2]


@pytest.mark.parametrize(("mean", "sd"), [(0.0, 1.0), (5.0, 0.3)])
def test_a_prior_on_a_contrast(rng, mean, sd):
    model, priors = with_contrast(), {"gap": pm.Normal.dist(mean, sd)}
    found = pmr.log_bayes_factor(CASE.fit(rng), priors, model=model, **QUIET)
    *moments, factor = under_contrast_prior(mean, sd)
    assert_moments(found.idata, "beta", *moments)
    assert abs(found.value - factor) < Z * found.mcse < 0.2
    again = {"gap": pm.Normal.dist(mean, 0.9 * sd)}
    twice = pmr.change_prior(found.idata, again, model=pmr.with_priors(model, priors), **QUIET)
    assert_moments(twice, "beta", *under_contrast_prior(mean, 0.9 * sd)[:2])


def rates(rng, size=()):
    """Two rates with Gamma priors. Their share of the total is Beta, whatever the total is."""
    with pm.Model() as model:
        a, b = pm.Gamma("a", 2, 1, shape=size), pm.Gamma("b", 3, 1, shape=size)
        pm.Deterministic("share", a / (a + b))
        pm.Deterministic("ratio", a / b)
        pm.Poisson("k", a, observed=np.full(size, 5))
        pm.Poisson("l", b, observed=np.full(size, 2))
    a, b = rng.gamma(7, 0.5, (4000, *size)), rng.gamma(5, 0.5, (4000, *size))
    return model, posterior(a=a, b=b, share=a / (a + b), ratio=a / b)


@pytest.mark.once
@pytest.mark.parametrize("size", [(), (3,)])
@pytest.mark.parametrize(
    "form", ["share", "ratio", "samples", pytest.param("far", marks=pytest.mark.calibration)]
)
def test_a_prior_on_a_ratio(rng, size, form):
    (model, fit), (a, b) = rates(rng, size), (6.0, 40.0) if form == "far" else (4.0, 4.0)
    target = {"ratio": stats.betaprime(a, b), "samples": rng.beta(a, b, 4000)}.get(
        form, pm.Beta.dist(a, b)
    )
    new = pmr.change_prior(
        fit, {"ratio" if form == "ratio" else "share": target}, model=model, **QUIET
    )
    exact = stats.beta(a + 5, b + 2)
    assert_moments(new, "share", np.full(size, exact.mean()), np.full(size, exact.std()))
    assert_moments(
        new,
        "a",
        np.full(size, 6 * exact.mean()),
        np.full(size, np.sqrt(39 * exact.moment(2) - 36 * exact.mean() ** 2)),
    )


def test_the_model_for_a_refit_has_the_derived_prior(rng):
    law = stats.lognorm(0.3, scale=np.exp(-1))
    model, _ = rates(rng)
    changed = pmr.with_priors(model, {"ratio": law})
    old, new, slopes = model.compile_logp(), changed.compile_logp(), changed.compile_dlogp()
    for ratio in (0.3, 0.6, 1.2):
        point = {"a_log__": np.log(2 * ratio), "b_log__": np.log(2.0)}
        exact = law.logpdf(ratio) - stats.betaprime.logpdf(ratio, 2, 3)
        # The old prior's density is estimated to about 1.5%.
        assert new(point) - old(point) == pytest.approx(exact, abs=Z * 0.015)
        nudged = point | {"a_log__": point["a_log__"] + 1e-3}
        assert slopes(point)[0] == pytest.approx((new(nudged) - new(point)) / 1e-3, abs=0.05)


def test_the_noise_of_the_old_prior_s_estimate_is_counted(rng):
    model, fit = rates(rng)
    new = pmr.change_prior(fit, {"share": pm.Beta.dist(4.0, 4.0)}, model=model, method="ratio")
    assert new["weights"]["log_ratio_replicate"].std("replicate").min() > 0


def test_an_element_of_a_multivariate_prior_gets_that_marginal(rng):
    covariance = [[1, 0.8], [0.8, 1]]
    with pm.Model() as model:
        pm.MvNormal("x", [0, 0], covariance)
    fit = posterior(x=rng.multivariate_normal([0, 0], covariance, 4000))
    new = pmr.change_prior(fit, {"x[0]": pm.Normal.dist(0.5, 0.5)}, model=model, **QUIET)
    assert_moments(new, "x", [0.5, 0.4], [0.5, np.sqrt(0.36 + 0.16)])


@pytest.mark.parametrize(
    ("priors", "cause"),
    [
        ({"x[7]": pm.Normal.dist()}, "no element"),
        ({"x[0]": pm.Normal.dist(), "x": pm.Normal.dist()}, "overlap"),
        ({"x[0]": pm.Poisson.dist(1)}, "discrete"),
        ({"constant": pm.Normal.dist()}, "'constant'.*no parameter"),
        ({"sign": pm.Normal.dist()}, "'sign'.*discrete"),
        ({"clipped": pm.HalfNormal.dist()}, "'clipped'.*equals 0 under"),
        ({"twice": pm.Normal.dist()}, "'twice'.*fixed by the others"),
        ({"unbounded": pm.Normal.dist()}, "'flat' is improper"),
        ({"square": pm.Normal.dist(-5, 0.1)}, "next to no mass"),
        ({"square": lambda m: pm.HalfNormal.dist(m["flat"])}, "cannot depend"),
    ],
)
def test_what_cannot_take_a_prior_is_refused(priors, cause):
    with pm.Model() as model:
        x, flat = pm.Normal("x", shape=2), pm.Flat("flat")
        pm.Deterministic("constant", pm.math.constant(2.0) * 3)
        pm.Deterministic("sign", x[0] > 0)
        pm.Deterministic("clipped", pm.math.maximum(x[0], 0))
        pm.Deterministic("twice", pm.math.stack([x[0], 2 * x[0]]))
        pm.Deterministic("unbounded", flat + x[0])
        pm.Deterministic("square", x[0] ** 2)
    with pytest.raises(ValueError, match=cause):
        pmr.with_priors(model, priors)


def test_a_probability_that_a_vague_logit_rounds_to_0_or_1(rng):
    with pm.Model() as model:
        pm.Binomial(
            "y", 20, pm.Deterministic("p", pm.math.sigmoid(pm.Normal("b", 0, 1000))), observed=6
        )
    # So wide a prior is flat in the logit.
    p = rng.beta(6, 14, 4000)
    fit, exact = posterior(b=special.logit(p), p=p), stats.beta(8, 22)
    factor = pmr.log_bayes_factor(fit, {"p": pm.Beta.dist(2, 8)}, model=model, **QUIET)
    assert_moments(factor.idata, "p", exact.mean(), exact.std())
    logs = special.betaln([8, 2, 6], [22, 8, 14]) @ [1, -1, -1] - stats.norm.logpdf(0, 0, 1000)
    assert abs(factor.value - logs) < Z * factor.mcse < 0.1


@pytest.mark.parametrize("shape", [0.001, 0.01])
def test_a_vague_precision_gives_way_to_a_prior_on_its_sd(rng, shape):
    y, new = rng.normal(size=20), stats.halfnorm(0, 0.5)
    with pm.Model() as model:
        pm.Normal(
            "y", 0, pm.Deterministic("sd", pm.Gamma("prec", shape, shape) ** -0.5), observed=y
        )
    old = stats.gamma(shape + 10, scale=1 / (shape + y @ y / 2))
    fit = posterior(prec=(drawn := old.rvs(4000, random_state=rng)), sd=drawn**-0.5)
    factor = pmr.log_bayes_factor(fit, {"sd": pm.HalfNormal.dist(0.5)}, model=model, **QUIET)
    *moments, evidence = quadrature(
        lambda sd: stats.norm.logpdf(y, 0, sd[:, None]).sum(axis=1) + new.logpdf(sd), 0.1, 5
    )
    assert_moments(factor.idata, "sd", *moments)
    # Likelihood times prior over posterior is the evidence, at any value.
    before = stats.norm.logpdf(y).sum() + stats.gamma.logpdf(1, shape, 0, 1 / shape) - old.logpdf(1)
    assert abs(factor.value - evidence + before) < Z * factor.mcse < 0.1
