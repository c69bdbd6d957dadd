"""Conclusions, tipping points and priors together, against exact probabilities."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from scipy import optimize, stats

import pymc_reweight as pmr
from tests.audit.decisions import RATES, Mixture, Penalty, PowerPrior, Survival, normalised
from tests.audit.test_audit import QUIET, Page
from tests.helpers import Z, posterior, unreliable

pytestmark = pytest.mark.once
BORROWING = Mixture((8, 20), (24, 40), (38, 156), 0.8)


def two_arm_fit(case, rng):
    control = normalised(case.log_prior() + stats.binom.logpmf(*case.control, RATES))
    r, n = case.treated
    return posterior(
        control=rng.choice(RATES, 4000, p=control), treated=rng.beta(r + 1, n - r + 1, 4000)
    )


def audit_of(case, fit, **options):
    options = {"conclusions": {"benefit": case.conclusion}, "probability": case.level, **options}
    return pmr.audit_priors(fit, model=case.model(), **options, **QUIET)


def words(audit):
    return " ".join(repr(audit).split())


@pytest.fixture(scope="module")
def borrowing():
    fit = two_arm_fit(BORROWING, np.random.default_rng(0))
    return fit, audit_of(BORROWING, fit)


def test_the_weight_of_a_robust_mixture_decides_a_trial(borrowing):
    row = borrowing[1].decisions.loc["benefit"]
    assert row["met"] and row["flips"] and row["prior"] == "control"
    alone = replace(BORROWING, weight=0).probability()
    assert abs(row["new_probability"] - alone) < Z * row["new_mcse"]
    tips = optimize.brentq(lambda w: replace(BORROWING, weight=w).probability() - 0.975, 0, 1)
    assert row["tipping_parameter"] == "w[0]"
    assert abs(row["tipping_value"] - tips) < Z * row["tipping_mcse"] < 0.4
    table = borrowing[1].table
    assert (
        table.loc[("control", "benefit"), "flips"]
        and not table.loc[("treated", "benefit"), "flips"]
    )
    assert words(borrowing[1]).startswith("The decision on benefit: reversed.")


def test_the_page_shows_probabilities_and_what_is_included(borrowing):
    (fit, audit), options = borrowing, {"model": BORROWING.model(), **QUIET}
    tip = pmr.tipping_point(
        fit,
        lambda w: {"control": [(w, stats.beta(20, 60)), (1 - w, stats.beta(1, 1))]},
        BORROWING.conclusion,
        bounds=(0, 1),
        probability=0.975,
        points=3,
        **options,
    )
    grid = {"<b>sceptic</b>": {"treated": pm.Beta.dist(4, 8)}}
    table = pmr.sensitivity(fit, grid, quantities={"P": BORROWING.conclusion}, **options)
    page = Page(audit.to_html(include={"<u>weight": tip, "others": table}))
    assert not page.tags & {"u", "img", "script", "link"} and not page.attributes & {"src", "href"}
    shown = [
        tip.advice,
        "<u>weight",
        *grid,
        f"{table['mean'].iloc[-1]:.3f} ±",
        *audit.calls.values(),
    ]
    shown.append(f"{audit.decisions['new_probability'].item():.3f} ±")
    assert [text for text in shown if text not in page.text] == []
    assert " nan" not in page.text and '"nan' not in audit.to_html(include=[tip, table])
    with pytest.raises(TypeError, match="include takes .* not this Audit"):
        audit.to_html(include=[audit])


def test_the_power_of_a_power_prior_tips_where_it_should(rng):
    case = PowerPrior((8, 20), (24, 40), (20, 80), 0.5)
    audit = audit_of(case, two_arm_fit(case, rng), priors=["borrowed"])
    row = audit.decisions.loc["benefit"]
    tips = optimize.brentq(lambda w: replace(case, weight=w).probability() - 0.975, 0, 1)
    assert row["tipping_parameter"] == "power"
    assert abs(row["tipping_value"] - tips) < Z * row["tipping_mcse"] < 0.15
    assert audit.table["prior_ess"].iloc[0] == pytest.approx(40, rel=0.1)


def test_a_usual_replacement_for_a_vague_gamma_reverses_a_hazard_ratio(rng):
    exposure = np.stack([36 * np.exp(-np.arange(76) / 45), 96 * np.exp(-np.arange(76) / 28)])
    events = np.zeros((2, 76), dtype=int)
    events[0, [7, 15, 22, 49, 60]] = events[1, [*range(1, 19), 37, 39, 47]] = 1
    case, beta = Survival(events, exposure, 0.01), np.linspace(-4, 4, 8001)

    def rates(beta):
        return 0.01 + exposure[0] + np.exp(beta)[:, None] * exposure[1]

    logs = beta * events[1].sum() - np.log(rates(beta)) @ (0.01 + events.sum(axis=0))
    beta = rng.choice(beta, 2000, p=normalised(logs))
    hazard = np.maximum(rng.gamma(0.01 + events.sum(axis=0), 1 / rates(beta)), 1e-300)
    options = {"priors": ["hazard"], "var_names": "beta", "probability": 0.9}
    row = audit_of(case, posterior(beta=beta, hazard=hazard), **options).decisions.iloc[0]
    assert row["flips"] and row["reliable"] and "alpha=0.1, beta=0.1" in row["alternative"]
    assert (
        abs(row["new_probability"] - replace(case, epsilon=0.1).probability()) < Z * row["new_mcse"]
    )


def test_a_penalty_is_audited_with_exact_answers(rng):
    case = replace(Penalty.simulate(rng), order=2, strength=5.0)
    audit = audit_of(case, posterior(beta=rng.multivariate_normal(*case.exact(), 4000)))
    trials = audit.trials.loc["penalty"].xs("beta[0]", level="quantity")
    truths = [replace(case, strength=5 * k).exact()[0][0] for k in (0.25, 4)]
    assert (np.abs(trials["mean"] - truths) < Z * trials["mcse_mean"]).all()


def sum_of_means(rng, count, estimate):
    """Each has the prior N(0, 2), and is seen once with an error of 1."""
    with pm.Model() as model:
        for k in range(count):
            pm.Normal(f"y{k}", pm.Normal(f"x{k}", 0, 2), 1, observed=estimate)
    draws = {f"x{k}": rng.normal(0.8 * estimate, 0.8**0.5, 4000) for k in range(count)}
    conclusions = {"positive": lambda d: sum(d[name] for name in draws) > 0}
    return posterior(**draws), {"model": model, "conclusions": conclusions, **QUIET}


def test_priors_that_are_each_harmless_can_reverse_a_decision_together(rng):
    # The sum is 2.2 sds above 0. One prior's shift takes 0.18 of that, and all six take 1.1.
    fit, options = sum_of_means(rng, 6, 1.0)
    audit = pmr.audit_priors(fit, var_names=[], **options)
    row = audit.decisions.loc["positive"]
    assert row["flips"] and row["prior"] == "(together)" and "No single prior" in words(audit)
    assert abs(row["new_probability"] - stats.norm.cdf(2.4 / 4.8**0.5)) < Z * row["new_mcse"]
    assert audit.table.index[audit.table["flips"]].tolist() == [("(together)", "positive")]
    for label, sd in (("all wider", 4), ("all narrower", 1)):
        found = audit.trials.loc["(together)", label, "positive"]
        assert (
            abs(found["mean"] - stats.norm.cdf(np.sqrt(6 / (1 + sd**-2)))) < Z * found["mcse_mean"]
        )


@pytest.mark.parametrize(("estimate", "met"), [(5.0, True), (-1.0, False)])
def test_a_safe_decision_holds_on_either_side(rng, estimate, met):
    fit, options = sum_of_means(rng, 1, estimate)
    audit = pmr.audit_priors(fit, **options)
    row = audit.decisions.loc["positive"]
    assert row["met"] == met and not row["flips"] and not row["close_call"]
    assert "positive: holds" in words(audit) and not audit.table["flips"].any()


def test_a_fit_that_has_not_converged_leaves_the_decision_open(rng):
    _, options = sum_of_means(rng, 1, 5.0)
    stuck = posterior(x0=rng.normal(np.repeat([4, 4, 4, 7], 1000), 0.9))
    with unreliable("R-hat"):
        audit = pmr.audit_priors(stuck, **options)
    assert "positive: undecided" in words(audit) and "none" not in words(audit)
    assert "NOT RELIABLE" in audit.to_html()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"conclusions": lambda d: d["x0"] > 0}, "must be a dict"),
        ({"conclusions": {"c": lambda d: d["x0"]}}, "'c' must say whether it holds"),
        ({"quantities": {"positive": lambda d: d["x0"]}}, "both a conclusion and a quantity"),
        ({"probability": 95}, "between 0 and 1"),
    ],
)
def test_a_bad_conclusion_is_named(rng, changes, message):
    fit, options = sum_of_means(rng, 1, 1.0)
    with pytest.raises((TypeError, ValueError), match=message):
        pmr.audit_priors(fit, **options | changes)
