"""New mass that the draws miss is found and weighed, or else the answer says where it is."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_reweight as pmr
from tests.helpers import Regression, Z, assert_moments, posterior, reloaded
from tests.retarget.counting import CHECKED_ROWS, counted_model
from tests.retarget.nonconjugate import Grid, errors_of, random_case, vector

pytestmark = pytest.mark.once

QUIET = {"progressbar": False, "random_seed": 0}
GRID = Grid.real(0.01)
# The old prior, the new, the likelihood in PyMC, and the same on a grid.
SCALARS = {
    "separated": (
        stats.norm(0, 2.5),
        stats.t(5, 0, 2.5),
        lambda x: pm.Bernoulli("y", logit_p=x, observed=np.ones(6, int)),
        lambda x: 6 * special.log_expit(x),
    ),
    "outlier": (
        stats.norm(0, 0.5),
        stats.t(5, 0, 0.5),
        lambda x: pm.StudentT("y", nu=3, mu=x, sigma=0.5, observed=8),
        lambda x: stats.t.logpdf(8, 3, x, 0.5),
    ),
    "sign": (
        stats.norm(2, 0.7),
        stats.norm(0, 3),
        lambda x: pm.Normal("y", x**2, 0.5, observed=4),
        lambda x: stats.norm.logpdf(4, x**2, 0.5),
    ),
    "periodic": (
        stats.norm(0, 0.5),
        stats.norm(0, 3),
        lambda x: pm.Normal("y", pt.sin(x), 0.1, observed=0.5),
        lambda x: stats.norm.logpdf(0.5, np.sin(x), 0.1),
    ),
}


def scalar_model(name, rng):
    old, _, observe, likelihood = SCALARS[name]
    with pm.Model() as model:
        observe(pm.Normal("x", old.mean(), old.std()))
    masses = GRID.masses(old.logpdf(GRID.x) + likelihood(GRID.x))
    return model, posterior(x=GRID.quantiles(masses, rng.random(4000)))


def truth(name, log_prior):
    return GRID.row(GRID.masses(log_prior(GRID.x) + SCALARS[name][3](GRID.x)))


@pytest.mark.parametrize("method", ["auto", "bridge"])
@pytest.mark.parametrize("name", SCALARS)
def test_modes_and_tails_get_their_weight(rng, name, method):
    (model, fit), new = scalar_model(name, rng), SCALARS[name][1]
    result = pmr.change_prior(fit, {"x": new}, model=model, method=method, **QUIET)
    assert_moments(result, "x", *truth(name, new.logpdf)[:2])


@pytest.mark.parametrize("name", SCALARS)
def test_a_grid_gains_the_same_and_its_bayes_factors_count_the_new_mass(rng, name):
    (model, fit), (old, new, _, likelihood) = scalar_model(name, rng), SCALARS[name]
    table = pmr.sensitivity(fit, {"new": {"x": new}, "old": {"x": old}}, model=model, **QUIET)
    row, logs = table.loc["new", "x"], likelihood(GRID.x) + GRID.log_widths
    evidences = [special.logsumexp(logs + prior.logpdf(GRID.x)) for prior in (new, old)]
    assert abs(row["mean"] - truth(name, new.logpdf)[0]) < Z * row["mcse_mean"]
    # Four times the error at which the estimate is accepted without a second one.
    assert row["log_bayes_factor"] == pytest.approx(evidences[0] - evidences[1], abs=0.12)
    assert table.loc[("old", "x"), "method"] == "ratio"


def test_power_scaling_finds_the_mode_that_a_weaker_prior_admits(rng):
    model, fit = scalar_model("sign", rng)
    result = pmr.power_scale(fit, 0.1, model=model, **QUIET)
    assert_moments(result, "x", *truth("sign", lambda x: 0.1 * SCALARS["sign"][0].logpdf(x))[:2])


def test_power_scaling_finds_the_mode_that_a_stronger_likelihood_favours(rng):
    old, _, _, likelihood = SCALARS["outlier"]
    with pm.Model() as model:
        pm.StudentT("y", nu=3, mu=pm.Normal("x", 0, 0.5), sigma=0.5, observed=8)
    result = pmr.power_scale(
        scalar_model("outlier", rng)[1], 13, component="likelihood", model=model, **QUIET
    )
    masses = GRID.masses(old.logpdf(GRID.x) + 13 * likelihood(GRID.x))
    assert_moments(result, "x", *GRID.row(masses)[:2])


def test_mass_that_cannot_be_included_is_located(rng):
    model, fit = scalar_model("sign", rng)
    place = r"miss part of the new posterior of x: about 50% .* between -2\.\d+ and -1\.\d+"
    with pytest.warns(pmr.UnreliableWeightsWarning, match=place):
        pmr.change_prior(
            fit, {"x": pm.Normal.dist(0, 3)}, model=model, method="moment_match", **QUIET
        )


def test_a_budget_that_allows_no_search_gives_no_reliable_answer(rng):
    model, fit = scalar_model("sign", rng)
    with pytest.warns(pmr.UnreliableWeightsWarning, match="too small for any search"):
        pmr.change_prior(fit, {"x": pm.Normal.dist(0, 3)}, model=model, budget=1500, **QUIET)


@pytest.mark.parametrize("seed", range(9, 27))
@pytest.mark.calibration
def test_random_changes(seed):
    case = random_case(seed)
    table = pmr.sensitivity(case.fit, {0: case.priors}, model=case.model, ci_prob=0.8, **QUIET)
    assert not errors_of(table.loc[0], case.truth)["far"].any(), case.text


@pytest.mark.calibration
@pytest.mark.parametrize("correlation", [0.3, 0.9])
def test_spike_and_slab_on_correlated_coefficients(rng, correlation):
    case = Regression.simulate(rng, 8, rows=15, correlation=correlation)
    scales = np.array(list(itertools.product([1e-3, 2.0], repeat=8)))
    shares = special.softmax([case.log_evidence(sd=sd) for sd in scales])
    means, sds = np.moveaxis([case.moments(sd=sd) for sd in scales], 1, 0)
    mean = shares @ means
    prior = pm.NormalMixture.dist([0.5, 0.5], [0, 0], [1e-3, 2.0])
    result = pmr.change_prior(case.fit(rng), {"beta": prior}, model=case.model(), **QUIET)
    assert_moments(result, "beta", mean, np.sqrt(shares @ (sds**2 + (means - mean) ** 2)))


@pytest.mark.calibration
def test_an_offset_that_creeps_after_ten_spikes_arrives():
    case = random_case(40_966)
    result = pmr.change_prior(case.fit, case.priors, model=case.model, **QUIET)
    assert errors_of(pmr.summary(result, ci_prob=0.8), case.truth).loc["m", "z"] < Z


@pytest.mark.calibration
def test_an_offset_that_only_seems_to_have_settled_is_not_trusted():
    """Its second mode needs many elements to switch at once, so it creeps there."""
    case = vector(np.random.default_rng(181))
    with pytest.warns(
        pmr.UnreliableWeightsWarning, match="budget of 2,000,000 evaluations ran out"
    ):
        pmr.change_prior(case.fit, case.priors, model=case.model, **QUIET)


def test_two_factors_change_sign_together(rng):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a", 2, 0.4) * pm.Normal("b", 2, 0.4), 0.1, observed=4.0)
    a, b = np.meshgrid(*[np.linspace(-12, 12, 2400)] * 2)

    def masses(prior):
        return special.softmax(stats.norm.logpdf(4, a * b, 0.1) + prior(a) + prior(b)).ravel()

    rows = rng.choice(a.size, 4000, p=masses(stats.norm(2, 0.4).logpdf))
    fit = posterior(a=a.ravel()[rows], b=b.ravel()[rows])
    result = pmr.change_prior(fit, dict.fromkeys("ab", stats.norm(0, 2)), model=model, **QUIET)
    assert_moments(result, "a", 0, np.sqrt(masses(stats.norm(0, 2).logpdf) @ a.ravel() ** 2))


def test_a_mode_that_a_whole_vector_reaches_together_gets_its_weight(rng):
    """Only the differences are seen, so the vector can sit at either of the new prior's peaks."""
    with pm.Model() as model:
        b = pm.Normal("b", -3, 0.5, shape=12)
        pm.Normal("y", b - b.mean(), 0.3, observed=np.zeros(12))
    z = rng.normal(size=(4000, 12))
    level = z.mean(axis=1, keepdims=True)
    fit = posterior(b=-3 + 0.5 * level + (z - level) / np.hypot(1 / 0.5, 1 / 0.3))
    prior = pm.NormalMixture.dist([0.5, 0.5], [-3, 3], [0.5, 0.5])
    sd = np.sqrt(9 + 0.25 / 12 + 11 / 12 / (1 / 0.5**2 + 1 / 0.3**2))
    assert_moments(pmr.change_prior(fit, {"b": prior}, model=model, **QUIET), "b", 0, sd)


def test_a_whole_number_finds_its_other_mode(rng):
    with pm.Model() as model:
        pm.Normal("y", (pm.Poisson("k", 3) - 20) ** 2, 20, observed=17.0**2)
    k = np.arange(60)
    likelihood = stats.norm.pdf(17**2, (k - 20) ** 2, 20)
    old, new = (m / m.sum() for m in (likelihood * stats.poisson.pmf(k, 3), likelihood))
    fit = posterior(k=rng.choice(k, 4000, p=old))
    result = pmr.change_prior(fit, {"k": pm.DiscreteUniform.dist(0, 59)}, model=model, **QUIET)
    assert_moments(result, "k", new @ k, np.sqrt(new @ (k - new @ k) ** 2))


def test_an_improper_posterior_is_named(rng):
    model, fit = scalar_model("separated", rng)
    with pytest.warns(
        pmr.UnreliableWeightsWarning, match=r"posterior of x may be improper.* beyond \d"
    ):
        pmr.change_prior(fit, {"x": pm.Flat.dist()}, model=model, **QUIET)


@pytest.mark.parametrize("freedom", [1, 2])
def test_an_sd_that_does_not_exist_is_marked_and_the_interval_holds(rng, freedom, tmp_path):
    (model, fit), new = scalar_model("separated", rng), stats.t(freedom, 0, 2.5)
    result = reloaded(pmr.change_prior(fit, {"x": new}, model=model, **QUIET), tmp_path)
    with pytest.warns(UserWarning, match="tails of x are too heavy"):
        row = pmr.summary(result, ci_prob=0.8).loc["x"]
    assert row["heavy_tail"] == 1
    assert row[["mcse_mean", "mcse_sd", "ess_mean"]].isna().all()
    masses = GRID.masses(new.logpdf(GRID.x) + SCALARS["separated"][3](GRID.x))
    levels = np.interp(row[["ci_lower", "ci_upper"]], GRID.x, np.cumsum(masses))
    np.testing.assert_allclose(
        levels, [0.1, 0.9], atol=Z * np.sqrt(0.09 / pmr.diagnose(result).ess)
    )


def test_only_heavy_tails_are_marked_in_any_draws(rng):
    draws = {
        "cauchy": rng.standard_cauchy(4000),
        "student": rng.standard_t(6, 4000),
        "rare": rng.random(4000) < 0.004,
        "far_mode": rng.normal(30 * (rng.random(4000) < 0.004)),
    }
    with pytest.warns(UserWarning, match="tails of cauchy are"):
        assert pmr.summary(posterior(**draws))["heavy_tail"].tolist() == [1, 0, 0, 0]


@pytest.mark.parametrize(("method", "sd"), [("auto", 1.2), ("ratio", 1.2), ("ratio", 5.0)])
def test_no_likelihood_where_the_priors_suffice_or_the_method_forbids_it(rng, method, sd):
    model, fit, likelihood = counted_model(rng, is_sampled=True)
    result = pmr.change_prior(fit, {"x": pm.Normal.dist(0.5, sd)}, model=model, method=method)
    verdict = pmr.diagnose(result)
    # `auto` compares the sampler's log density with the model's, at a few draws.
    assert likelihood.calls <= CHECKED_ROWS * (method == "auto")
    assert ("Mass beyond the draws" in " ".join(verdict.unchecked)) == (method == "ratio")
    assert ("Mass beyond the draws" in repr(verdict)) == (method == "ratio")


def test_a_grid_shares_one_search(rng):
    model, fit, likelihood = counted_model(rng)
    calls = []
    for sds in ([8.0], np.linspace(3, 8, 12)):
        likelihood.calls = 0
        pmr.sensitivity(fit, {sd: {"x": pm.Normal.dist(0, sd)} for sd in sds}, model=model, **QUIET)
        calls.append(likelihood.calls)
    assert 0 < calls[1] < 1.5 * calls[0]


@pytest.mark.parametrize("form", ["custom", "potential"])
def test_a_hand_written_spike_is_found(rng, form):
    def graph(x):
        parts = [pm.logp(pm.Normal.dist(*part), x) for part in ((0, 3), (1.234, 1e-4))]
        return pt.logaddexp(*parts) - np.log(2)

    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", 0, 3), 1, observed=3.5)
    with pm.Model() as other:
        pm.Potential("prior", graph(x := pm.Flat("x")))
        pm.Normal("y", x, 1, observed=3.5)
    priors = other if form == "potential" else {"x": pm.CustomDist.dist(logp=graph)}
    fit = posterior(x=rng.normal(3.15, np.sqrt(0.9), 4000))
    shares = special.softmax(stats.norm.logpdf(3.5, [0, 1.234], [np.sqrt(10), 1]))
    mean = shares @ [3.15, 1.234]
    sd = np.sqrt(shares @ [0.9 + 3.15**2, 1.234**2] - mean**2)
    assert_moments(pmr.change_prior(fit, priors, model=model, **QUIET), "x", mean, sd)


@pytest.mark.calibration
@pytest.mark.parametrize("spike", ["shared", "on a parent"])
def test_a_spike_off_the_axes_gets_its_weight(rng, spike):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("b", 0, 3, shape=3), 1, observed=np.full(3, 1.5))
        pm.Normal("z", pm.Normal("a", 0, 3, shape=3), 1, observed=np.ones(3))
    fit = posterior(**{n: rng.normal(m, 0.9**0.5, (4000, 3)) for n, m in (("a", 0.9), ("b", 1.35))})

    def prior(model):
        centre = np.zeros(3) if spike == "shared" else model["a"]
        parts = [
            pm.MvNormal.dist(np.zeros(3), 9 * np.eye(3)),
            pm.MvNormal.dist(centre, 1e-6 * np.eye(3)),
        ]
        return pm.Mixture.dist([0.5, 0.5], parts)

    # In the spike, b is zero, or else one value with a that both of their data see.
    apart = 3 * (stats.norm.logpdf([1.5, 1], 0, np.sqrt(10))).sum()
    if spike == "shared":
        logs, mean, variance = stats.norm.logpdf([1.5, 1], 0, [1, np.sqrt(10)]).sum(), 0, 0
    else:
        logs = stats.multivariate_normal.logpdf([1.5, 1], cov=9 + np.eye(2))
        mean, variance = 2.5 * 9 / 19, 9 / 19
    shares = special.softmax([apart, 3 * logs])
    centre = shares @ [1.35, mean]
    sd = np.sqrt(shares @ [0.9 + 1.35**2, variance + mean**2] - centre**2)
    assert_moments(pmr.change_prior(fit, {"b": prior}, model=model, **QUIET), "b", centre, sd)


@pytest.mark.calibration
@pytest.mark.parametrize("centred", [False, True])
def test_the_neck_of_a_funnel_among_many_groups(rng, centred):
    y = rng.normal(0, 1.1, 120)
    with pm.Model() as model:
        tau = pm.LogNormal("tau", -0.7, 0.4)
        own = pm.Normal("own", 0, tau if centred else 1, shape=120)
        pm.Normal("y", own if centred else tau * own, 1, observed=y)
    grid, new = Grid(np.geomspace(1e-6, 10, 4000)), stats.loguniform(1e-4, 10)
    likelihood = stats.norm.logpdf(y, 0, np.hypot(1, grid.x[:, None])).sum(axis=1)
    old = grid.masses(likelihood + stats.lognorm(0.4, scale=np.exp(-0.7)).logpdf(grid.x))
    tau = grid.quantiles(old, rng.random((4000, 1)))
    z = rng.normal(y * tau / (1 + tau**2), (1 + tau**2) ** -0.5)
    fit = posterior(tau=tau[:, 0], own=z * tau if centred else z)
    result = pmr.change_prior(fit, {"tau": new}, model=model, **QUIET)
    assert_moments(result, "tau", *grid.row(grid.masses(likelihood + new.logpdf(grid.x)))[:2])


@pytest.mark.parametrize("min_ess", [None, 1000])
def test_a_mild_tail_of_one_parameter_is_a_long_tail_of_another(rng, min_ess):
    """In a dose-response curve that is far from its plateau, the height follows exp(b)."""
    doses, noise = np.linspace(0.05, 1, 8), 0.055
    y = 0.3 * doses / (doses + 0.2)
    with pm.Model() as model:
        curve = pm.Normal("a", 0, 1) * doses / (doses + pm.math.exp(pm.Normal("b", -1.5, 0.3)))
        pm.Normal("y", curve, noise, observed=y)
    b = np.linspace(-14, 12, 20_001)
    shapes = doses / (doses + np.exp(b)[:, None]) / noise

    def given_b(a_sd, b_sd):
        """The mass of each b, and the mean and sd of a there."""
        precision, pull = np.square(shapes).sum(axis=1) + a_sd**-2, shapes @ y / noise
        logs = (pull**2 / precision - np.log(precision)) / 2 + stats.norm.logpdf(b, -1.5, b_sd)
        return special.softmax(logs), pull / precision, precision**-0.5

    masses, means, sds = given_b(1, 0.3)
    rows = rng.choice(len(b), 4000, p=masses)
    fit = posterior(a=rng.normal(means[rows], sds[rows]), b=b[rows])
    priors = {"a": pm.Normal.dist(0, 10), "b": pm.Normal.dist(-1.5, 2)}
    result = pmr.change_prior(
        fit, priors, model=model, min_ess=min_ess, random_seed=0, progressbar=False
    )
    masses, means, sds = given_b(10, 2)
    mean = masses @ means
    assert_moments(result, "a", mean, np.sqrt(masses @ (sds**2 + (means - mean) ** 2)))


def test_a_ridge_that_vague_priors_open_is_followed_to_its_end(rng):
    """A tenth of the new posterior lies where the height grows with the half-way dose."""
    doses = np.repeat([0, 1, 2.5, 5, 10], 5)
    y = 1 + 6 * doses / (6 + doses) + np.random.default_rng(8).normal(size=25)
    with pm.Model() as model:
        curve = pm.Normal("height", 0, 5) * doses / (pm.LogNormal("half", 1, 0.5) + doses)
        pm.Normal("y", pm.Normal("base", 0, 5) + curve, observed=y)
    half = np.geomspace(1e-3, 1000, 20_000)
    design = np.stack(np.broadcast_arrays(1.0, doses / (half[:, None] + doses)), axis=2)

    def given_half(sd, prior):
        covariances = np.linalg.inv(design.mT @ design + np.diag([1 / 25, sd**-2]))
        means = (covariances @ (y @ design)[..., None])[..., 0]
        logs = ((means * (y @ design)).sum(axis=1) + np.linalg.slogdet(covariances)[1]) / 2
        return special.softmax(logs + prior.logpdf(half) + np.log(half)), means, covariances

    masses, means, covariances = given_half(5.0, stats.lognorm(0.5, scale=np.e))
    rows = rng.choice(len(half), 4000, p=masses)
    noise = (np.linalg.cholesky(covariances[rows]) @ rng.normal(size=(4000, 2, 1)))[..., 0]
    base, height = (means[rows] + noise).T
    priors = {"height": pm.Normal.dist(0, 1000), "half": pm.Uniform.dist(0, 1000)}
    fit = posterior(base=base, height=height, half=half[rows])
    masses = given_half(1000.0, stats.uniform(0, 1001))[0]
    mean, sd = masses @ half, np.sqrt(masses @ half**2 - (masses @ half) ** 2)
    assert_moments(pmr.change_prior(fit, priors, model=model, **QUIET), "half", mean, sd)


@pytest.mark.calibration
@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(10_222, id="maps of fifty parameters fitted to their own draws"),
        pytest.param(10_350, id="a Cauchy prior over a periodic likelihood"),
        pytest.param(840_796, id="a far mode that opens only once the other elements have moved"),
        pytest.param(900_043, id="spikes in several elements, none of which holds a draw"),
        pytest.param(910_106, id="gradients that rounding spoils in a centred neck"),
    ],
)
def test_random_changes_that_were_once_far_off(seed):
    case = random_case(seed)
    result = pmr.change_prior(
        case.fit, case.priors, model=case.model, random_seed=0, progressbar=False
    )
    assert not errors_of(pmr.summary(result, ci_prob=0.8), case.truth)["far"].any()


def test_a_neck_that_is_narrower_than_rounding_is_reported():
    """A Gamma prior of shape 0.06 puts 7% of this centred scale's posterior below 1e-12."""
    case = random_case(30284)
    with pytest.warns(pmr.UnreliableWeightsWarning, match="neck is narrower than rounding"):
        pmr.change_prior(case.fit, case.priors, model=case.model, random_seed=0, progressbar=False)


def signs_among_many(rng, names, shape):
    """Variables whose sign the data leave open, among so many others that scans are rationed."""
    masses = GRID.masses(SCALARS["sign"][0].logpdf(GRID.x) + SCALARS["sign"][3](GRID.x))
    with pm.Model() as model:
        pm.Normal("others", shape=1000)
        for name in names:
            x = pm.Normal(name, 2, 0.7, shape=shape)
            pm.Normal(f"y_{name}", x**2, 0.5, observed=np.full(shape, 4.0))
    draws = {name: GRID.quantiles(masses, rng.random((1000, *shape))) for name in names}
    return model, posterior(others=rng.normal(size=(1000, 1000)), **draws)


def test_every_element_gets_its_other_mode_once_one_has_shown_it(rng):
    model, fit = signs_among_many(rng, ["x"], (6,))
    result = pmr.change_prior(fit, {"x": pm.Normal.dist(0, 3)}, model=model, min_ess=200, **QUIET)
    assert_moments(result, "x", 0, truth("sign", stats.norm(0, 3).logpdf)[1])


def test_each_prior_of_a_grid_gets_a_scan(rng):
    """The wider priors reach no further than the valley, so weights will do once that is known."""
    model, fit = signs_among_many(rng, names := list("abcdef"), ())
    grid = {name: {name: pm.Normal.dist(2, 0.74)} for name in names}
    table = pmr.sensitivity(fit, grid, model=model, var_names=["a"], **QUIET)
    assert table["reliable"].all()
