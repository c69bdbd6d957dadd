"""Hierarchical models. The data are posteriordb's, or ship with statsmodels."""

from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ..slow_cases import columns
from .common import Applied, effects, standardised


def schools(folder: Path) -> Applied:
    data = columns(folder, "eight_schools")

    def build(centred):
        with pm.Model() as model:
            theta = effects("theta", pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), 8, centred)
            pm.Normal("y", theta, data["sigma"], observed=data["y"])
        return model

    mild, strong = {"tau": pm.HalfNormal.dist(5)}, {"tau": pm.Exponential.dist(2)}
    return Applied(build(True), mild, strong, build(False))


def schools_flat(folder: Path) -> Applied:
    data = columns(folder, "eight_schools")
    with pm.Model() as model:
        theta = effects("theta", pm.Flat("mu"), pm.Uniform("tau", 0, 100), 8, False)
        pm.Normal("y", theta, data["sigma"], observed=data["y"])
    return Applied(model, {"tau": pm.HalfCauchy.dist(25)}, {"mu": pm.Normal.dist(-10, 2)})


def hospitals(folder: Path) -> Applied:
    """Deaths after surgery, with BUGS's prior on the precision."""
    data = columns(folder, "surgical_data")

    def build(centred):
        with pm.Model() as model:
            sd = pm.Gamma("precision", 0.001, 0.001) ** -0.5
            logit = effects("logit", pm.Normal("mu", 0, 1000), sd, 12, centred)
            pm.Binomial("r", data["n"], logit_p=logit, observed=data["r"])
        return model

    mild, strong = {"precision": pm.Gamma.dist(0.1, 0.1)}, {"precision": pm.Gamma.dist(5, 0.01)}
    return Applied(build(True), mild, strong, build(False))


def hospital_rates(folder: Path) -> Applied:
    """The same deaths, with rates from a Beta. The sound form integrates the rates out."""
    data = columns(folder, "surgical_data")

    def build(marginal):
        with pm.Model() as model:
            mean, count = pm.Uniform("mean", 0, 1), pm.Exponential("count", 0.002)
            shape = {"alpha": mean * count, "beta": (1 - mean) * count}
            if marginal:
                pm.BetaBinomial("r", n=data["n"], **shape, observed=data["r"])
            else:
                pm.Binomial("r", data["n"], pm.Beta("rate", **shape, shape=12), observed=data["r"])
        return model

    mild, strong = {"mean": pm.Beta.dist(2, 10)}, {"count": pm.LogNormal.dist(8, 1)}
    return Applied(build(False), mild, strong, build(True))


def seeds(folder: Path) -> Applied:
    """Germination on 21 plates, with an effect for each."""
    data = columns(folder, "seeds_data")
    x = np.column_stack([np.ones(21), data["x1"], data["x2"], data["x1"] * data["x2"]])

    def build(centred):
        with pm.Model() as model:
            plate = effects("plate", 0, pm.Gamma("precision", 0.001, 0.001) ** -0.5, 21, centred)
            logit = x @ pm.Normal("beta", 0, 1000, shape=4) + plate
            pm.Binomial("n", data["N"], logit_p=logit, observed=data["n"])
        return model

    mild, strong = {"beta": pm.Normal.dist(0, 2.5)}, {"precision": pm.Gamma.dist(1, 1)}
    return Applied(build(True), mild, strong, build(False))


def rats(folder: Path) -> Applied:
    """Growth curves. Each rat's size is measured well, which suits the centred form."""
    data = columns(folder, "rats_data")

    def own(name, start, centred):
        mean, sd = pm.Normal(f"mu_{name}", start, 100), pm.Uniform(f"sd_{name}", 0, 100)
        return effects(name, mean, sd, 30, centred)[data["rat"] - 1]

    def build(centred):
        with pm.Model() as model:
            mean = own("size", 200, centred) + own("growth", 0, False) * (data["x"] - 22)
            pm.Normal("y", mean, pm.HalfFlat("sigma"), observed=data["y"])
        return model

    mild, strong = {"sd_size": pm.HalfCauchy.dist(25)}, {"sd_growth": pm.HalfNormal.dist(0.05)}
    return Applied(build(False), mild, strong, build(True))


def radon_uranium(folder: Path) -> Applied:
    """Uranium explains most of what differs between counties, so their sd is near zero."""
    data = columns(folder, "radon_mn")
    county = data["county_idx"] - 1
    uranium = np.bincount(county, data["log_uppm"]) / np.bincount(county)

    def build(centred):
        with pm.Model() as model:
            gamma = pm.Normal("gamma", 0, 100, shape=2)
            mean, sd = gamma[0] + gamma[1] * uranium, pm.Uniform("sd_county", 0, 100)
            level = effects("level", mean, sd, 85, centred)[county]
            level += pm.Normal("floor", 0, 100) * data["floor_measure"]
            pm.Normal("y", level, pm.Uniform("sigma", 0, 100), observed=data["log_radon"])
        return model

    mild, strong = {"sd_county": pm.Exponential.dist(1)}, {"sd_county": pm.HalfNormal.dist(0.03)}
    return Applied(build(True), mild, strong, build(False))


def radon_slopes(folder: Path) -> Applied:
    """Correlated intercepts and slopes."""
    data = columns(folder, "radon_mn")

    def build(centred):
        with pm.Model() as model:
            chol, _, _ = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.Exponential.dist(1))
            mu = pm.Normal("mu", 0, 5, shape=2)
            if centred:
                both = pm.MvNormal("both", mu, chol=chol, shape=(85, 2))
            else:
                both = pm.Deterministic("both", mu + (chol @ pm.Normal("z", shape=(2, 85))).T)
            own = both[data["county_idx"] - 1]
            mean = own[:, 0] + own[:, 1] * data["floor_measure"]
            pm.Normal("y", mean, pm.Exponential("sigma", 1), observed=data["log_radon"])
        return model

    def covariance(eta, rate):
        return {"chol": pm.LKJCholeskyCov.dist(n=2, eta=eta, sd_dist=pm.Exponential.dist(rate))}

    return Applied(build(True), covariance(4, 1), covariance(2, 25), build(False))


def pilots(folder: Path) -> Applied:
    """Five treatments crossed with eight airports."""
    data = columns(folder, "pilots")

    def build(centred):
        with pm.Model() as model:
            group = effects("group", 0, pm.Uniform("sd_group", 0, 100), 5, centred)
            airport = effects("airport", 0, pm.Uniform("sd_airport", 0, 100), 8, True)
            mean = pm.Flat("mu") + group[data["group_id"] - 1] + airport[data["scenario_id"] - 1]
            pm.Normal("y", mean, pm.Uniform("sigma", 0, 100), observed=data["y"])
        return model

    mild, strong = {"sd_group": pm.HalfNormal.dist(1)}, {"sd_airport": pm.Gamma.dist(20, 200)}
    return Applied(build(True), mild, strong, build(False))


def peregrines(folder: Path) -> Applied:
    """A cubic trend in yearly counts, with an effect for each year."""
    data = columns(folder, "GLMM_Poisson_data")
    x = data["year"][:, None] ** [1, 2, 3]

    def build(centred):
        with pm.Model() as model:
            trend = pm.Uniform("alpha", -20, 20) + x @ pm.Uniform("beta", -10, 10, shape=3)
            year = effects("year", 0, pm.Uniform("sd", 0, 5), 40, centred)
            pm.Poisson("y", pt.exp(trend + year), observed=data["C"])
        return model

    mild, strong = {"beta": pm.Normal.dist(0, 10)}, {"sd": pm.HalfNormal.dist(0.01)}
    return Applied(build(True), mild, strong, build(False))


def recapture(folder: Path) -> Applied:
    """A closed population whose members differ in how easily they are caught."""
    caught = columns(folder, "Mh_data")["y"]
    with pm.Model() as model:
        present = pm.Uniform("present", 0, 1)
        mean, sd = pm.math.logit(pm.Uniform("mean_p", 0, 1)), pm.Uniform("sd", 0, 5)
        chance = pm.math.invlogit(mean + sd * pm.Normal("z", shape=len(caught)))
        pm.ZeroInflatedBinomial("y", psi=present, n=5, p=chance, observed=caught)
    return Applied(model, {"mean_p": pm.Beta.dist(2, 2)}, {"sd": pm.HalfNormal.dist(0.25)})


def exam(folder: Path) -> Applied:
    """Twenty questions answered by a hundred people."""
    answers = columns(folder, "irt_2pl")["y"]

    def build(centred):
        with pm.Model() as model:
            mean, sd = pm.Normal("mu", 0, 5), pm.HalfCauchy("sd_difficulty", 2)
            difficulty = pm.Normal("difficulty", mean, sd, shape=20)
            log_slope = effects("log_slope", 0, pm.HalfCauchy("sd_slope", 2), 20, centred)
            gap = pm.Normal("ability", shape=100) - difficulty[:, None]
            pm.Bernoulli("y", logit_p=pt.exp(log_slope)[:, None] * gap, observed=answers)
        return model

    mild, strong = {"mu": pm.Normal.dist(0, 2)}, {"sd_slope": pm.HalfNormal.dist(0.05)}
    return Applied(build(True), mild, strong, build(False))


def claims(folder: Path) -> Applied:
    """Insurance losses as they develop, with a loss ratio for each year's policies."""
    data = columns(folder, "loss_curves")
    cohort, age = data["cohort_id"] - 1, data["t_value"][data["t_idx"] - 1]
    premium = data["premium"][cohort]
    with pm.Model() as model:
        mean, sd = pm.Normal("mu", 0, 0.5), pm.LogNormal("sd", 0, 0.5)
        ratio = pm.LogNormal("ratio", mean, sd, shape=10)
        power = (age / pm.LogNormal("scale", 0, 0.5)) ** pm.LogNormal("shape", 0, 0.5)
        expected = premium * ratio[cohort] * (1 - pt.exp(-power))
        pm.Normal("y", expected, premium * pm.LogNormal("noise", 0, 0.7), observed=data["loss"])
    return Applied(model, {"sd": pm.HalfNormal.dist(1)}, {"noise": pm.LogNormal.dist(-2, 0.1)})


def splines(folder: Path) -> Applied:
    """A penalised spline through the accelerations of a crash, in brms's basis."""
    data = columns(folder, "mcycle_splines")
    with pm.Model() as model:
        line = pm.StudentT("intercept", 3, mu=-13, sigma=36.0) + data["Xs"][:, 0] * pm.Flat("slope")
        weights = effects("weights", 0, pm.HalfStudentT("sd", 3, sigma=36.0), 38, False)
        noise = pm.HalfStudentT("sigma", 3, sigma=36.0)
        pm.Normal("y", line + data["Zs_1_1"] @ weights, noise, observed=data["Y"])
    return Applied(model, {"sd": pm.HalfCauchy.dist(100)}, {"sd": pm.HalfNormal.dist(5)})


def states_in_regions(folder: Path) -> Applied:
    """A poll, with each state's effect drawn about that of its region."""
    data = {k: x[::8] for k, x in columns(folder, "election88").items() if x.ndim}
    _, first, state = np.unique(data["state"], return_index=True, return_inverse=True)
    region = data["region_full"][first] - 1

    def build(centred):
        with pm.Model() as model:
            mean, sd = pm.Normal("mu", 0, 5), pm.HalfCauchy("sd_region", 1)
            regions = effects("region", mean, sd, 5, centred)
            sd = pm.HalfCauchy("sd_state", 1)
            states = effects("state", regions[region], sd, len(region), centred)
            logit = states[state] + pm.Normal("black", 0, 5) * data["black"]
            pm.Bernoulli("y", logit_p=logit, observed=data["y"])
        return model

    strong = {name: pm.HalfNormal.dist(0.05) for name in ("sd_region", "sd_state")}
    return Applied(build(True), {"sd_region": pm.HalfNormal.dist(1)}, strong, build(False))


def meta_analysis(folder: Path) -> Applied:
    """Smoking and lung cancer in eight cities, with Student t effects."""
    from statsmodels.datasets import china_smoking

    counts = china_smoking.load_pandas().data.to_numpy(float)
    log_odds, errors = np.log(counts) @ [1, -1, -1, 1], np.sqrt((1 / counts).sum(axis=1))

    def build(centred):
        with pm.Model() as model:
            mu, tau = pm.Normal("mu", 0, 10), pm.HalfNormal("tau", 0.5)
            if centred:
                city = pm.StudentT("city", 4, mu=mu, sigma=tau, shape=8)
            else:
                city = pm.Deterministic("city", mu + tau * pm.StudentT("z", 4, shape=8))
            pm.Normal("y", city, errors, observed=log_odds)
        return model

    mild, strong = {"tau": pm.HalfCauchy.dist(0.5)}, {"mu": pm.Normal.dist(0, 0.1)}
    return Applied(build(True), mild, strong, build(False))


def ridge(folder: Path) -> Applied:
    """Correlated predictors of a shrub's weight, whose coefficients share a scale."""
    data = columns(folder, "mesquite")
    sizes = ["diam1", "diam2", "canopy_height", "total_height", "density"]
    x = standardised(np.column_stack([*(np.log(data[k]) for k in sizes), data["group"]]))

    def build(centred):
        with pm.Model() as model:
            beta = effects("beta", 0, pm.HalfCauchy("scale", 1), 6, centred)
            mean = pm.Flat("intercept") + x @ beta
            pm.Normal("y", mean, pm.HalfFlat("sigma"), observed=np.log(data["weight"]))
        return model

    mild, strong = {"scale": pm.HalfNormal.dist(0.5)}, {"scale": pm.HalfNormal.dist(0.02)}
    return Applied(build(False), mild, strong, build(True))


def road_deaths(folder: Path) -> Applied:
    """Five years of monthly deaths, with a level that walks at random."""
    y = columns(folder, "uk_drivers")["y"][:60]
    month = np.arange(60) % 12

    def build(centred):
        with pm.Model() as model:
            step, first = pm.HalfNormal("step", 0.1), pm.Normal.dist(7, 1)
            if centred:
                level = pm.GaussianRandomWalk("level", 0, step, init_dist=first, shape=60)
            else:
                z = pm.Normal("z", shape=60)
                level = pm.Deterministic("level", 7 + pt.join(0, z[:1], step * z[1:]).cumsum())
            mean = level + pm.ZeroSumNormal("season", 0.2, shape=12)[month]
            pm.Normal("y", mean, pm.HalfNormal("sigma", 0.2), observed=y)
        return model

    mild, strong = {"step": pm.Exponential.dist(10)}, {"step": pm.HalfNormal.dist(0.003)}
    return Applied(build(True), mild, strong, build(False))


def bambi_crossed(folder: Path) -> Applied:
    """Investment by firm and year, under Bambi's own priors."""
    import bambi as bmb
    from statsmodels.datasets import grunfeld

    table = grunfeld.load_pandas().data.astype({"year": int})
    table = table.assign(invest=np.log(table["invest"]), value=np.log(table["value"]))
    model = bmb.Model("invest ~ value + (1 | firm) + (1 | year)", table)
    model.build()

    def group(sigma):
        return bmb.Prior("Normal", mu=0, sigma=bmb.Prior("HalfNormal", sigma=sigma))

    return Applied(model, {"1|firm": group(1)}, {"1|year": group(0.03)})


MODELS = (
    schools,
    schools_flat,
    hospitals,
    hospital_rates,
    seeds,
    rats,
    radon_uranium,
    radon_slopes,
    pilots,
    peregrines,
    recapture,
    exam,
    claims,
    splines,
    states_in_regions,
    meta_analysis,
    ridge,
    road_deaths,
    bambi_crossed,
)
