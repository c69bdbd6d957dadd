"""Every family and kind of formula, on short real fits.

A fit stores the sampler's log density, so the package reads its draws rightly exactly if it finds
that density at each of them. Moving draws checks that, and refuses them otherwise.
"""

import warnings

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from bambi.defaults.families import BUILTIN_FAMILIES

import pymc_reweight as pmr
from pymc_reweight.backends.flags import without_compiler
from pymc_reweight.io.container import groups_of
from tests.backends.differential import INTERPRETED
from tests.helpers import group

pytestmark = [
    pytest.mark.filterwarnings("ignore::pymc_reweight.UnreliableWeightsWarning"),
    pytest.mark.filterwarnings("error::FutureWarning:pymc_reweight"),
]
RESPONSES = {
    "y": ["asymmetriclaplace", "exgaussian", "gaussian", "laplace", "t"],
    "angle": ["vonmises"],
    "time": ["exponential", "gamma", "lognormal", "wald", "weibull"],
    "spend": ["hurdle_gamma", "hurdle_lognormal"],
    "share": ["beta"],
    "yes": ["bernoulli"],
    "k": ["poisson", "negativebinomial", "hurdle_poisson", "hurdle_negativebinomial"],
    "m": ["zero_inflated_poisson", "zero_inflated_negativebinomial"],
    "p(k, n)": ["binomial", "beta_binomial", "zero_inflated_binomial"],
    "grade": ["categorical", "cumulative", "sratio"],
    "c(k, m, n)": ["multinomial", "dirichlet_multinomial"],
}
LINKS = dict.fromkeys(["gamma", "wald"], "log")
CASES = [
    (f"{response} ~ x", family)
    for response, families in RESPONSES.items()
    for family in families
    if family in BUILTIN_FAMILIES
]
CASES += [
    ("np.log(time) ~ x + np.exp(z)", "gaussian"),
    ("censored(time, status) ~ x", "weibull"),
    ("truncated(time, lb=0, ub=9) ~ x", "gaussian"),
    ("constrained(time, lb=0, ub=9) ~ x", "gaussian"),
    ("weighted(y, share) ~ x", "gaussian"),
    ("y ~ x + bs(z, df=4)", "gaussian"),
    ("y ~ x + hsgp(z, m=4, c=1.5)", "gaussian"),
    ("y ~ x + hsgp(z, by=status, m=3, c=1.5)", "gaussian"),
    ("k ~ x * status + offset(share) + (z | site)", "poisson"),
    ("grade ~ x + status + (1 | site)", "categorical"),
    (("y ~ x", "sigma ~ z + (1 | site)"), "gaussian"),
]


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 36
    time = rng.gamma(3, 0.5, n)
    columns = {
        "x": rng.normal(2, 1, n),
        "z": rng.normal(1, 0.5, n),
        "site": list("abcd") * 9,
        "status": ["none", "none", "right"] * 12,
        "y": rng.normal(size=n),
        "angle": rng.vonmises(0, 2, n),
        "time": time,
        "spend": time * (rng.random(n) < 0.7),
        "share": rng.beta(3, 3, n),
        "yes": rng.integers(2, size=n),
        "k": rng.poisson(1.5, n),
        "m": rng.poisson(1, n),
        "n": np.full(n, 9),
        "grade": pd.Categorical(rng.choice(list("pqr"), n), ordered=True),
    }
    return pd.DataFrame(columns)


def build(formula, family, data, **options):
    formula = bmb.Formula(*formula) if isinstance(formula, tuple) else formula
    with warnings.catch_warnings(action="ignore"):
        model = bmb.Model(formula, data, family=family, link=LINKS.get(family), **options)
        model.build()
    return model


def short_fit(model):
    """Too short to converge, and in PyTensor's interpreter, since compiling takes longest."""
    with without_compiler(INTERPRETED), warnings.catch_warnings(action="ignore"):
        with model.backend.model:
            step = pm.NUTS(max_treedepth=2, early_max_treedepth=2, step_scale=0.05)
            if model.family.name == "hurdle_negativebinomial":
                # Its gradient is a series, which the interpreter takes minutes over.
                step = pm.Slice()
        fit = model.fit(
            draws=60,
            tune=30,
            chains=1,
            step=step,
            inference_method="pymc",
            random_seed=0,
            progressbar=False,
            compute_convergence_checks=False,
        )
    return fit


def completed(model, fit):
    """With the response's parameters, and its log likelihood wherever Bambi can compute that."""
    with without_compiler(INTERPRETED), warnings.catch_warnings(action="ignore"):
        if model.formula.main.startswith(("censored", "truncated", "constrained", "weighted")):
            return model.predict(fit, inplace=False)
        return model.compute_log_likelihood(fit, inplace=False)


def test_every_family_is_covered():
    assert {family for _, family in CASES} == set(BUILTIN_FAMILIES)


def marked(formula, family):
    """Families with one kind of response differ in their density, which tests/backends covers."""
    is_alike = family in RESPONSES.get(str(formula).removesuffix(" ~ x"), [])[1:]
    return pytest.param(formula, family, marks=[pytest.mark.once] if is_alike else [])


@pytest.mark.parametrize(("formula", "family"), [marked(*case) for case in CASES], ids=str)
def test_moved_draws_are_bambi_s_own(data, formula, family):
    model = build(formula, family, data)
    fit, priors = completed(model, short_fit(model)), {"x": bmb.Prior("Normal", mu=0, sigma=0.2)}
    new = pmr.change_prior(
        fit, priors, model=model, method="moment_match", random_seed=0, progressbar=False
    )
    before, after = group(fit, "posterior"), group(new, "posterior")
    assert {n: x.dims for n, x in after.items()} == {n: x.dims for n, x in before.items()}
    again = completed(pmr.with_priors(model, priors), new)
    for name in {"posterior", "log_likelihood"} & set(groups_of(fit)):
        for variable, expected in group(again, name).items():
            np.testing.assert_allclose(group(new, name)[variable], expected, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(
    "priors",
    [
        {"x": bmb.Prior("Normal", mu=0, sigma=0.2)},
        {"sigma": {"z": bmb.Prior("Laplace", mu=0, b=1)}},
        {"mu": {"Intercept": bmb.Prior("Normal", mu=3, sigma=1)}},
    ],
    ids=["term", "other formula", "nested"],
)
def test_with_priors_is_the_model_that_a_user_would_write(data, priors):
    formula = ("y ~ x + (1 | site)", "sigma ~ z")
    model = build(formula, "gaussian", data)
    before = str(model)
    written = build(formula, "gaussian", data, priors=priors)
    assert str(pmr.with_priors(model, priors)) == str(written)
    assert str(model) == before


def test_priors_by_alias_and_by_variable_name(data):
    model = build(("y ~ x", "sigma ~ z"), "gaussian", data)
    model.set_alias({"mu": {"x": "slope"}})
    prior = bmb.Prior("Laplace", mu=0, b=1)
    with model_of(build("y ~ x", "gaussian", data)) as enclosing:
        new = pmr.with_priors(model, {"slope": prior, "sigma_z": prior})
    assert str(new).count("Laplace") == 2
    assert "slope" in model_of(new).named_vars
    assert "slope" not in enclosing.named_vars


def model_of(model):
    return model.backend.model
