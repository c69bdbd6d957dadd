import numpy as np
import pymc as pm
import pytest
from scipy import integrate, stats

import pymc_reweight as pmr
from benchmarks.causes import KINDS, several_causes
from benchmarks.events import INTEGRALS, linear
from tests.helpers import Z, assert_moments

pytestmark = pytest.mark.once


def assert_close(estimate, exact, most=0.1):
    assert abs(estimate.value - exact) <= Z * estimate.mcse + 1e-12 * abs(exact)
    assert estimate.mcse <= most * (abs(exact) or 1)


def estimate_of(case, **options):
    if case.above is None and case.below is None:
        return pmr.expectation(case.fn, case.inputs, random_seed=0, **options)
    bounds = {"above": case.above, "below": case.below}
    return pmr.rare_event(case.fn, case.inputs, **bounds, random_seed=0, **options)


@pytest.mark.calibration
@pytest.mark.parametrize(
    "name", [name for name in INTEGRALS if name not in ("linear, d = 1,000", "banana")]
)
def test_known_integrals(name):
    assert_close(estimate_of(INTEGRALS[name]), INTEGRALS[name].exact)


@pytest.mark.parametrize(
    ("kind", "inputs", "causes"),
    [*((kind, 12, 4) for kind in KINDS[1:9]), ("unlike units", 2, 2), ("indicator", 100, 8)],
)
def test_every_cause_is_counted(kind, inputs, causes):
    case = several_causes(kind, 1, inputs, causes)
    assert_close(estimate_of(case), case.exact, 0.04)


@pytest.mark.parametrize(
    ("margin", "chance", "inputs"),
    [
        (lambda x: np.square(x[:, :10]).sum(axis=1) - 38, stats.chi2.sf(38, 10), 30),
        (lambda x: np.square(x[:, :3]).sum(axis=1) - 23, stats.chi2.sf(23, 3), 6),
        (lambda x: 0.03 - np.abs(x[:, 0] - 3.7), stats.norm.sf(3.67) - stats.norm.sf(3.73), 20),
        (lambda x: x[:, :6].min(axis=1) - 0.9, stats.norm.sf(0.9) ** 6, 60),
    ],
    ids=["ten squares", "three squares", "band", "parallel"],
)
def test_a_cause_that_no_plane_describes(margin, chance, inputs):
    def worst(x):
        return np.maximum(margin(x[:, 1:]), (x[:, 0] - 4.2) / 1000)

    found = pmr.rare_event(worst, inputs, above=0, random_seed=0)
    assert_close(found, chance + stats.norm.sf(4.2))


@pytest.mark.parametrize(("squares", "inputs"), [(2, 10), (8, 30)])
def test_planes_behind_a_sum_of_squares_are_counted(squares, inputs, rng):
    """Most wide points have too large a sum, and the rotation leaves no input to one cause."""
    axes, chance = stats.ortho_group.rvs(inputs, random_state=rng), stats.norm.sf(4.0)

    def worst(x):
        y = x @ axes
        ball = np.square(y[:, 2 : 2 + squares]).sum(axis=1) - stats.chi2.isf(chance, squares)
        return np.maximum(ball, (y[:, :2].max(axis=1) - 4.0) / 1000)

    assert_close(pmr.rare_event(worst, inputs, above=0, random_seed=0), 1 - (1 - chance) ** 3)


@pytest.mark.parametrize("seed", range(3))
def test_a_corner_behind_a_sum_of_many_squares_is_counted(seed):
    def worst(x):
        ball = np.square(x[:, 4:]).sum(axis=1) - stats.chi2.isf(4e-5, 26)
        return np.maximum(ball, (x[:, :2].min(axis=1) - 2.5) / 1000)

    found = pmr.rare_event(worst, 30, above=0, random_seed=seed)
    assert_close(found, 4e-5 + stats.norm.sf(2.5) ** 2)


def test_a_weighted_sum_of_squares():
    weights = np.array([1, 0.8, 0.6, 0.4, 0.2])
    found = pmr.rare_event(lambda x: x**2 @ np.repeat(weights, 2), 10, above=32, random_seed=0)
    # Each pair of squares is an exponential variable.
    factors = [np.prod(a / (a - weights[weights != a])) for a in weights]
    assert_close(found, np.dot(factors, np.exp(-16 / weights)))


def test_a_radial_error_that_is_off_centre():
    found = pmr.rare_event(
        lambda x: np.linalg.norm(x + np.array([0.5, 0.3, 0]), axis=1), 3, above=5.7, random_seed=0
    )
    assert_close(found, stats.ncx2.sf(5.7**2, 3, 0.34), 0.05)


def test_many_position_tolerances_are_counted():
    found = pmr.rare_event(
        lambda x: np.hypot(x[:, :8], x[:, 8:]).max(1), 16, above=5, random_seed=0
    )
    assert_close(found, 1 - stats.chi2.cdf(25, 2) ** 8, 0.03)


@pytest.mark.parametrize("first", [0, 40], ids=["the same inputs", "other inputs"])
def test_a_sum_is_counted_beside_a_root_mean_square(first):
    limit, size = stats.chi2.isf(2e-6, count := first or 10), first + 10

    def worst(x):
        squares = np.square(x[:, :count]).sum(axis=1)
        return np.maximum(squares - limit, x[:, first:].sum(axis=1) / np.sqrt(10) - 4.6)

    both = integrate.quad(lambda z: stats.norm.pdf(z) * stats.chi2.sf(limit - z * z, 9), 4.6, 9)[0]
    for seed in range(3):
        found = pmr.rare_event(worst, size, above=0, random_seed=seed)
        assert_close(found, 2e-6 + stats.norm.sf(4.6) - (0 if first else both), 0.03)


@pytest.mark.calibration
@pytest.mark.parametrize("seed", range(8))
def test_a_corner_that_few_wide_points_fall_in_is_counted(seed):
    """Six parts must all fail, as they do at 1 wide point in 600. That is 70% of the answer."""

    def worst(x):
        return np.maximum(x[:, 1:7].min(axis=1) - 1.1, (x[:, 0] - 4.55) / 1000)

    found = pmr.rare_event(worst, 10, above=0, random_seed=seed)
    assert_close(found, stats.norm.sf(1.1) ** 6 + stats.norm.sf(4.55), 0.03)


def test_parallel_systems_in_series():
    units = 10.0 ** np.arange(5)

    def worst(x):
        return (units * (x.reshape(-1, 5, 4).min(axis=2) - 1.85)).max(axis=1)

    found = pmr.rare_event(worst, 20, above=0, random_seed=0)
    assert_close(found, 1 - (1 - stats.norm.sf(1.85) ** 4) ** 5, 0.03)


@pytest.mark.calibration
def test_a_hundred_parts_in_series():
    units = np.logspace(-2, 3, 100)
    found = pmr.rare_event(lambda x: (units * (x - 5)).max(axis=1), 100, above=0, random_seed=0)
    assert_close(found, 1 - stats.norm.cdf(5) ** 100, 0.03)


@pytest.mark.filterwarnings("ignore::pymc_reweight.UnreliableWeightsWarning")
def test_a_pair_behind_a_sum_of_squares_is_among_the_draws():
    def worst(x):
        return np.maximum(np.square(x[:, :20]).sum(axis=1) - 65, x[:, 20:22].min(axis=1) - 3.1)

    found = pmr.rare_event(worst, 40, above=0, random_seed=0)
    x, w = found.idata["weighted_draws"]["x"].values, np.exp(found.idata["weights"]["log_weight"])
    pair = found.value * w.values[x[..., 20:22].min(axis=2) > 3.1].sum()
    # Some thousand draws go to the pair, and their weights are nearly even.
    assert pair == pytest.approx(stats.norm.sf(3.1) ** 2, rel=Z / np.sqrt(300))


def test_planes_beside_a_sum_of_squares_that_each_input_alone_can_fail():
    def worst(x):
        planes = (x[:, :3] - 4.1) * [1e-3, 1, 1e3]
        return np.maximum(planes.max(axis=1), np.square(x[:, 3:]).sum(axis=1) - 33)

    found = pmr.rare_event(worst, 10, above=0, random_seed=0)
    assert_close(found, 3 * stats.norm.sf(4.1) + stats.chi2.sf(33, 7))


def test_any_three_of_six_parts():
    found = pmr.rare_event(lambda x: np.sort(x)[:, -3], 6, above=2.4, random_seed=0)
    assert_close(found, stats.binom.sf(2, 6, stats.norm.sf(2.4)), 0.03)


@pytest.mark.filterwarnings("ignore:Pareto k:pymc_reweight.UnreliableWeightsWarning")
def test_a_corner_beside_a_curved_cause_that_takes_most_wide_points():
    life, load = stats.weibull_min(2), stats.gamma(2)

    def worst(x):
        short, heavy = life.ppf(0.05) - x[:, :4].max(axis=1), x[:, 4:].sum(axis=1) - 45.5
        return np.maximum(1000 * short, heavy)

    found = pmr.rare_event(worst, [life] * 4 + [load] * 10, above=0, random_seed=0)
    exact = 0.05**4 + stats.gamma(20).sf(45.5)
    assert abs(found.value / exact - 1) < Z / np.sqrt(found.diagnostics.ess) < 0.3


@pytest.mark.parametrize("proposal", ["vmfn", "tilt"])
def test_the_other_proposals_count_every_cause(proposal):
    def worst(x):
        return np.maximum((x[:, 0] - 13) / 1000, x[:, 1] - 11)

    found = pmr.rare_event(worst, [stats.expon()] * 3, above=0, proposal=proposal, random_seed=0)
    assert_close(found, np.exp(-13) + np.exp(-11))


def test_a_cause_that_needs_two_failures_at_once():
    def worst(x):
        return np.maximum((x[:, 0] - 4.3) / 1000, x[:, 1:3].min(axis=1) - 2.5)

    found = pmr.rare_event(worst, 60, above=0, random_seed=0)
    assert_close(found, stats.norm.sf(4.3) + stats.norm.sf(2.5) ** 2)


def test_causes_in_a_model_s_prior():
    with pm.Model() as model:
        pm.LogNormal("load", 0, 1)
        pm.Normal("drift", 0, 1e-3)

    def worst(d):
        return np.maximum(d["load"] - np.exp(4), d["drift"] - 4.5e-3)

    assert_close(
        pmr.rare_event(worst, model, above=0, random_seed=0), stats.norm.sf([4, 4.5]).sum()
    )


def test_more_causes_than_can_be_followed_are_told():
    with pytest.warns(pmr.UnreliableWeightsWarning, match="more separate regions"):
        pmr.rare_event(lambda x: x.max(axis=1) > 4.5, 40, above=0, budget=4000, random_seed=0)


def test_a_function_may_be_undefined_where_only_the_wide_look_goes():
    found = pmr.rare_event(lambda x: np.sqrt(7 + x[:, 0]), 2, above=8**0.5, random_seed=0)
    assert_close(found, stats.norm.sf(1))


@pytest.mark.parametrize("adaptation", ["cross_entropy", "variance"])
@pytest.mark.parametrize("proposal", ["gaussian", "vmfn", "tilt"])
def test_every_proposal_and_adaptation(proposal, adaptation):
    inputs = [stats.gamma(2)] * 10
    found = pmr.rare_event(
        lambda x: x.sum(axis=1),
        inputs,
        above=45,
        proposal=proposal,
        adaptation=adaptation,
        random_seed=0,
    )
    assert_close(found, stats.gamma(20).sf(45))


@pytest.mark.parametrize("rank", [1, "gap", "full"])
def test_ranks(rank):
    assert_close(pmr.rare_event(linear, 5, below=-4, rank=rank, random_seed=0), stats.norm.sf(4))


@pytest.mark.parametrize("estimator", ["auto", "plain", "self_normalised"])
@pytest.mark.parametrize(
    ("fn", "exact"),
    [
        (lambda x: x[:, 0] ** 3, 0),
        (lambda x: x[:, 0] * np.exp(-x[:, 0]), -np.exp(0.5)),
        (lambda x: 7 + 0 * x[:, 0], 7),
    ],
)
def test_signed_integrands(estimator, fn, exact):
    assert_close(pmr.expectation(fn, 5, estimator=estimator, random_seed=0), exact)


@pytest.mark.calibration
@pytest.mark.filterwarnings("ignore::pymc_reweight.UnreliableWeightsWarning")
def test_a_long_curved_tail_is_nearly_measured_and_its_error_bar_is_not_trusted():
    runs = [pmr.expectation(INTEGRALS["banana"].fn, 100, random_seed=seed) for seed in range(4)]
    # El Masri, Morio and Simatos's problem usually costs us 4%. The weights have no variance, so
    # only a median can be held to three times that.
    assert np.median([abs(found.value - 1) for found in runs]) < 0.12
    for found in runs:
        assert abs(found.value - 1) < Z * found.mcse or "Pareto k" in found.diagnostics.advice


def test_the_draws_follow_the_event():
    found = pmr.rare_event(linear, 10, above=4, random_seed=0)
    assert_moments(
        found.idata, "fn", stats.truncnorm(4, np.inf).mean(), stats.truncnorm(4, np.inf).std()
    )


@pytest.mark.parametrize(("law", "level"), [(stats.gamma(2), 50), (pm.Gamma.dist(2, 1), 25)])
def test_far_tails(law, level):
    found = pmr.rare_event(lambda x: x[:, 0], [law], above=level, random_seed=0)
    assert_close(found, stats.gamma(2).sf(level))


def test_a_tail_beyond_the_digits_of_the_cdf_is_flagged():
    with pytest.warns(pmr.UnreliableWeightsWarning, match="lose their digits"):
        pmr.rare_event(lambda x: x[:, 0], [pm.Gamma.dist(2, 1)], above=39, random_seed=0)


def test_discrete_inputs():
    found = pmr.rare_event(
        lambda x: x.sum(axis=1), [stats.poisson(2), pm.Poisson.dist(3)], above=19, random_seed=0
    )
    assert_close(found, stats.poisson(5).sf(19))


def test_hierarchical_prior_as_the_input_law():
    with pm.Model(coords={"unit": list("abcd")}) as model:
        x = pm.Normal("x", 0, pm.HalfNormal("scale", 1), dims="unit")
        pm.Normal("y", pm.Deterministic("total", x.sum()), 1, observed=30.0)
    found = pmr.rare_event(lambda d: d["total"], model, above=20, random_seed=0)
    assert_close(
        found,
        integrate.quad(lambda s: stats.halfnorm.pdf(s) * stats.norm.sf(10 / s), 0, 12, epsabs=0)[0],
    )
    assert found.idata["posterior"]["x"].dims == ("chain", "draw", "unit")


def test_priors_without_a_cdf():
    with pm.Model() as model:
        pm.Dirichlet("p", [1.0, 2.0, 3.0])
        pm.MvNormal("v", np.zeros(2), np.array([[1, 0.5], [0.5, 1]]))
    assert_close(pmr.rare_event(lambda d: d["p"][:, 0], model, above=0.9, random_seed=0), 0.1**5)
    assert_close(pmr.expectation(lambda d: d["v"].prod(axis=1), model, random_seed=0), 0.5)


@pytest.mark.parametrize("budget", [100, 1234])
@pytest.mark.filterwarnings("ignore::pymc_reweight.UnreliableWeightsWarning")
def test_budget_is_a_hard_cap(budget):
    seen = []

    def fn(point):
        seen.append(point.shape)
        return point.sum()

    assert (
        pmr.rare_event(fn, 3, above=4, budget=budget, vectorized=False, random_seed=0).evaluations
        == budget
    )
    assert seen == [(3,)] * budget


@pytest.mark.calibration
def test_errors_are_calibrated():
    runs = [
        pmr.rare_event(linear, 10, above=4, budget=3000, random_seed=seed) for seed in range(60)
    ]
    z = [(run.value - stats.norm.sf(4)) / run.mcse for run in runs]
    assert abs(np.log(np.sqrt(np.mean(np.square(z))))) < Z / np.sqrt(120)


@pytest.mark.parametrize("fn", [lambda x: np.tanh(x[:, 0]), lambda x: 2.0 * (x[:, 0] > 12)])
def test_an_event_never_reached_is_no_zero(fn):
    with pytest.warns(pmr.UnreliableWeightsWarning, match="never reached"):
        found = pmr.rare_event(fn, 3, above=1.5, budget=4000, random_seed=0)
    assert np.isnan(found.value)
    assert not found.diagnostics.reliable


def test_a_mean_that_does_not_exist_is_unreliable():
    with pytest.warns(pmr.UnreliableWeightsWarning):
        pmr.expectation(lambda x: np.abs(x[:, 0]), [stats.cauchy()], random_seed=0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"fn": lambda x: np.where(x[:, 0] > 1, np.nan, 0)}, "returned NaN"),
        ({"fn": lambda x: x.sum()}, "vectorized=False"),
        ({"above": None}, "above, below, or both"),
        ({"below": 1}, "empty"),
        ({"budget": 5}, "budget"),
        ({"budget": 10**10}, "above the limit"),
        ({"inputs": 10**10}, "above the limit"),
        ({"inputs": 10**6, "budget": 100}, "above the limit"),
        ({"inputs": 0}, "inputs"),
        ({"inputs": [stats.norm(), "x"]}, "Input 1"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        pmr.rare_event(**{"fn": linear, "inputs": 3, "above": 2, **arguments})


@pytest.mark.parametrize("below", [2.0, 3.5, 5000.0])
@pytest.mark.parametrize("estimator", ["plain", "auto", "self_normalised"])
def test_a_probability_is_never_above_one(below, estimator):
    for seed in range(5):
        options = {"estimator": estimator, "random_seed": seed, "progressbar": False}
        found = pmr.rare_event(lambda x: x[:, 0], 2, below=below, budget=4000, **options)
        assert found.value <= 1
        assert abs(found.value - stats.norm.cdf(below)) < Z * found.mcse


def tail_to(relative_error, **options):
    options |= {"above": 4.5, "relative_error": relative_error, "progressbar": False}
    return pmr.rare_event(lambda x: x.sum(axis=1) / 4, 16, **options)


def test_a_rare_event_stops_when_it_is_precise_enough():
    loose, tight = (tail_to(error, budget=10**7) for error in (0.1, 0.005))
    for found, error in ((loose, 0.1), (tight, 0.005)):
        assert found.diagnostics.reliable
        assert found.mcse / found.value <= error
        assert found.value == pytest.approx(stats.norm.sf(4.5), abs=Z * found.mcse)
    assert loose.evaluations < 12_000 < tight.evaluations < 500_000


def test_stopping_early_keeps_the_error_bar_honest():
    found = [tail_to(0.06) for _ in range(40)]
    z = np.array([(x.value - stats.norm.sf(4.5)) / x.mcse for x in found])
    assert abs(z.mean()) < Z / np.sqrt(40)
    assert z.std() < 1 + Z / np.sqrt(80)


def test_a_precision_beyond_the_budget_is_reported():
    with pytest.warns(UserWarning, match="above the 0.001 that was asked for"):
        assert tail_to(0.001, budget=5000).evaluations == 5000
    with pytest.raises(ValueError, match="relative_error must lie"):
        tail_to(5)


@pytest.mark.calibration
def test_a_generous_budget_pays_for_a_second_search():
    """The first search cannot afford this many causes."""
    options = {"above": 4.0, "relative_error": 0.05, "budget": 10**6, "progressbar": False}
    found = pmr.rare_event(lambda x: x.max(axis=1), 130, random_seed=0, **options)
    assert found.diagnostics.reliable and 20_000 < found.evaluations < 10**6
    assert abs(found.value - (1 - stats.norm.cdf(4) ** 130)) < Z * found.mcse
