"""The audit, on models whose answers under every alternative are known."""

import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_reweight as pmr
from tests.helpers import Regression, Z, posterior, scalar_case

QUIET = {"progressbar": False, "random_seed": 0}
# For each mean, its prior's sd, and its estimate with an error of 1.
MEANS = {"pulled": (1.0, 7.0), "held": (0.3, 0.4), "free": (20.0, 1.0)}
VERDICTS = {"pulled": "conflict", "held": "prior dominates", "free": "robust"}


def exact(name, mean=0.0, sd=None):
    sd, estimate = sd or MEANS[name][0], MEANS[name][1]
    variance = 1 / (1 + sd**-2)
    return stats.norm(variance * (estimate + mean / sd**2), variance**0.5)


@pytest.fixture(scope="module")
def three_means():
    with pm.Model() as model:
        for name, (sd, estimate) in MEANS.items():
            pm.Normal(f"{name}_seen", pm.Normal(name, 0, sd), 1, observed=estimate)
    rng = np.random.default_rng(0)
    return model, posterior(**{name: exact(name).rvs(4000, rng) for name in MEANS})


@pytest.fixture(scope="module")
def audit(three_means):
    model, fit = three_means
    quantities = {"P(held > 0)": lambda d: d["held"] > 0}
    return pmr.audit_priors(fit, model=model, quantities=quantities, **QUIET)


def test_each_prior_is_blamed_for_its_own_quantity_alone(audit):
    for (prior, quantity), diagnosis in audit.table["diagnosis"].items():
        assert diagnosis == (VERDICTS[prior] if prior in quantity else "robust"), (prior, quantity)
    assert audit.table.index[-1][0] == "free"
    assert "pulled: conflict" in repr(audit) and "Robust: free." in repr(audit)


def test_each_alternative_s_shift_is_the_exact_one(audit):
    checked = 0
    for (prior, label, quantity), row in audit.trials.iterrows():
        if prior == quantity and (found := re.search(r" Normal\(mu=(.*), sigma=(.*)\)", label)):
            old, new = exact(prior), exact(prior, *map(float, found.groups()))
            truth = (new.mean() - old.mean()) / old.std()
            # The old sd, in which a shift is measured, has an error of 1.1%.
            assert abs(row["shift"] - truth) < Z * np.hypot(row["mcse_shift"], 0.011 * truth)
            ratio = (1 + row["interval_change"]) * old.std() / new.std()
            assert abs(np.log(ratio)) < Z / np.sqrt(row["ess"])
            checked += 1
    assert checked == 13


def test_the_local_sensitivities_are_those_of_arviz(rng):
    psense = pytest.importorskip("arviz_stats").psense
    case = Regression.simulate(rng, 3, rows=8)
    fit = case.fit(rng, sd=0.5)
    table = pmr.audit_priors(fit, model=case.model(sd=0.5), var_names="beta", **QUIET).table
    for component in ("prior", "likelihood"):
        theirs = psense(fit, var_names="beta", group=component)["beta"].values
        np.testing.assert_allclose(table[f"{component}_sensitivity"], theirs, rtol=0.1)


@pytest.mark.once
@pytest.mark.parametrize(
    ("family", "arguments", "law"),
    [
        (pm.HalfNormal, {"sigma": 2}, stats.halfnorm(0, 2)),
        (pm.Exponential, {"lam": 0.5}, stats.expon(0, 2)),
        (pm.Gamma, {"alpha": 2, "beta": 2}, stats.gamma(2, 0, 0.5)),
        (pm.InverseGamma, {"alpha": 3, "beta": 2}, stats.invgamma(3, 0, 2)),
        (pm.Beta, {"alpha": 2, "beta": 2}, stats.beta(2, 2)),
        (pm.Uniform, {"lower": 0, "upper": 5}, stats.uniform(0, 5)),
        (pm.Weibull, {"alpha": 2, "beta": 1}, stats.weibull_min(2)),
        (pm.Gumbel, {"mu": 0, "beta": 1}, stats.gumbel_r()),
    ],
)
def test_alternatives_do_what_their_names_say(rng, family, arguments, law):
    # The data say nothing, so each posterior is its prior.
    model, fit = scalar_case(rng, lambda: family("x", **arguments), law, 0.0, 30.0)
    trials = pmr.audit_priors(fit, model=model, **QUIET).trials.droplevel(["prior", "quantity"])
    trials = trials.rename(lambda label: label.partition(":")[0])
    assert trials.loc["wider", "interval_change"] > 0 > trials.loc["narrower", "interval_change"]
    assert trials.loc["shifted up", "shift"] > 0 > trials.loc["shifted down", "shift"]


def test_the_standard_normals_of_a_non_centred_model_are_left_alone(schools):
    model, fit = schools
    audit = pmr.audit_priors(fit, model=model, **QUIET)
    assert set(audit.table.index.unique("prior")) == {"mu", "tau"}
    assert "non-centred" in audit.skipped["z"] and "z (non-centred)" in repr(audit)
    assert not any(name.startswith("z") for name in audit.table.index.unique("quantity"))


def test_standard_normal_coefficients_are_a_belief(rng):
    case = Regression.simulate(rng, 3)
    audit = pmr.audit_priors(case.fit(rng, sd=1.0), model=case.model(sd=1.0), **QUIET)
    assert not audit.skipped


def test_the_user_s_own_choice_replaces_ours(three_means):
    model, fit = three_means
    priors = {"free": {"strict": pm.Normal.dist(0, 0.5)}, "held": [stats.norm(0, 0.31)]}
    audit = pmr.audit_priors(fit, model=model, priors=priors, **QUIET)
    row = audit.table.loc["free", "free"]
    assert row["alternative"] == "strict" and row["diagnosis"] != "robust"
    assert abs(row["new_mean"] - exact("free", sd=0.5).mean()) < Z * row["mcse_shift"]
    assert audit.table.loc[("held", "held"), "diagnosis"] == "robust" and "pulled" in audit.skipped
    with pytest.raises(ValueError, match="'hedl'.*held"):
        pmr.audit_priors(fit, model=model, priors=["hedl"])


def test_a_fit_that_has_not_converged_is_never_called_robust(rng, three_means):
    draws = {name: exact(name).rvs(4000, rng) for name in MEANS}
    draws["free"][:1000] += 5
    with pytest.warns(pmr.UnreliableWeightsWarning):
        audit = pmr.audit_priors(posterior(**draws), model=three_means[0], **QUIET)
    assert (audit.table["diagnosis"] == "undecided").all() and not audit.reliable


def test_the_reported_seed_repeats_the_audit_on_any_executor(three_means):
    model, fit = three_means
    options = {"model": model, "priors": ["pulled"], "progressbar": False}
    first = pmr.audit_priors(fit, random_seed=np.random.default_rng(0), **options)
    with ThreadPoolExecutor(2) as pool:
        again = pmr.audit_priors(fit, random_seed=first.random_seed, executor=pool, **options)
    pd.testing.assert_frame_equal(first.table, again.table)


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.text = set(), set(), ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes.update(name for name, _ in attributes)

    def handle_data(self, data):
        self.text += data


def test_the_page_fetches_nothing_and_keeps_names_as_text(rng, tmp_path):
    name, label = "<img src=x onerror=f()>", "<script>β</script>"
    with pm.Model() as model:
        pm.Normal("y", pm.Normal(name, 0, 0.3), 1, observed=0.4)
    fit = posterior(**{name: exact("held").rvs(4000, rng)})
    priors, quantities = {name: {label: stats.norm(0, 0.5)}}, {"<i>&": lambda d: d[name] > 0}
    audit = pmr.audit_priors(fit, model=model, priors=priors, quantities=quantities, **QUIET)
    audit.to_html(tmp_path / "audit.html")
    written = Page((tmp_path / "audit.html").read_text(encoding="utf-8"))
    for page in (written, Page(audit._repr_html_())):
        assert not page.tags & {"img", "script", "link", "i"}
        assert not page.attributes & {"src", "href"}
        assert name in page.text and label in page.text
    assert pm.__version__ in written.text and "random_seed" in written.text


def test_a_dirichlet_s_concentration_gives_the_conjugate_answers(rng):
    with pm.Model() as model:
        pm.Multinomial("k", 100, pm.Dirichlet("t", np.full(3, 50.0)), observed=[100, 0, 0])
    audit = pmr.audit_priors(posterior(t=rng.dirichlet([150, 50, 50], 4000)), model=model, **QUIET)
    trials = audit.trials.xs("t[0]", level="quantity")
    counts = np.array([12.5, 100, 1])
    truth = ((100 + counts) / (100 + 3 * counts) - 0.6) / stats.beta(150, 100).std()
    assert (
        np.abs(trials["shift"] - truth) < Z * np.hypot(trials["mcse_shift"], 0.011 * truth)
    ).all()


def test_numbers_that_look_like_structure_are_audited_or_named(rng):
    with pm.Model() as model:
        pm.Normal("a", pm.Normal("mu", 0, 5), 0.3)
        pm.Normal("scaled", pm.Normal("delta") * pm.LogNormal("s", 0, 0.2), 1)
        pm.Potential("extra", 0 * model["mu"])
    mu, delta, s = rng.normal(0, 5, 4000), rng.normal(size=4000), rng.lognormal(0, 0.2, 4000)
    fit = posterior(mu=mu, a=rng.normal(mu, 0.3), delta=delta, s=s, scaled=rng.normal(delta * s))
    gap = {"gap": lambda d: d["a"] - d["mu"]}
    audit = pmr.audit_priors(fit, model=model, var_names="delta", quantities=gap, **QUIET)
    assert list(audit.skipped) == ["extra"]
    assert audit.table.loc[("delta", "delta"), "diagnosis"] == "prior dominates"
    assert abs(np.log2(1 + audit.table.loc[("a", "gap"), "interval_change"])) == pytest.approx(
        1, abs=0.2
    )


@pytest.mark.parametrize(
    ("prior", "law", "observed", "noise"),
    [
        (lambda: pm.Normal("x", 0, 0.2), stats.norm(0, 0.2), 4.0, 1.0),
        (
            lambda: pm.TruncatedNormal("x", 0, 1, lower=-1, upper=1),
            stats.truncnorm(-1, 1),
            2.5,
            0.2,
        ),
    ],
)
def test_a_conflict_that_the_posterior_hides(rng, prior, law, observed, noise):
    model, fit = scalar_case(rng, prior, law, observed, noise)
    assert pmr.audit_priors(fit, model=model, **QUIET).table["diagnosis"].item() == "conflict"


def test_ordered_priors_are_decided(rng):
    with pm.Model() as model:
        ordered = {"transform": pm.distributions.transforms.ordered, "initval": [-1, 0, 1]}
        pm.Normal("y", pm.Normal("c", 0, 4, shape=3, **ordered), 0.2, observed=[-2, 0, 2])
    fit = posterior(c=rng.normal(np.array([-50, 0, 50]) / 25.0625, 25.0625**-0.5, (4000, 3)))
    assert (pmr.audit_priors(fit, model=model, **QUIET).table["diagnosis"] == "robust").all()


def test_a_shift_at_the_limit_is_a_close_call(three_means):
    model, fit = three_means
    # The posterior mean moves by 1 / 401 of the prior's, and its sd is 1.
    priors = {"free": stats.norm(200, 20), "held": stats.norm(0.3, 0.3)}
    audit = pmr.audit_priors(fit, model=model, priors=priors, **QUIET)
    assert audit.table.index[audit.table["close_call"]].tolist() == [("free", "free")]
    assert "close call" in " ".join(repr(audit).split())


def test_a_quantity_with_no_mean_is_reported_by_its_median(rng):
    with pm.Model() as model:
        pm.Binomial("y", 20, pm.Beta("p", 1.0, 1.0), observed=0)
    options = {"priors": {"p": [pm.Beta.dist(0.5, 1.0)]}, "var_names": [], "model": model}
    quantities = {"wait": lambda d: d["p"] ** -2}
    fit = posterior(p=rng.beta(1, 21, 4000))
    audit = pmr.audit_priors(fit, quantities=quantities, min_ess=1000, **options, **QUIET)
    row = audit.table.loc["p", "wait"]
    # A median is off by 1.25 sd over the root of the ESS, and the sd of log(wait) is at most 4.5.
    for column, shape in (("old_median", 1), ("new_median", 0.5)):
        assert abs(np.log(row[column] * stats.beta.median(shape, 21) ** 2)) < Z * 5.6 / 1000**0.5
    assert "the interval of wait" in " ".join(repr(audit).split())
    precise = replace(audit, table=audit.table.assign(mcse_shift=0.0))
    assert "the median of wait" in " ".join(repr(precise).split())
    assert f"{row['old_median']:.4g} (median)" in audit.to_html()


@pytest.mark.calibration
def test_the_change_of_an_interval_that_ends_in_a_long_tail_gets_its_real_error(rng):
    """A rate with no events seen. Its posterior is exponential, under either prior."""
    with pm.Model() as model:
        pm.Poisson("events", pm.Exponential("rate", 2), observed=0)
    options = {"priors": {"rate": [pm.Exponential.dist(1.2)]}, "ci_prob": 0.99, **QUIET}
    trials = pd.concat(
        pmr.audit_priors(
            posterior(rate=rng.exponential(1 / 3, 4000)), model=model, **options
        ).trials
        for _ in range(12)
    )
    scores = (np.log1p(trials["interval_change"]) - np.log(3 / 2.2)) / trials["mcse_interval"]
    assert stats.chi2(12).sf(np.square(scores).sum()) > 2 * stats.norm.sf(Z)
    assert trials["mcse_interval"].median() < 0.15


def test_a_rounded_or_offset_quantity_is_judged_as_its_plain_form_is(rng):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", 0, 3), 1, observed=0)
    quantities = {
        "integer": lambda d: np.round(d["x"] / 1.2).astype(int),
        "rounded": lambda d: np.round(d["x"] / 1.2) / 10,
        "offset": lambda d: d["x"] + 2e9,
    }
    fit = posterior(x=rng.normal(0, 0.9**0.5, 4000))
    options = {"model": model, "priors": {"x": [stats.norm(1, 2)]}, "ci_prob": 0.94, **QUIET}
    trials = pmr.audit_priors(fit, quantities=quantities, **options).trials.droplevel([0, 1])
    columns = ["shift", "interval_change", "mcse_interval"]
    plain, others = trials.loc[["integer", "x"]], trials.loc[["rounded", "offset"]]
    np.testing.assert_allclose(others[columns], plain[columns], atol=1e-4)
    assert others["mcse_interval"].isna().tolist() == [True, False]


def test_the_error_of_an_event_s_shift_counts_both_of_its_probabilities(rng):
    """The posterior of x is N(0.75, 1 / 2), which the new prior weights by exp(x / 2)."""
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", 0, 1), 1, observed=1.5)
    x, options = rng.normal(0.75, 0.5**0.5, 4000), {"priors": {"x": pm.Normal.dist(0.5)}, **QUIET}
    events = {"positive": lambda draws: draws["x"] > 0}
    audit = pmr.audit_priors(posterior(x=x), model=model, quantities=events, **options)
    repeats = rng.normal(0.75, 0.5**0.5, (1000, 4000))
    new = np.average(repeats > 0, axis=1, weights=np.exp(repeats / 2))
    shifts = stats.norm.ppf(new) - stats.norm.ppf((repeats > 0).mean(axis=1))
    # One fit measures its own error to about 5%, and the repeats measure the truth to 2%.
    error = audit.table.loc[("x", "positive"), "mcse_shift"]
    assert error == pytest.approx(shifts.std(), rel=0.2)
