"""Random changes of prior away from conjugate models, with exact draws and truth by quadrature."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

from tests.helpers import autocorrelated, posterior

DRAWS = 4000
# Each end of an 80% interval may be off by 0.03 in probability, or about 3 of its errors.
LEVELS = (0.07, 0.13, 0.87, 0.93)


@dataclass
class Prior:
    """`make` takes pm.Normal.dist's place: it is called with a name, or with None for a .dist()."""

    text: str
    make: Callable
    logpdf: Callable


def _pymc(family, **parameters):
    def make(name=None, **options):
        return family(name, **parameters, **options) if name else family.dist(**parameters)

    return make


def normal_mixture(text, w, mu, sigma):
    def logpdf(x):
        parts = [np.log(a) + stats.norm.logpdf(x, b, c) for a, b, c in zip(w, mu, sigma)]
        return np.logaddexp(*parts)

    make = _pymc(pm.NormalMixture, w=np.array(w), mu=np.array(mu), sigma=np.array(sigma))
    return Prior(f"{text}({w[0]:.2f}, {np.round(mu, 2)}, {np.round(sigma, 5)})", make, logpdf)


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def real_prior(rng, kinds=("normal", "t", "laplace", "mixture", "spike")):
    kind, mu, scale = rng.choice(kinds), rng.normal() * rng.integers(2), log_uniform(rng, 0.4, 6)
    text = f"{kind}({mu:.2f}, {scale:.2f})"
    if kind == "normal":
        return Prior(text, _pymc(pm.Normal, mu=mu, sigma=scale), stats.norm(mu, scale).logpdf)
    if kind == "t":
        nu = float(rng.choice([1, 3, 4, 5, 7]))
        make = _pymc(pm.StudentT, nu=nu, mu=mu, sigma=scale)
        return Prior(f"{text} nu={nu}", make, stats.t(nu, mu, scale).logpdf)
    if kind == "laplace":
        return Prior(text, _pymc(pm.Laplace, mu=mu, b=scale), stats.laplace(mu, scale).logpdf)
    share = rng.uniform(0.1, 0.9)
    if kind == "mixture":
        far, width = mu + rng.choice([-1, 1]) * rng.uniform(2, 10), log_uniform(rng, 0.2, 2)
        return normal_mixture(kind, [share, 1 - share], [mu, far], [scale / 2, width])
    return normal_mixture(
        kind, [share, 1 - share], [0.0, 0.0], [log_uniform(rng, 1e-4, 0.1), scale]
    )


def positive_prior(rng, kinds=("half normal", "log-normal", "log-uniform", "gamma", "half t")):
    kind, scale = rng.choice(kinds), log_uniform(rng, 0.5, 10)
    text = f"{kind}({scale:.2f})"
    if kind == "half normal":
        return Prior(text, _pymc(pm.HalfNormal, sigma=scale), stats.halfnorm(0, scale).logpdf)
    if kind == "half t":
        make = _pymc(pm.HalfStudentT, nu=4.0, sigma=scale)
        return Prior(text, make, lambda x: np.log(2) + stats.t(4, 0, scale).logpdf(x))
    if kind == "log-normal":
        sigma = rng.uniform(0.3, 1.2)
        make = _pymc(pm.LogNormal, mu=np.log(scale / 2), sigma=sigma)
        return Prior(f"{text} {sigma:.2f}", make, stats.lognorm(sigma, 0, scale / 2).logpdf)
    if kind == "gamma":
        shape = log_uniform(rng, 0.05, 0.7)
        make = _pymc(pm.Gamma, alpha=shape, beta=1 / scale)
        return Prior(f"{text} {shape:.2f}", make, stats.gamma(shape, 0, scale).logpdf)
    law = stats.loguniform(low := log_uniform(rng, 1e-6, 1e-2), 10 * scale)
    return Prior(f"{text} {low:.1e}", lambda: law, law.logpdf)


def scalar_likelihood(rng):
    """A name, a function that observes x in a model, and the log likelihood of a grid."""
    kind = rng.choice(["t", "separated", "sign", "periodic", "mixture"])
    noise, n = log_uniform(rng, 0.1, 1), int(rng.integers(1, 5))
    if kind == "t":
        y = rng.normal(0, 4, n)
        return (
            kind,
            lambda x: pm.StudentT("y", nu=3.0, mu=x, sigma=noise, observed=y),
            lambda x: stats.t.logpdf(y[:, None], 3, x, noise).sum(axis=0),
        )
    if kind == "separated":
        dose = rng.uniform(0.3, 2, 2 * n)
        return (
            kind,
            lambda x: pm.Bernoulli("y", logit_p=x * dose, observed=np.ones(2 * n, int)),
            lambda x: special.log_expit(np.outer(dose, x)).sum(axis=0),
        )
    if kind == "sign":
        y = rng.uniform(1, 9)
        return (
            kind,
            lambda x: pm.Normal("y", x**2, noise, observed=y),
            lambda x: stats.norm.logpdf(y, x**2, noise),
        )
    if kind == "periodic":
        y, rate = rng.uniform(-0.8, 0.8), rng.uniform(0.5, 2)
        return (
            kind,
            lambda x: pm.Normal("y", pt.sin(rate * x), noise / 2, observed=y),
            lambda x: stats.norm.logpdf(y, np.sin(rate * x), noise / 2),
        )
    y = rng.normal(0, 4, n)
    background = np.log(0.2) + stats.norm.logpdf(y, 0, 10)[:, None]
    return (
        kind,
        lambda x: pm.NormalMixture("y", [0.8, 0.2], pt.stack([x, 0]), [noise, 10], observed=y),
        lambda x: np.logaddexp(
            np.log(0.8) + stats.norm.logpdf(y[:, None], x, noise), background
        ).sum(0),
    )


class Grid:
    """Cells on a line, for quadrature and for exact draws."""

    def __init__(self, edges):
        self.edges, self.x = edges, (edges[1:] + edges[:-1]) / 2
        self.log_widths = np.log(np.diff(edges))

    @classmethod
    def real(cls, step=0.004, reach=150.0, far=1e7):
        ends = np.geomspace(1e-6, far, int(40 / step))
        return cls(np.unique([*np.arange(-reach, reach, step), *ends, *-ends]))

    @classmethod
    def positive(cls):
        logs = np.append(np.arange(-400, -30, 0.02), np.arange(-30, 12, 0.002))
        return cls(np.exp(logs))

    def masses(self, logs):
        return special.softmax(logs + self.log_widths, axis=-1)

    def quantiles(self, masses, levels):
        return np.interp(levels, np.append(0, np.cumsum(masses)), self.edges)

    def row(self, masses):
        """The mean, the sd (inf if it does not exist), and the quantiles at LEVELS."""
        mean = masses @ self.x
        parts = masses * (self.x - mean) ** 2
        endless = parts[np.abs(self.x) > 1e6].sum() > 0.02 * parts.sum()
        return mean, np.inf if endless else np.sqrt(parts.sum()), *self.quantiles(masses, LEVELS)


@dataclass
class Case:
    kind: str
    text: str
    model: pm.Model
    fit: object
    priors: dict
    truth: pd.DataFrame
    log_bayes_factor: float


def _case(kind, old, new, model, draws, name, rows, log_evidences):
    truth = pd.DataFrame(rows.values(), list(rows), ["mean", "sd", *LEVELS])
    text, factor = f"{old.text} -> {new.text}", log_evidences[1] - log_evidences[0]
    return Case(kind, text, model, posterior(**draws), {name: new.make()}, truth, factor)


def _uniforms(rng, *shape):
    return special.ndtr(autocorrelated(rng, rng.uniform(0, 0.6), (DRAWS, *shape)))


def _posteriors(grid, likelihood, old, new):
    logs = [likelihood + prior.logpdf(grid.x) for prior in (old, new)]
    return *map(grid.masses, logs), [special.logsumexp(x + grid.log_widths) for x in logs]


def _mixed(masses, means, variances):
    """The row of a parameter with these conditional moments. Its interval is not needed."""
    mean = masses @ means
    return mean, np.sqrt(masses @ (variances + (means - mean) ** 2)), *[np.nan] * len(LEVELS)


def _old_real_prior(rng):
    return real_prior(rng, ("normal", "normal", "normal", "t", "laplace"))


def _old_positive_prior(rng):
    return positive_prior(rng, ("half normal", "log-normal", "half t"))


def scalar(rng):
    (kind, observe, likelihood), grid = scalar_likelihood(rng), Grid.real()
    old, new = _old_real_prior(rng), real_prior(rng)
    with pm.Model() as model:
        observe(old.make("x"))
    before, after, evidences = _posteriors(grid, likelihood(grid.x), old, new)
    draws = {"x": grid.quantiles(before, _uniforms(rng))}
    return _case(kind, old, new, model, draws, "x", {"x": grid.row(after)}, evidences)


def counts(rng):
    y = rng.poisson(log_uniform(rng, 0.02, 1), int(rng.integers(1, 8)))
    old, new, grid = _old_positive_prior(rng), positive_prior(rng), Grid.positive()
    with pm.Model() as model:
        pm.Poisson("y", old.make("x"), observed=y)
    before, after, evidences = _posteriors(
        grid, y.sum() * np.log(grid.x) - len(y) * grid.x, old, new
    )
    draws = {"x": grid.quantiles(before, _uniforms(rng))}
    return _case("counts", old, new, model, draws, "x", {"x": grid.row(after)}, evidences)


def _size(rng):
    return round(log_uniform(rng, 5, 50))


def tied(rng):
    """Other data pin the rest of the parameters tightly to a function of the changed one."""
    (kind, observe, likelihood), grid, size = scalar_likelihood(rng), Grid.real(), _size(rng) - 1
    old, new = _old_real_prior(rng), real_prior(rng)
    link = [lambda x, m: x, lambda x, m: x**2 / 4, lambda x, m: 3 * m.sin(x)][rng.integers(3)]
    slopes, noise, wide = rng.normal(size=size), log_uniform(rng, 0.003, 0.3), 50.0
    z = rng.normal(size=size)
    with pm.Model() as model:
        observe(x := old.make("x"))
        pm.Normal(
            "z", pm.Normal("v", 0, wide, shape=size) - slopes * link(x, pt), noise, observed=z
        )
    total, linked = wide**2 + noise**2, link(grid.x, np)
    rest = -(2 * (z @ slopes) * linked + (slopes @ slopes) * linked**2) / (2 * total)
    before, after, evidences = _posteriors(grid, likelihood(grid.x) + rest, old, new)
    x, gain = grid.quantiles(before, _uniforms(rng)), wide**2 / total
    v = gain * (z + np.outer(link(x, np), slopes))
    v += noise * np.sqrt(gain) * rng.normal(size=v.shape)
    rows = {"x": grid.row(after)}
    rows["v[0]"] = _mixed(after, gain * (z[0] + slopes[0] * linked), gain * noise**2)
    return _case(f"tied {kind}", old, new, model, {"x": x, "v": v}, "x", rows, evidences)


def vector(rng):
    """Each element has the new prior and its own datum, and all share an unknown offset."""
    size, kind = _size(rng) - 1, rng.choice(["normal", "t", "sign"])
    old = real_prior(rng, ("normal",))
    new = real_prior(rng, ("normal", "t", "laplace", "mixture", "spike", "spike", "spike"))
    noise, y = log_uniform(rng, 0.3, 1), rng.normal(0, 2, size) * (rng.random(size) < 0.5)
    y = y + noise * rng.normal(size=size) + 2 * (kind == "sign")
    with pm.Model() as model:
        b, m = old.make("b", shape=size), pm.Normal("m", 0, 0.3)
        if kind == "t":
            pm.StudentT("y", nu=3.0, mu=b + m, sigma=noise, observed=y)
        else:
            pm.Normal("y", (b**2 if kind == "sign" else b) + m, noise, observed=y)
    grid, offsets = Grid.real(0.04, 15.0, 1e4), np.linspace(-2.5, 2.5, 126)
    mean = (grid.x**2 if kind == "sign" else grid.x) + offsets[:, None]
    squares = np.square((y[:, None, None] - mean) / noise)
    likelihood = (1 + squares / 3) ** -2 if kind == "t" else np.exp(-squares / 2)
    given, of_offset, evidences = [], [], []
    for prior in (old, new):
        joint = likelihood * np.exp(prior.logpdf(grid.x) + grid.log_widths) + 1e-300
        given.append(joint / joint.sum(axis=2, keepdims=True))
        logs = np.log(joint.sum(axis=2)).sum(axis=0) + stats.norm.logpdf(offsets, 0, 0.3)
        of_offset.append(special.softmax(logs))
        evidences.append(special.logsumexp(logs))
    levels, b = _uniforms(rng, size + 1), np.empty((DRAWS, size))
    index = np.searchsorted(np.cumsum(of_offset[0]), levels[:, -1])
    for i in np.unique(index):
        for k in range(size):
            b[index == i, k] = grid.quantiles(given[0][k, i], levels[index == i, k])
    draws = {"b": b, "m": offsets[index] + rng.uniform(-0.02, 0.02, DRAWS)}
    rows = {f"b[{k}]": grid.row(of_offset[1] @ given[1][k]) for k in range(size)}
    rows["m"] = _mixed(of_offset[1], offsets, 0)
    return _case(f"vector {kind}", old, new, model, draws, "b", rows, evidences)


def hierarchy(rng):
    size, centred, grid = _size(rng) - 2, rng.random() < 0.5, Grid.positive()
    old, new = _old_positive_prior(rng), positive_prior(rng)
    errors = rng.uniform(1, 3, size)
    y = rng.normal(0, np.hypot(errors, log_uniform(rng, 0.2, 4)))
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 5), old.make("tau")
        own = pm.Normal("own", *((mu, tau) if centred else (0, 1)), shape=size)
        pm.Normal("y", own if centred else mu + tau * own, errors, observed=y)

    def given(tau):
        variance = errors**2 + tau[:, None] ** 2
        precision = 1 / 25 + (1 / variance).sum(axis=1)
        centre = (y / variance).sum(axis=1) / precision
        logs = -(y**2 / variance + np.log(variance)).sum(axis=1) / 2
        return centre, 1 / precision, logs + precision * centre**2 / 2 - np.log(precision) / 2

    centre, variance, likelihood = given(grid.x)
    before, after, evidences = _posteriors(grid, likelihood, old, new)
    rows = {"tau": grid.row(after), "mu": _mixed(after, centre, variance)}
    tau = grid.quantiles(before, _uniforms(rng))
    centre, variance, _ = given(tau)
    mu, scale = rng.normal(centre, np.sqrt(variance)), tau[:, None]
    share = errors**2 / (errors**2 + scale**2)
    z = rng.normal((y - mu[:, None]) * scale * share / errors**2, np.sqrt(share))
    draws = {"mu": mu, "tau": tau, "own": mu[:, None] + scale * z if centred else z}
    kind = "centred hierarchy" if centred else "hierarchy"
    return _case(kind, old, new, model, draws, "tau", rows, evidences)


MAKERS = [scalar] * 5 + [counts, tied, vector, hierarchy]


def random_case(seed):
    """A third of the seeds give 5 to 50 coupled parameters."""
    return MAKERS[seed % len(MAKERS)](np.random.default_rng(seed))


def errors_of(table, truth):
    """For each parameter: its error in MCSEs, and whether it is far off.

    Far off is a mean beyond both 0.15 sd and 4 MCSE, or an sd off by 25%. A row that is marked as
    heavy-tailed offers only its interval, whose ends must lie between the LEVELS.
    """
    table = table.loc[truth.index]
    miss = (table["mean"] - truth["mean"]).abs()
    z = miss / table["mcse_mean"]
    far = ((miss > 0.15 * truth["sd"]) & ~(z <= 4)) | ((table["sd"] / truth["sd"] - 1).abs() > 0.25)
    ends, marked = table[["ci_lower", "ci_upper"]].values, table["heavy_tail"] == 1
    quantiles = truth[list(LEVELS)].values
    strays = (ends < quantiles[:, ::2]) | (ends > quantiles[:, 1::2])
    far[marked] = strays.any(axis=1)[marked]
    return pd.DataFrame({"z": z, "far": far, "marked": marked})
