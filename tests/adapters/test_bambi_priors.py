"""Each part of a new Bambi prior is applied or refused, also where Bambi would ignore it."""

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_reweight as pmr

MEANS = np.array([0.2, 1.9, 1.1, -0.4, 2.6, 0.9, 1.5])
DATA = pd.DataFrame({"g": np.repeat(list("abcdefg"), 4), "x": np.linspace(1, 2, 28)})
DATA["y"] = np.repeat(MEANS, 4) + np.tile([-0.8, 0.8, -0.3, 0.3], 7)
NORMAL, HALF = bmb.Prior("Normal", mu=1, sigma=2), bmb.Prior("HalfNormal", sigma=1)


def about(mu, **others):
    return bmb.Prior("Normal", mu=mu, sigma=HALF, **others)


def built(*formulas, **options):
    model = bmb.Model(bmb.Formula(*formulas), DATA, **options)
    model.build()
    return model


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
        ("y ~ (1|g)", {"1|g": about(2)}, r"ignore \['mu'\]"),
        ("y ~ (x|g)", {"group_specific": about(NORMAL)}, r"ignore \['mu'\]"),
        ("y ~ (1|g)", {"1|g": about(0, tau=3)}, r"ignore \['tau'\]"),
        ("y ~ (1|g)", {"1|g": about(0, dist=pm.Laplace)}, r"ignore \['dist'\]"),
        ("y ~ (1|g)", {"1|g": bmb.Prior("StudentT", nu=3, sigma=HALF)}, "offset a prior"),
        ("y ~ x", {"group_specific": about(0)}, "no group_specific terms"),
        ("y ~ x", {"x": NORMAL, "mu": {"x": HALF}}, "more than one prior"),
        ("y ~ offset(x)", {"offset(x)": NORMAL}, "takes no prior"),
        ("y ~ hsgp(x, m=3, c=2)", {"hsgp(x, m=3, c=2)": {"length": HALF}}, "keys among.*ell"),
    ],
    ids=["mu", "hyperprior", "argument", "dist", "family", "kind", "twice", "offset", "hsgp"],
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
