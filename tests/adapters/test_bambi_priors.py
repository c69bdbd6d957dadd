"""Each part of a new Bambi prior is applied or refused, also where Bambi would ignore it."""

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_reweight as pmr
from pymc_reweight.model.graph import ModelGraph
from tests.helpers import Z, assert_moments

MEANS = np.array([0.2, 1.9, 1.1, -0.4, 2.6, 0.9, 1.5])
DATA = pd.DataFrame({"g": np.repeat(list("abcdefg"), 4), "x": np.linspace(1, 2, 28)})
DATA["y"] = np.repeat(MEANS, 4) + np.tile([-0.8, 0.8, -0.3, 0.3], 7)
SCALES = np.arange(0.0005, 8, 0.001)
NORMAL, HALF = bmb.Prior("Normal", mu=1, sigma=2), bmb.Prior("HalfNormal", sigma=1)


def about(mu, **others):
    return bmb.Prior("Normal", mu=mu, sigma=HALF, **others)


def built(*formulas, **options):
    model = bmb.Model(bmb.Formula(*formulas), DATA, **options)
    model.build()
    return model


def density_of_scale(mu):
    likelihood = stats.norm.pdf(MEANS[:, None], mu, np.hypot(SCALES, 0.5)).prod(axis=0)
    return likelihood * stats.halfnorm.pdf(SCALES)


def scale_moments(mu):
    mean, square = (np.average(SCALES**k, weights=density_of_scale(mu)) for k in (1, 2))
    return mean, np.sqrt(square - mean**2)


def test_the_location_of_a_non_centred_term(rng):
    model = built("y ~ 0 + (1|g)", priors={"1|g": about(0), "sigma": 1.0})
    scale = rng.choice(SCALES, (4, 1000, 1), p=density_of_scale(0) / density_of_scale(0).sum())
    variance = 1 / (4 + scale**-2)
    effects = rng.normal(4 * MEANS * variance, np.sqrt(variance))
    fit = pmr.as_fit({"1|g_sigma": scale[..., 0], "1|g": effects}, model=model)
    options, priors = {"model": model, "random_seed": 0}, {"1|g": about(0.5)}

    new = pmr.change_prior(fit, priors, **options)
    assert_moments(new, "1|g_sigma", *scale_moments(0.5))
    factor = pmr.log_bayes_factor(fit, priors, **options)
    exact = np.log(density_of_scale(0.5).sum() / density_of_scale(0).sum())
    assert abs(factor.value - exact) < Z * factor.mcse
    audit = pmr.audit_priors(fit, priors=priors, var_names=["1|g_sigma"], **options)
    trial = audit.trials.iloc[0]
    assert abs(trial["mean"] - scale_moments(0.5)[0]) < Z * trial["mcse_shift"] * scale.std()
    options["model"] = pmr.with_priors(model, priors)
    assert_moments(
        pmr.change_prior(new, {"1|g": about(0.3)}, **options), "1|g_sigma", *scale_moments(0.3)
    )


@pytest.mark.parametrize(
    ("formulas", "priors", "label"),
    [
        (["y ~ (x|g)"], {"group_specific": about(-1.0)}, "x|g"),
        (["y ~ (1|g)"], {"1|g": about(np.arange(7.0))}, "1|g"),
        (["y ~ (1|g)"], {"1|g": about(NORMAL)}, "1|g"),
        (["y ~ (1|g)"], {"1|g": about(about(3.0))}, "1|g_mu"),
        (["y ~ x", "sigma ~ (1|g)"], {"sigma": {"1|g": about(2.0)}}, "sigma_1|g"),
    ],
    ids=["kind", "by level", "hyperprior", "nested", "other formula"],
)
def test_a_non_centred_term_has_the_centred_one_s_prior(rng, formulas, priors, label):
    # A later change of another prior must keep it.
    new = pmr.with_priors(pmr.with_priors(built(*formulas), priors), {"Intercept": NORMAL})
    ours = ModelGraph(new.backend.model)
    centred = ModelGraph(built(*formulas, priors=priors, noncentered=False).backend.model)
    values = {name: rng.uniform(0.5, 2, (3, *ours.shape(name))) for name in ours.free}
    scaled = values | {label: ours.function(label)(values)[0]}
    jacobian = np.log(scaled[label] / values[f"{label}_offset"])
    np.testing.assert_allclose(
        ours.function(f"{label}_offset")(values)[0], centred.function(label)(scaled)[0] + jacobian
    )


@pytest.mark.parametrize(
    "priors",
    [{"common": NORMAL}, {"sigma": HALF, "Intercept": NORMAL, "1|g": about(0)}],
    ids=["kind", "terms"],
)
def test_automatic_scaling_leaves_given_priors_alone(priors):
    new = pmr.with_priors(built("y ~ x + (1|g)"), priors)
    assert str(new) == str(built("y ~ x + (1|g)", priors=priors))


@pytest.mark.parametrize(
    ("formula", "priors", "message"),
    [
        ("y ~ (1|g)", {"1|g": about(0, tau=3)}, r"ignore \['tau'\]"),
        ("y ~ (1|g)", {"1|g": about(0, dist=pm.Laplace)}, r"ignore \['dist'\]"),
        ("y ~ (1|g)", {"1|g": bmb.Prior("StudentT", nu=3, sigma=HALF)}, "offset a prior"),
        ("y ~ x", {"group_specific": about(0)}, "no group_specific terms"),
        ("y ~ x", {"x": NORMAL, "mu": {"x": HALF}}, "more than one prior"),
        ("y ~ offset(x)", {"offset(x)": NORMAL}, "takes no prior"),
        ("y ~ hsgp(x, m=3, c=2)", {"hsgp(x, m=3, c=2)": {"length": HALF}}, "keys among.*ell"),
    ],
    ids=["argument", "dist", "family", "kind", "twice", "offset", "hsgp"],
)
def test_what_cannot_be_applied_is_refused(formula, priors, message):
    with pytest.raises(ValueError, match=message):
        pmr.with_priors(built(formula), priors)


def test_a_second_model_whose_location_bambi_ignores(rng):
    model = built("y ~ 0 + (1|g)", priors={"sigma": 1.0})
    draws = {"1|g_sigma": rng.gamma(2, 1, (4, 100)), "1|g": rng.normal(size=(4, 100, 7))}
    second = built("y ~ 0 + (1|g)", priors={"1|g": about(2), "sigma": 1.0})
    with pytest.raises(ValueError, match="Bambi ignores"):
        pmr.change_prior(pmr.as_fit(draws, model=model), second, model=model)
