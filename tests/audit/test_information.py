"""A prior's worth in observations, and the chance of data as far from it as these."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_reweight.model.parts import Part
from pymc_reweight.studies.audit.information import Worth
from pymc_reweight.studies.audit.standing import standing_of
from tests.audit.test_alternatives import fit_of

X = Part("x", "x")
LIKELIHOODS = {
    "binomial": lambda x: pm.Binomial("y", [20, 5], x, observed=[8, 1]),
    "Bernoulli": lambda x: pm.Bernoulli("y", x, observed=[0, 1, 1]),
    "Poisson": lambda x: pm.Poisson("y", x, observed=[0, 3, 1]),
    "exponential": lambda x: pm.Exponential("y", x, observed=[0.5, 2.0]),
    "mean": lambda x: pm.Normal("y", x, 3, observed=[0.5, 2.0]),
    "precision": lambda x: pm.Normal("y", 0, tau=x, observed=[0.5, 2.0]),
}


def worth(prior, likelihood, rng):
    with pm.Model() as model:
        LIKELIHOODS[likelihood](prior())
    return Worth(fit_of(model, x=rng.uniform(0.3, 0.5, 40)), set()).of(X, rng).item()


@pytest.mark.parametrize(
    ("prior", "likelihood", "truth"),
    [
        (lambda: pm.Beta("x", 20.0, 60.0), "binomial", 80),
        (lambda: pm.Beta("x", 1.0, 1.0), "Bernoulli", 2),
        (lambda: pm.Beta("x", 0.5, 0.5), "binomial", 1),
        (lambda: pm.Gamma("x", 9, 3), "Poisson", 3),
        (lambda: pm.Gamma("x", 0.5, 2), "Poisson", 2),
        (lambda: pm.Gamma("x", 9, 3), "exponential", 9),
        (lambda: pm.Gamma("x", 4, 3), "precision", 8),
        (lambda: pm.Normal("x", 1, 0.5), "mean", 36),
        (lambda: pm.Normal("x", 0, 100), "mean", 9e-4),
    ],
)
def test_the_worth_of_a_conjugate_prior(rng, prior, likelihood, truth):
    assert worth(prior, likelihood, rng) == pytest.approx(truth, rel=0.03)


@pytest.mark.parametrize(
    ("family", "law", "first", "second", "likelihood", "span", "information"),
    [
        (pm.Beta, stats.beta, [20, 1], [60, 1], "binomial", (0, 1), lambda p: 1 / (p * (1 - p))),
        (pm.Beta, stats.beta, [30, 9], [70, 4], "binomial", (0, 1), lambda p: 1 / (p * (1 - p))),
        (pm.Normal, stats.norm, [1, 0], [0.3, 5], "mean", (-30, 30), lambda x: 1 / 9),
        (
            pm.Gamma,
            lambda a, b: stats.gamma(a, 0, 1 / b),
            [40, 2],
            [20, 1],
            "Poisson",
            (0, 20),
            np.reciprocal,
        ),
    ],
)
def test_the_worth_of_a_mixture_is_its_definition(
    rng, family, law, first, second, likelihood, span, information
):
    x, parts = np.linspace(*span, 200_001)[1:-1], np.array([first, second], dtype=float)
    density = law(*parts).pdf(x[:, None]) @ [0.8, 0.2]
    curvature = -np.gradient(np.gradient(np.log(density), x), x)
    truth = np.trapezoid(density * curvature / information(x), x)
    found = worth(lambda: pm.Mixture("x", [0.8, 0.2], family.dist(*parts)), likelihood, rng)
    assert found == pytest.approx(truth, rel=0.03)


@pytest.mark.filterwarnings("ignore:No safe default transform")
def test_a_uniform_part_is_worth_what_a_flat_beta_is(rng):
    found = [
        worth(
            lambda x=x: pm.Mixture("x", [0.8, 0.2], [pm.Beta.dist(12.0, 38.0), x]), "binomial", rng
        )
        for x in (pm.Uniform.dist(0, 1), pm.Beta.dist(1, 1))
    ]
    assert found[0] == pytest.approx(found[1], rel=0.03)


def test_a_vague_gamma_is_in_conflict_only_where_its_rate_bites(rng):
    with pm.Model() as model:
        LIKELIHOODS["precision"](pm.Gamma("x", 0.001, 0.001))
    usual, huge = (
        standing_of(fit_of(model, x=rng.gamma(10, size, 400)), X, np.full(400, 1 / 400), rng)
        for size in (3, 1e3)
    )
    assert usual.surprise > 0.5 and huge.surprise < 0.003


def test_each_element_counts_the_rows_that_depend_on_it(rng):
    with pm.Model() as model:
        x = pm.Beta("x", [2.0, 10.0], [3.0, 20.0])
        pm.Binomial("y", [10, 20, 30], x[[0, 1, 1]], observed=[3, 7, 9])
    np.testing.assert_allclose(Worth(fit_of(model), set()).of(X, rng), [5, 30], rtol=0.03)


@pytest.mark.parametrize(("sd", "estimate"), [(2, 0.9), (1, 2.8), (1, 7.0), (0.7, 2.0), (10, 25.0)])
def test_the_conflict_p_of_a_normal_mean(rng, sd, estimate):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", 0, sd), 1, observed=estimate)
    share = 1 / (1 + sd**-2)
    fit = fit_of(model, x=rng.normal(share * estimate, share**0.5, 40_000))
    p = standing_of(fit, X, np.full(40_000, 1 / 40_000), rng).surprise
    assert stats.norm.isf(p / 2) == pytest.approx(estimate / np.hypot(1, sd), rel=0.04)
