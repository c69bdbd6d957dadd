"""Random hierarchies of normal or binomial data, whose posteriors are known by quadrature."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
import pymc as pm
from scipy import interpolate, signal, special, stats

MU_SD = 1.5
# For each prior of tau, from its one number: PyMC's family, its arguments, and SciPy's law.
SCALE_PRIORS = {
    "half-Cauchy": lambda s: (pm.HalfCauchy, [s], lambda: stats.halfcauchy(0, s)),
    "half-normal": lambda s: (pm.HalfNormal, [s], lambda: stats.halfnorm(0, s)),
    "uniform": lambda s: (pm.Uniform, [0, 5 * s], lambda: stats.uniform(0, 5 * s)),
    "exponential": lambda s: (pm.Exponential, [1 / s], lambda: stats.expon(0, s)),
    "log-normal": lambda s: (pm.LogNormal, [np.log(s), 1], lambda: stats.lognorm(1, 0, s)),
    "gamma": lambda s: (pm.Gamma, [2, 2 / s], lambda: stats.gamma(2, 0, s / 2)),
    "inverse gamma": lambda s: (pm.InverseGamma, [3, 2 * s], lambda: stats.invgamma(3, 0, 2 * s)),
}
# The edges of the cells of tau, and the points of mu.
TAU_EDGES, MU = np.geomspace(1e-6, 1e3, 1201), np.linspace(-10, 10, 2001)
TAU = np.sqrt(TAU_EDGES[1:] * TAU_EDGES[:-1])


@dataclass(frozen=True)
class Priors:
    family: str
    scale: float
    mu_mean: float = 0.0
    mu_sd: float = MU_SD


@dataclass(frozen=True)
class Hierarchy:
    """Group means `y` have these `errors`, or else `y` counts successes in so many `trials`."""

    size: int
    is_centred: bool
    old: Priors
    new: Priors
    y: np.ndarray = field(repr=False)
    errors: np.ndarray | None = field(default=None, repr=False)
    trials: int | None = None

    @property
    def structure(self):
        return self.size, self.is_centred, self.old.family, self.trials is None

    @property
    def data(self):
        noise = {"errors": self.errors} if self.trials is None else {"trials": self.trials}
        return {"scale": self.old.scale, "seen": self.y, **noise}

    def model(self, wrap=lambda name, value: value):
        with pm.Model() as model:
            data = {name: wrap(name, value) for name, value in self.data.items()}
            family, arguments, _ = SCALE_PRIORS[self.old.family](data["scale"])
            mu, tau = pm.Normal("mu", 0, MU_SD), family("tau", *arguments)
            if self.is_centred:
                theta = pm.Normal("theta", mu, tau, shape=self.size)
            else:
                theta = mu + tau * pm.Normal("z", shape=self.size)
            if self.trials is None:
                pm.Normal("y", theta, data["errors"], observed=data["seen"])
            else:
                pm.Binomial("y", data["trials"], logit_p=theta, observed=data["seen"])
        return model

    @property
    def priors(self):
        family, arguments, _ = SCALE_PRIORS[self.new.family](self.new.scale)
        mu = {"mu": pm.Normal.dist(self.new.mu_mean, self.new.mu_sd)}
        return {"tau": family.dist(*arguments), **(mu if self.new.mu_sd != MU_SD else {})}

    @cached_property
    def log_likelihood(self):
        """At each (TAU, MU), with the effects integrated out."""
        if self.trials is None:
            precision = 1 / (self.errors**2 + TAU[:, None] ** 2)
            rest = (np.log(2 * np.pi / precision) + precision * self.y**2).sum(axis=1)
            squares = np.outer(precision.sum(axis=1), MU**2) - 2 * np.outer(precision @ self.y, MU)
            return -(squares + rest[:, None]) / 2
        # By parts, a likelihood's mean is a sum of its steps, each times the chance to pass it.
        gaps = (np.arange(1 - len(MU), len(MU)) - 0.5) * (MU[1] - MU[0])
        passes, total = special.ndtr(gaps / TAU[::3, None]), 0.0
        for count, groups in zip(*np.unique(self.y, return_counts=True)):
            own = stats.binom.pmf(count, self.trials, special.expit(MU))
            steps = np.diff(own, append=own[-1])[None]
            mean = own[0] + signal.fftconvolve(passes, steps, "valid", axes=1)
            total = total + groups * np.log(np.maximum(mean, 1e-14))
        return interpolate.CubicSpline(np.log(TAU[::3]), total)(np.log(TAU))

    def truth(self, priors):
        """The means, sds and 90% intervals of mu and tau, and the log evidence."""
        law, step = SCALE_PRIORS[priors.family](priors.scale)[2](), MU[1] - MU[0]
        logs = self.log_likelihood + stats.norm.logpdf(MU, priors.mu_mean, priors.mu_sd)
        # Tau's likelihood is smooth, so a spline carries it to a grid that resolves any prior.
        smooth = interpolate.CubicSpline(np.log(TAU), special.logsumexp(logs, axis=1, b=step))
        edges = np.geomspace(TAU_EDGES[0], TAU_EDGES[-1], 100 * len(TAU) + 1)
        tau = np.sqrt(edges[1:] * edges[:-1])
        of_tau = smooth(np.log(tau)) + law.logpdf(tau) + np.log(np.diff(edges))
        masses = special.softmax(of_tau)
        of_mu = masses.reshape(len(TAU), -1).sum(axis=1) @ special.softmax(logs, axis=1)
        mu = np.linspace(MU[0], MU[-1], 10 * len(MU))
        of_mu = np.maximum(interpolate.CubicSpline(MU, of_mu)(mu), 0)
        rows = {}
        for name, x, p in (("mu", mu, of_mu / of_mu.sum()), ("tau", tau, masses)):
            ends = np.interp([0.05, 0.95], p.cumsum() - p / 2, x)
            rows[name] = p @ x, np.sqrt(p @ (x - p @ x) ** 2), *ends
        table = pd.DataFrame(rows, ["mean", "sd", "ci_lower", "ci_upper"]).T
        return table, special.logsumexp(of_tau)


def random_hierarchy(seed):
    """The groups differ by a twentieth of their own error, up to five times that."""
    rng = np.random.default_rng(seed)

    def log_uniform(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))).round(3))

    size, is_centred = int(rng.choice([4, 8, 25, 200])), bool(rng.random() < 0.6)
    family = str(rng.choice(list(SCALE_PRIORS)[:3]))
    old = Priors(family, log_uniform(1 if family == "uniform" else 0.3, 3))
    mu = (round(rng.normal(0, 0.5), 2), log_uniform(0.2, 1)) if rng.random() < 0.25 else ()
    new = Priors(str(rng.choice(list(SCALE_PRIORS))), old.scale * log_uniform(0.03, 4), *mu)
    theta = rng.normal(rng.normal(0, 0.5), log_uniform(0.02, 2), size)
    if rng.random() < 2 / 3:
        errors = rng.uniform(0.25, 0.6, size)
        return Hierarchy(size, is_centred, old, new, rng.normal(theta, errors), errors)
    trials = int(rng.integers(5, 40))
    return Hierarchy(
        size, is_centred, old, new, rng.binomial(trials, special.expit(theta)), trials=trials
    )
