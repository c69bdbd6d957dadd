"""What is tried for each family, and that it can be typed in again."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_reweight as pmr
from pymc_reweight.adapters.base import Adapter
from pymc_reweight.io.source import Draws
from pymc_reweight.model.graph import ModelGraph
from pymc_reweight.model.parts import Part
from pymc_reweight.studies.audit.alternatives import alternatives_for
from pymc_reweight.studies.audit.subjects import NON_CENTRED, hierarchies_in, reasons_to_skip
from tests.audit.test_audit import QUIET
from tests.helpers import Z, posterior, quadrature, scalar_case


def fit_of(model, **draws):
    """Any draws will do for reading a model, so those not given are from the prior."""
    rvs = [rv for rv in model.free_RVs if rv.name not in draws]
    drawn = pm.draw(rvs, 40, random_seed=0, mode="FAST_COMPILE") if rvs else []
    draws |= {rv.name: x for rv, x in zip(rvs, drawn)}
    return Adapter(model).fit(Draws.read(posterior(**draws)))


def as_precision():
    x = pm.Gamma("x", 0.001, 0.001)
    pm.Normal("y", 0, tau=x, observed=[0.1, -0.3])


def as_log_odds_ratio():
    pm.Bernoulli("y", logit_p=pm.Normal("x", 0, 100) * np.array([0, 1, 1]), observed=[0, 1, 1])


def as_effects():
    pm.Normal(
        "y", pm.Normal("x", pm.Normal("mu"), pm.HalfNormal("s"), shape=5), observed=np.ones(5)
    )


STACKED = {"w": [0.8, 0.2], "mu": [1.0, 0.0], "sigma": [0.3, 5.0]}
NEAR = {"x": np.linspace(0.5, 6, 40)}
FAMILIES = {
    "vague precision": (
        as_precision,
        NEAR,
        "Gamma(alpha=0.1, beta=0.1)",
        "half-normal on 1 / sqrt",
    ),
    "log odds ratio": (as_log_odds_ratio, NEAR, "data's scale: Normal(mu=0, sigma=2.5)"),
    "effects": (as_effects, {}, "x ~ StudentT(nu=4, mu=mu, sigma=0.8 * s)"),
    "flat": (lambda: pm.HalfFlat("x"), NEAR, "data's scale: HalfNormal(sigma=6.5)"),
    "wide": (
        lambda: pm.Uniform("x", 0, 100),
        NEAR,
        "data's scale: TruncatedNormal(mu=0, sigma=6.5",
    ),
    "far from 0": (lambda: pm.Normal("x", 1000.5, 0.1), {}, "Normal(mu=1000.6, sigma=0.1)"),
    "long vector": (lambda: pm.Normal("x", np.arange(9.0), 2), {}, "mu=[0, 1, 2, 3, ...], sigma=4"),
    "mixture": (
        lambda: pm.NormalMixture("x", **STACKED, shape=2),
        {},
        "w=[0.5, 0.5]",
        "alone: Normal(mu=0, sigma=5)",
        "[Normal(mu=1.212, sigma=0.3), Normal(mu=0, sigma=5)]",
    ),
    "weights by arm": (
        lambda: pm.NormalMixture("x", **STACKED | {"w": [[0.8, 0.2], [0, 1]]}),
        {},
        "w=[[0.5, 0.5], [0, 1]]",
        "alone: Normal(mu=0, sigma=5)",
    ),
    "few rates": (
        lambda: pm.Gamma("x", 0.01, 0.01, shape=2),
        {"x": np.ones((40, 2))},
        "Jeffreys: Gamma(alpha=0.5, beta=0.01)",
    ),
    "unknown weights": (
        lambda: pm.NormalMixture("x", **STACKED | {"w": pm.Dirichlet("w", [1.0, 1.0])}),
        {},
        "w=w, comp_dists=[Normal(mu=1, sigma=0.6)",
    ),
    "Dirichlet": (lambda: pm.Dirichlet("x", np.full(3, 8.0)), {}, "a=[2, 2, 2]", "a=[1, 1, 1]"),
    "LKJ": (lambda: pm.LKJCorr("x", n=2, eta=2), {}, "eta=1)", "eta=4)"),
    "LKJ and sds": (
        lambda: pm.LKJCholeskyCov("x", n=2, eta=2, sd_dist=pm.HalfNormal.dist(1, shape=2)),
        {},
        "eta=1,",
        "sd_dist=HalfNormal(sigma=2)",
    ),
    "MvNormal": (
        lambda: pm.MvNormal("x", [0, 0], [[1, 0.5], [0.5, 1]]),
        {},
        "cov=[[4, 2], [2, 4]]",
    ),
    "zero sum": (lambda: pm.ZeroSumNormal("x", 3, shape=4), {}, "sigma=6"),
    "not in the table": (lambda: pm.Wald("x", 1, 3), {}, "to the power 2", "shifted up: Trunc"),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_a_reviewer_s_alternatives_are_tried_and_can_be_typed_in_again(name):
    build, draws, *expected = FAMILIES[name]
    with pm.Model() as model:
        build()
    fit = fit_of(model, **draws)
    trials = alternatives_for(fit, Part("x", "x"), hierarchies_in(fit, {}))
    labels = "\n".join(trial.label for trial in trials)
    assert [text for text in expected if text not in labels] == [], labels
    values = fit.values(fit.graph.free)
    for trial in [trial for trial in trials if trial.priors][-3:]:
        typed = {key: eval(code, {"pm": pm, "np": np}) for key, code in trial.code.items()}
        ours, theirs = (
            ModelGraph(pmr.with_priors(model, priors)).log_density(["x"])(values)[0]
            for priors in (trial.priors, typed)
        )
        np.testing.assert_allclose(ours, theirs, rtol=1e-7)
        assert not np.allclose(ours, fit.graph.log_density(["x"])(values)[0], rtol=1e-7)


ROWS = np.linspace(1, 2, 7)
POTENTIALS = {
    "a density": (lambda b: pm.logp(pm.Normal.dist([0, 1, 2], 0.2), b), None),
    "smoothness": (lambda b: -((np.diff(np.eye(3), axis=0) @ b) ** 2).sum(), None),
    "neighbours": (lambda b: -((b[[0, 1, 0]] - b[[1, 2, 2]]) ** 2).sum(), None),
    "a power prior": (lambda b: 0.5 * pm.logp(pm.Normal.dist(b[0], 1), ROWS).sum(), None),
    "earlier estimates": (lambda b: -0.25 * (((ROWS - b[0]) / 0.2) ** 2).sum(), None),
    "correlated estimates": (lambda b: -(ROWS - b[0]) @ (np.eye(7) + 0.1) @ (ROWS - b[0]), None),
    "whole estimates": (lambda b: -abs(b[0] - np.array([1, 2, 4, 5])).sum(), None),
    "a mixture": (lambda b: pt.logsumexp(pm.logp(pm.Normal.dist(0, [0.1, 3]), b[0])), None),
    "survey weights": (
        lambda b: np.linspace(0.3, 1, 40) * pm.logp(pm.Normal.dist(b[0]), np.arange(40) / 40),
        "hold data",
    ),
    "censored counts": (lambda b: 12 * pm.logccdf(pm.Normal.dist(b[0]), 2.0), "hold data"),
    "censored rows": (lambda b: -pt.exp(b[0]) * ROWS, "hold data"),
    "censored Gumbel rows": (lambda b: -pt.exp((ROWS - b[0]) / 2), "hold data"),
    "rows by arm": (lambda b: -pt.exp(b[np.arange(7) % 2]), "hold data"),
    "a constraint": (lambda b: pt.switch(b[0] < 9, 0, -np.inf), "forbids"),
}


@pytest.mark.parametrize("name", POTENTIALS)
def test_a_potential_is_a_prior_unless_it_holds_data(name):
    term, reason = POTENTIALS[name]
    with pm.Model() as model:
        b = pm.Normal("b", 0, 2, shape=3)
        pm.Potential("extra", term(b))
        pm.Normal("y", b, observed=[1.0, 2, 3])
    found = reasons_to_skip(fit_of(model)).get("extra")
    assert found is None if reason is None else reason in found


@pytest.mark.parametrize(
    ("term", "power"),
    [
        (lambda logp, p: (np.array([0.6, 0.4]) * logp).sum(), 0.6),
        (lambda logp, p: pt.dot(np.array([0.6, 0.4]), logp), 0.6),
        (lambda logp, p: 1.0 * logp, 1.0),
        (lambda logp, p: 0.5 * (p - pt.exp(p) * np.arange(40)).sum(), 0.5),
        (lambda logp, p: logp.sum() / 2, 0.5),
        (lambda logp, p: 0.5 * (24 * pt.log(p) + 76 * pt.log1p(-p)), 0.5),
    ],
)
def test_a_power_prior_is_also_tried_without_borrowing(term, power):
    with pm.Model() as model:
        p = pm.Beta("p", 1, 1)
        pm.Potential("earlier", term(pm.logp(pm.Binomial.dist([50, 50], p), [11, 13]), p))
        pm.Binomial("y", 20, p, observed=8)
    fit = fit_of(model)
    powers = [trial.numbers["power"] for trial in alternatives_for(fit, Part("earlier", "earlier"))]
    assert not reasons_to_skip(fit) and {0, power / 2} <= set(powers) and max(powers) <= 1


@pytest.mark.parametrize(
    ("term", "powers"),
    [
        (lambda a, b, p: a * (20 * pt.log(p) + 60 * pt.log1p(-p)), "a"),
        (lambda a, b, p: pm.logp(pm.Beta.dist(1 + 20 * a, 1 + 60 * a), p), "a"),
        (lambda a, b, p: (pt.log(a) - a * ((p - 0.4) / 0.08) ** 2) / 2, "a"),
        (lambda a, b, p: pm.logp(pm.Beta.dist(1 + 20 * a + 9 * b, 1 + 60 * a + 30 * b), p), "ab"),
        (lambda a, b, p: pm.logp(pm.Normal.dist(0.4, a), p), ""),
        (lambda a, b, p: -(((p - a) / 0.1) ** 2), ""),
    ],
)
def test_a_learnt_power_is_known_by_what_it_does(term, powers):
    with pm.Model() as model:
        a, b, p = pm.Beta("a", 2, 2), pm.Uniform("b", 0, 1), pm.Beta("p", 1, 1)
        pm.Potential("earlier", term(a, b, p))
        pm.Potential("constant", -pt.special.betaln(20 * a + 1, 60 * a + 1))
        pm.Binomial("y", 20, p, observed=8)
    fit = fit_of(model)
    first, *_ = alternatives_for(fit, Part("earlier", "earlier"))
    assert first.redefined == set(powers) and first.numbers == {"factor": 0}
    assert list(reasons_to_skip(fit)) == ["constant"] * bool(powers)


@pytest.mark.parametrize("is_mixture", [True, False])
def test_borrowing_that_is_learnt_is_also_tried_with_none(rng, is_mixture):
    """Earlier trials saw 20 events in 80, and this one 8 in 20. Alone, that gives Beta(9, 13)."""
    weight, rate = np.meshgrid(*[np.arange(0.5, 400) / 400] * 2)
    with pm.Model() as model:
        w = pm.Beta("w", 16, 4)
        if is_mixture:
            p = pm.Mixture("p", pt.stack([w, 1 - w]), [pm.Beta.dist(21, 61), pm.Beta.dist(1, 1)])
            prior = weight * stats.beta.pdf(rate, 21, 61) + 1 - weight
        else:
            p = pm.Beta("p", 1, 1)
            total = np.log(special.comb(80, 20)) * w + pt.special.betaln(20 * w + 1, 60 * w + 1)
            pm.Potential("earlier", w * pm.logp(pm.Binomial.dist(80, p), 20) - total)
            prior = stats.beta.pdf(rate, 20 * weight + 1, 60 * weight + 1)
        pm.Binomial("y", 20, p, observed=8)
    masses = (prior * stats.beta.pdf(weight, 16, 4) * stats.binom.pmf(8, 20, rate)).ravel()
    cells = rng.choice(len(masses), 4000, p=masses / masses.sum())
    fit = posterior(w=weight.flat[cells], p=rate.flat[cells])
    asked = {"priors": ["p" if is_mixture else "earlier"], "probability": 0.8}
    low = {"low": lambda draws: draws["p"] < 0.42}
    row = pmr.audit_priors(fit, model=model, conclusions=low, **asked, **QUIET).decisions.loc["low"]
    assert row["flips"]
    assert abs(row["new_probability"] - stats.beta.cdf(0.42, 9, 13)) < 4 * row["new_mcse"]


@pytest.mark.parametrize(
    ("term", "least"),
    [
        (lambda b: sum(a * pm.logp(pm.Normal.dist(b[0], 1), 0.3) for a in (0.5, 0.4)), 0),
        (lambda b: -(((b[2] - b[1] - 0.2) / 0.1) ** 2), 0),
        (lambda b: pm.logp(pm.Normal.dist(b, 0.5), np.arange(5)), 0),
        (lambda b: -abs(b).sum(), 0.25),
        (lambda b: -(pt.diff(b) ** 2).sum(), 0.25),
    ],
)
def test_a_potential_is_also_left_out_unless_it_is_a_penalty(term, least):
    with pm.Model() as model:
        b = pm.Normal("b", 0, 2, shape=5)
        pm.Potential("extra", term(b))
        pm.Normal("y", b, observed=np.zeros(5))
    trials = alternatives_for(fit_of(model), Part("extra", "extra"))
    assert min(trial.numbers["factor"] for trial in trials) == least


def test_the_error_of_a_probability_covers_a_tail_that_no_draw_shows(rng):
    """A quarter of the belief takes P(b < a) from 0.0001 to 0.013, far beyond these draws."""
    with pm.Model() as model:
        a, b = pm.Normal("a", 0, 100), pm.Normal("b", 0, 100)
        pm.Potential("belief", pm.logp(pm.Normal.dist(0.2, 0.06), b - a))
        pm.Normal("y", pt.stack([a, b]), 0.0955, observed=[0.0, 0.2])
    sds = (np.array([1, 0.25]) / 0.06**2 + 1 / (2 * 0.0955**2)) ** -0.5
    gap = 0.2 + sds[0] * rng.permutation(stats.norm.ppf(np.arange(1, 4001) / 4001))
    middle = rng.normal(0.1, 0.0955 / 2**0.5, 4000)
    audit = pmr.audit_priors(
        posterior(a=middle - gap / 2, b=middle + gap / 2),
        model=model,
        priors={"belief": lambda m: 0.25 * m["belief"]},
        conclusions={"benefit": lambda draws: draws["b"] > draws["a"]},
        probability=0.99,
        **QUIET,
    )
    row = audit.decisions.loc["benefit"]
    assert row["probability"] == 1 and row["new_mcse"] < 0.004
    assert abs(row["new_probability"] - stats.norm.cdf(0.2 / sds[1])) < Z * row["new_mcse"]


def test_a_precision_s_exponential_prior_is_also_tried_on_the_sd():
    with pm.Model() as model:
        tau = pm.Gamma("tau", 1, 0.02)
        pm.Normal("y", pm.Normal("control", 0.3, tau=tau), 0.2, observed=0.5)
    kinds = [trial.kind for trial in alternatives_for(fit_of(model), Part("tau", "tau"))]
    assert "half-normal on 1 / sqrt(tau)" in kinds


def test_the_only_term_that_could_hold_data_is_not_called_a_prior(rng):
    with pm.Model() as model:
        pm.Potential("seen", pm.logp(pm.Normal.dist(pm.Normal("x", 0, 100), 1), 2.4))
    audit = pmr.audit_priors(posterior(x=rng.normal(2.4, 1, 4000)), model=model, **QUIET)
    assert "Not audited: seen" in " ".join(repr(audit).split()) and "none" not in repr(audit)


def test_a_potential_in_conflict_with_the_data_is_named(rng):
    with pm.Model() as model:
        a = pm.Normal("a", 0, 100)
        pm.Potential("belief", pm.logp(pm.Normal.dist(0, 0.5), a))
        pm.Normal("y", a, 0.5, observed=2.5)
    audit = pmr.audit_priors(posterior(a=rng.normal(1.25, 8**-0.5, 4000)), model=model, **QUIET)
    row = audit.table.loc["belief", "a"]
    assert row["diagnosis"] == "conflict" and audit.table.loc[("a", "a"), "diagnosis"] == "robust"
    assert stats.norm.isf(row["conflict_p"] / 2) == pytest.approx(2.5 / 0.5**0.5, rel=0.05)
    with pytest.raises(TypeError, match="'belief'.*function of the model"):
        pmr.with_priors(model, {"belief": pm.Normal.dist(0, 1)})


@pytest.mark.parametrize("has_data", [False, True])
def test_a_new_study_s_standard_normal_is_skipped_wherever_it_leads(has_data):
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 10), pm.HalfNormal("tau", 2)
        pm.Normal("y", mu, pt.sqrt(tau**2 + 0.04), observed=ROWS)
        new = pm.Deterministic("new", mu + tau * pm.Normal("z"))
        if has_data:
            pm.Normal("trial", new, 0.3, observed=1.0)
    assert reasons_to_skip(fit_of(model)) == {"z": NON_CENTRED}


@pytest.mark.once
@pytest.mark.parametrize("is_centred", [True, False])
def test_heavier_tails_free_an_outlying_group(rng, is_centred):
    """The scale is all but known, so each effect's posterior is a one-dimensional integral."""
    y = np.array([0.3, -0.5, 0.1, 6.0])
    with pm.Model() as model:
        tau = pm.LogNormal("tau", 0, 0.001)
        if is_centred:
            theta = pm.Normal("theta", 0, tau, shape=4)
        else:
            theta = pm.Deterministic("theta", tau * pm.Normal("z", shape=4))
        pm.Normal("y", theta, 1, observed=y)
    draws = {"tau": rng.lognormal(0, 0.001, 4000), "theta": rng.normal(y / 2, 0.5**0.5, (4000, 4))}
    draws |= {} if is_centred else {"z": draws["theta"] / draws["tau"][:, None]}
    owner = "theta" if is_centred else "tau"
    audit = pmr.audit_priors(posterior(**draws), model=model, priors=[owner], **QUIET)
    row = audit.table.loc[owner, "theta[3]"]
    mean = quadrature(lambda x: stats.t.logpdf(x, 4, 0, 0.8) - (x - 6) ** 2 / 2, -10, 20)[0]
    assert row["diagnosis"] == "sensitive" and "StudentT" in row["alternative"]
    assert abs(row["new_mean"] - mean) < Z * row["mcse_shift"] * 0.5**0.5
    tails = audit.trials.loc[owner].xs(row["alternative"]).index
    assert "theta[0]" in tails and "tau" not in tails


@pytest.mark.once
def test_a_prior_that_the_data_outweigh_is_sensitive_and_does_not_dominate(rng):
    model, fit = scalar_case(rng, lambda: pm.Normal("x", 0, 1.4), stats.norm(0, 1.4), 2.0, 1.0)
    audit = pmr.audit_priors(fit, model=model, **QUIET)
    assert audit.table["diagnosis"].item() == "sensitive" and "dominates" not in repr(audit)


@pytest.mark.parametrize("estimate", [1.2, 9.0])
def test_samples_can_be_one_part_of_a_robust_mixture(rng, estimate):
    """The second estimate lies far beyond every sample, where the vague part takes over."""
    model, fit = scalar_case(rng, lambda: pm.Normal("x", 0, 10), stats.norm(0, 10), estimate, 1.0)
    robust = {"x": [(0.7, rng.normal(1, 0.5, 4000)), (0.3, pm.Normal.dist(0, 5))]}
    row = pmr.summary(pmr.change_prior(fit, robust, model=model, **QUIET)).iloc[0]

    def log_density(x):
        prior = 0.7 * stats.norm.pdf(x, 1, 0.5) + 0.3 * stats.norm.pdf(x, 0, 5)
        return np.log(prior) - (x - estimate) ** 2 / 2

    mean, sd, _ = quadrature(log_density, -10, 20)
    assert abs(row["mean"] - mean) < Z * row["mcse_mean"] < 0.25 * sd
    with pytest.raises(ValueError, match="'x'.*sum to 1"):
        pmr.with_priors(model, {"x": [(0.7, stats.norm()), (0.7, stats.norm())]})


@pytest.mark.once
def test_the_weight_of_samples_in_a_mixture_is_audited(rng):
    with pm.Model() as plain:
        pm.Binomial("y", 20, pm.Beta("p", 1, 1), observed=8)
    robust = {"p": [(0.8, rng.beta(20, 60, 4000)), (0.2, pm.Beta.dist(1, 1))]}
    fit = pmr.change_prior(posterior(p=rng.beta(9, 13, 4000)), robust, model=plain, **QUIET)
    audit = pmr.audit_priors(fit, model=pmr.with_priors(plain, robust), **QUIET)
    row = audit.trials.loc["p", "the widest part alone: Beta(alpha=1, beta=1)", "p"]
    assert audit.reliable and abs(row["mean"] - 9 / 22) < Z * row["mcse_mean"]
    assert any("[(0.5, samples), (0.5, pm.Beta" in call for call in audit.calls.values())
