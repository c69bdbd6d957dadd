"""What a transform does decides the support, the order and the normalisation."""

import numpy as np
import pymc as pm
import pytest
from pymc.distributions import transforms as tr
from scipy import stats

import pymc_reweight as pmr
from pymc_reweight.backends.flags import without_compiler
from pymc_reweight.model.graph import ModelGraph
from pymc_reweight.model.support import support_of
from tests.backends.differential import INTERPRETED
from tests.helpers import Z, assert_moments, group, posterior
from tests.model import pairings, transforms

INF = np.inf


def assert_region(model, lower, upper, order):
    support = support_of(ModelGraph(model), "x")
    low, high = support.bounds({})
    np.testing.assert_allclose([low.min(), high.max()], [lower, upper])
    assert support.region.order == order


@pytest.mark.parametrize(
    ("prior", "transform", "keyword", "region"),
    [
        ("normal", "log_exp_m1", "transform", (0, INF, 0)),
        ("normal", "circular", "transform", (-np.pi, np.pi, 0)),
        ("normal", "arctanh", "transform", (-1, 1, 0)),
        ("normal", "positive descending", "transform", (0, INF, -1)),
        ("normal", "below, ordered", "transform", (-INF, 0.75, -1)),
        ("normal", "ordered, log", "transform", (0, INF, 0)),
        ("gamma", "interval", "default_transform", (0.25, 0.75, 0)),
        ("gamma", "interval", "transform", (np.exp(0.25), np.exp(0.75), 0)),
        ("gamma", "positive", "transform", (1, INF, 1)),
        ("beta", "log", "transform", (0.5, 1, 0)),
        ("upper", "ordered", "transform", (-INF, 2, -1)),
    ],
)
def test_the_region_of_a_transform(prior, transform, keyword, region):
    assert_region(transforms.model_of(prior, transform, keyword), *region)


@pytest.mark.parametrize(
    ("old", "prior", "region"),
    [
        (("normal", "positive", "transform"), pm.HalfNormal.dist(), (0, INF, 1)),
        (("normal", "ordered", "transform"), pm.TruncatedNormal.dist(upper=0), (-INF, 0, 1)),
        (("normal", "descending", "transform"), pm.Beta.dist(2, 2), (0, 1, -1)),
        (("normal", "ordered", "transform"), pm.VonMises.dist(0, 1), (-np.pi, np.pi, 1)),
        (("normal", "log", "transform"), pm.Uniform.dist(-2, 2), (0, 2, 0)),
        (("normal", "log", "transform"), pm.MvNormal.dist(np.ones(3), np.eye(3)), (0, INF, 0)),
        (("gamma", "ordered", "transform"), pm.Normal.dist(), (-INF, INF, 1)),
        (("gamma", "positive", "default_transform"), pm.Normal.dist(), (0, INF, 1)),
        (("gamma", "interval", "default_transform"), stats.norm(0.5), (0.25, 0.75, 0)),
        (("gamma", "log_exp_m1", "default_transform"), pm.Normal.dist(), (-INF, INF, 0)),
    ],
)
def test_a_new_prior_keeps_the_constraint_and_can_be_sampled(old, prior, region):
    new = pmr.with_priors(transforms.model_of(*old), {"x": prior})
    assert_region(new, *region)
    with without_compiler(INTERPRETED):
        assert np.isfinite(new.compile_logp()(new.initial_point(0)))


def test_a_narrow_prior_does_not_hide_the_constraint_from_the_next():
    old = transforms.model_of("gamma", "interval", "default_transform")
    narrow = pmr.with_priors(old, {"x": pm.Uniform.dist(0.4, 0.5)})
    assert_region(pmr.with_priors(narrow, {"x": pm.Normal.dist()}), 0.25, 0.75, 0)


def test_a_prior_with_no_mass_within_the_constraint():
    with pytest.raises(ValueError, match="'x'.*no mass within the bounds"):
        pmr.with_priors(transforms.model_of("normal", "log", "transform"), {"x": stats.uniform(-3)})


@pytest.mark.parametrize(
    "case",
    [
        ("normal", "positive descending", "transform"),
        ("normal", "zero sum", "transform"),
        ("unequal", "logodds, ordered", "transform"),
        ("gamma", "interval", "default_transform"),
        ("gamma", "circular", "transform"),
        ("upper", "ordered", "transform"),
        ("dirichlet", "ordered", "transform"),
        ("mvnormal", "ordered", "transform"),
    ],
    ids=" ".join,
)
def test_without_data_evidence_and_bayes_factor_are_one(rng, case):
    """A quick part of `benchmarks/transforms.py`."""
    found = pairings.nulls(transforms.model_of(*case), transforms.other_member(case[0]), rng)
    assert abs(found.evidence) < Z
    assert abs(found.bayes_factor) < Z


def test_a_transform_that_wraps_is_refused_by_name(rng):
    model = transforms.model_of("von mises", "ordered", "transform")
    with pytest.raises(ValueError, match="transform of 'x' wraps"):
        pmr.log_evidence(posterior(x=rng.vonmises(0, 1, (4000, 3))), model=model)


def test_a_cut_that_depends_on_a_parent(rng):
    """The cut favours a high mu, so a new prior on mu changes the mass though x's stays."""
    with pm.Model() as model:
        pm.Normal("x", pm.Normal("mu"), 1.0, default_transform=tr.log, initval=1.0)
    mu = rng.normal(size=12_000)
    x = rng.normal(mu)
    fit = posterior(mu=mu[x > 0][:4000], x=x[x > 0][:4000])
    evidence = pmr.log_evidence(fit, model=model, random_seed=0)
    assert abs(evidence.value) < Z * evidence.mcse < 0.1
    table = pmr.sensitivity(
        fit, {"up": {"mu": pm.Normal.dist(0.6, 0.7)}}, model=model, random_seed=0
    )
    error = np.sqrt(1 / table["ess"].iloc[0] - 1 / 4000 + 2 * evidence.mcse**2)
    # Without the masses it would be log(0.69 / 0.5) = 0.32.
    assert abs(table["log_bayes_factor"].iloc[0]) < Z * error < 0.1


@pytest.mark.parametrize(
    ("prior", "law"),
    [
        (lambda **kw: pm.CustomDist("x", logp=lambda v: -v, **kw), stats.expon()),
        (lambda **kw: pm.Flat("x", default_transform=tr.Interval(1, 4)), stats.uniform(1, 3)),
    ],
    ids=["only a logp", "flat between bounds"],
)
def test_priors_that_cannot_be_drawn_from(rng, prior, law):
    with pm.Model() as model:
        prior(default_transform=tr.log, initval=1.0)
    evidence = pmr.log_evidence(posterior(x=law.rvs(4000, rng)), model=model, random_seed=0)
    assert abs(evidence.value) < Z * evidence.mcse < 0.05


def ordered_draws(rng, y, sd, count):
    """Of positive, ascending x ~ N(0, sd), each seen once with unit noise."""
    precision = 1 + sd**-2
    x = rng.normal(y / precision, precision**-0.5, (20 * count, 2))
    return x[(x[:, 0] > 0) & (x[:, 1] > x[:, 0])][:count]


def test_moving_keeps_values_positive_and_ordered(rng):
    y = np.array([5.0, 8.0])
    with pm.Model() as model:
        x = pm.Normal("x", 0, 10, shape=2, transform=tr.Ordered(positive=True), initval=[1, 2])
        pm.Normal("y", x, 1, observed=y)
    fit = posterior(x=ordered_draws(rng, y, 10, 4000))
    new = pmr.change_prior(fit, {"x": pm.HalfNormal.dist(0.3)}, model=model, random_seed=0)
    exact = ordered_draws(rng, y, 0.3, 200_000)
    assert_moments(new, "x", exact.mean(axis=0), exact.std(axis=0))


def test_a_second_model_that_drops_the_order_reaches_both_labellings(rng):
    def build(**options):
        with pm.Model() as model:
            x = pm.Normal("x", 0, 10, shape=2, **options)
            pm.Normal("y", x.max() - x.min(), 0.3, observed=8.0)
            pm.Normal("middle", x.mean(), 0.3, observed=0.0)
        return model

    gap, middle = rng.normal([8, 0], 0.3, (4000, 2)).T
    fit = posterior(x=middle[:, None] + gap[:, None] * [-0.5, 0.5])
    old = build(transform=tr.ordered, initval=[-1, 1])
    with pytest.warns(pmr.UnreliableWeightsWarning, match="wider support"):
        pmr.change_prior(fit, build(), model=old, method="ratio")
    new = pmr.change_prior(fit, build(), model=old, random_seed=0, progressbar=False)
    share = (group(new, "posterior")["x"].values[..., 0] > 0).mean()
    assert abs(share - 0.5) < Z * 0.5 / np.sqrt(pmr.diagnose(new).ess)


def test_zero_sums_along_another_axis_are_another_surface(rng):
    def build(axis):
        with pm.Model() as model:
            pm.Normal("x", shape=(3, 3), transform=tr.ZeroSumTransform([axis]))
        return model

    x = rng.normal(size=(400, 3, 3))
    with pytest.raises(ValueError, match="'x' lives on a surface.*another"):
        pmr.change_prior(posterior(x=x - x.mean(-1, keepdims=True)), build(-2), model=build(-1))
