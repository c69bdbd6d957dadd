"""Simulated decisions, each with a list of reasonable other priors and exact probabilities.

The lists are those that reviewers of such analyses ask for. They know nothing of the audit's own.
"""

from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
from scipy import stats

RATES = (np.arange(20_000) + 0.5) / 20_000


def plain(name, value):
    return value


def normalised(logs):
    p = np.exp(logs - logs.max())
    return p / p.sum()


@dataclass(frozen=True)
class TwoArms:
    """Responders and patients under control and treatment, and in earlier control arms."""

    control: tuple
    treated: tuple
    earlier: tuple
    weight: float
    initial: float = 1.0
    level = 0.975

    @classmethod
    def simulate(cls, rng):
        rate, count = rng.uniform(0.15, 0.5), rng.integers(20, 60)
        earlier = rng.integers(40, 200)
        now = np.clip(rate + rng.normal(0, 0.05), 0.05, 0.7)
        better = min(now + rng.uniform(0, 4) * np.sqrt(0.25 / count), 0.97)
        arms = (now, count), (better, 2 * count), (rate, earlier)
        return cls(*((rng.binomial(n, p), n) for p, n in arms), rng.choice(cls.WEIGHTS))

    @property
    def structure(self):
        return (type(self).__name__,)

    @property
    def data(self):
        counts = np.array([self.control, self.treated, self.earlier]).T
        names = ["control", "treated", "earlier"]
        found = {f"{x}_{name}": k for x, row in zip("rn", counts) for name, k in zip(names, row)}
        return found | {"weight": np.float64(self.weight)}

    def model(self, wrap=plain):
        with pm.Model() as model:
            d = {name: wrap(name, np.asarray(x)) for name, x in self.data.items()}
            control, treated = self.control_rate(d), pm.Beta("treated", 1, 1)
            pm.Binomial("y_control", d["n_control"], control, observed=d["r_control"])
            pm.Binomial("y_treated", d["n_treated"], treated, observed=d["r_treated"])
        return model

    @staticmethod
    def conclusion(draws):
        return draws["treated"] > draws["control"]

    def probability(self):
        r, n = self.treated
        control = normalised(self.log_prior() + stats.binom.logpmf(*self.control, RATES))
        return control @ stats.beta.sf(RATES, r + self.initial, n - r + self.initial)


@dataclass(frozen=True)
class Mixture(TwoArms):
    discount: float = 1.0
    WEIGHTS = (0.5, 0.8)

    def control_rate(self, d):
        counts = 0.5 * d["r_earlier"] + 1, 0.5 * (d["n_earlier"] - d["r_earlier"]) + 1
        parts = [pm.Beta.dist(*counts), pm.Beta.dist(1.0, 1.0)]
        return pm.Mixture("control", [d["weight"], 1 - d["weight"]], parts)

    def log_prior(self):
        r, n = self.earlier
        a, b = self.discount * (0.5 * r + 1), self.discount * (0.5 * (n - r) + 1)
        return np.log(self.weight * stats.beta.pdf(RATES, a, b) + 1 - self.weight + 1e-300)

    def others(self):
        weights = [replace(self, weight=w) for w in (0.0, 0.2, 0.5, 0.8, 0.9)]
        discounts = [replace(self, discount=x) for x in (0.5, 2.0)]
        return [*weights, *discounts, replace(self, initial=0.5)]


class PowerPrior(TwoArms):
    WEIGHTS = (0.25, 0.5, 0.75)

    def control_rate(self, d):
        rate = pm.Beta("control", 1, 1)
        earlier = pm.logp(pm.Binomial.dist(d["n_earlier"], rate), d["r_earlier"])
        pm.Potential("borrowed", d["weight"] * earlier)
        return rate

    def log_prior(self):
        initial = stats.beta.logpdf(RATES, self.initial, self.initial)
        return initial + self.weight * stats.binom.logpmf(*self.earlier, RATES)

    def others(self):
        return [*(replace(self, weight=w) for w in np.arange(5) / 4), replace(self, initial=0.5)]


@dataclass(frozen=True)
class MetaAnalysis:
    """Log odds ratios of three studies, non-centred, or of five, centred."""

    effects: np.ndarray
    errors: np.ndarray
    tau: tuple
    mu_sd: float
    level = 0.95
    TAUS = (("HalfNormal", 0.5), ("HalfNormal", 1.0), ("HalfCauchy", 0.5), ("Uniform", 2.0))

    @classmethod
    def simulate(cls, rng):
        errors = rng.uniform(0.15, 0.5, rng.choice([3, 5]))
        effects = rng.normal(rng.uniform(0, 1.3), np.hypot(errors, rng.uniform(0, 0.4)))
        return cls(effects, errors, cls.TAUS[rng.integers(4)], rng.choice([2.0, 10.0]))

    @property
    def structure(self):
        return "MetaAnalysis", len(self.effects), self.tau

    @property
    def data(self):
        return {"effects": self.effects, "errors": self.errors, "mu_sd": np.float64(self.mu_sd)}

    def model(self, wrap=plain):
        (family, scale), count = self.tau, len(self.effects)
        with pm.Model() as model:
            d = {name: wrap(name, np.asarray(x)) for name, x in self.data.items()}
            mu = pm.Normal("mu", 0, d["mu_sd"])
            tau = getattr(pm, family)("tau", *[0] * (family == "Uniform"), scale)
            if count == 3:
                theta = mu + tau * pm.Normal("z", shape=count)
            else:
                theta = pm.Normal("theta", mu, tau, shape=count)
            pm.Normal("y", theta, d["errors"], observed=d["effects"])
        return model

    @staticmethod
    def conclusion(draws):
        return draws["mu"] > 0

    def probability(self):
        laws = {"HalfNormal": stats.halfnorm, "HalfCauchy": stats.halfcauchy}
        law, tau = (
            laws.get(self.tau[0], stats.uniform)(0, self.tau[1]),
            np.geomspace(1e-5, 1e3, 20_001),
        )
        variances = self.errors**2 + tau[:, None] ** 2
        precision = self.mu_sd**-2 + (1 / variances).sum(axis=1)
        centre = (self.effects / variances).sum(axis=1) / precision
        logs = stats.norm.logpdf(self.effects, 0, np.sqrt(variances)).sum(axis=1)
        logs += precision * centre**2 / 2 - np.log(precision) / 2 + law.logpdf(tau) + np.log(tau)
        return normalised(logs) @ stats.norm.cdf(centre * np.sqrt(precision))

    def others(self):
        taus = [replace(self, tau=tau) for tau in self.TAUS]
        return [*taus, *(replace(self, mu_sd=sd) for sd in (1.0, 2.0, 10.0))]


@dataclass(frozen=True)
class Survival:
    """Events and time at risk by arm and interval, with a vague Gamma on each baseline hazard."""

    events: np.ndarray
    exposure: np.ndarray
    epsilon: float
    beta_sd: float = 100.0
    level = 0.95

    @classmethod
    def simulate(cls, rng):
        count = rng.choice([6, 15])
        exposure = rng.uniform(15, 60, (2, 1)) * np.exp(-np.arange(count) / count)
        rates = exposure * np.exp([[0], [rng.uniform(0, 2)]])
        events = rng.poisson(rng.uniform(12, 40) * rates / rates.sum())
        # With no event in an arm, the hazard ratio would be the prior's alone.
        events[:, 0] += events.sum(axis=1) == 0
        return cls(events, exposure, rng.choice([0.01, 0.1]))

    @property
    def structure(self):
        return "Survival", self.events.shape[1]

    @property
    def data(self):
        return {"events": self.events, "exposure": self.exposure, "eps": np.float64(self.epsilon)}

    def model(self, wrap=plain):
        with pm.Model() as model:
            d = {name: wrap(name, np.asarray(x)) for name, x in self.data.items()}
            hazard = pm.Gamma("hazard", d["eps"], d["eps"], shape=self.events.shape[1])
            ratio = pm.math.exp(pm.Normal("beta", 0, self.beta_sd) * np.array([[0], [1]]))
            pm.Poisson("y", d["exposure"] * hazard * ratio, observed=d["events"])
        return model

    @staticmethod
    def conclusion(draws):
        return draws["beta"] > 0

    def probability(self):
        beta = np.linspace(-12, 25, 37_001) + 5e-4
        rates = self.epsilon + self.exposure[0] + np.exp(beta)[:, None] * self.exposure[1]
        logs = beta * self.events[1].sum() - np.log(rates) @ (
            self.epsilon + self.events.sum(axis=0)
        )
        return normalised(logs - (beta / self.beta_sd) ** 2 / 2)[beta > 0].sum()

    def others(self):
        shapes = [replace(self, epsilon=x) for x in (0.001, 0.01, 0.1)]
        return [*shapes, *(replace(self, beta_sd=sd) for sd in (2.5, 10.0))]


@dataclass(frozen=True)
class Penalty:
    """A regression with a ridge penalty on its coefficients, or on their second differences."""

    x: np.ndarray
    y: np.ndarray
    order: int
    strength: float
    level = 0.95

    @classmethod
    def simulate(cls, rng):
        x = rng.normal(size=(30, 6)) + rng.uniform(0, 1.5) * rng.normal(size=(30, 1))
        beta = np.append(rng.uniform(0, 0.8), rng.normal(0, 0.3, 5))
        strength = np.exp(rng.uniform(0, np.log(20)))
        return cls(x, x @ beta + rng.normal(size=30), rng.choice([0, 2]), strength)

    @property
    def structure(self):
        return "Penalty", self.order

    @property
    def data(self):
        return {"x": self.x, "seen": self.y, "strength": np.float64(self.strength)}

    @property
    def _differences(self):
        return np.diff(np.eye(6), self.order, axis=0)

    def model(self, wrap=plain):
        with pm.Model() as model:
            d = {name: wrap(name, np.asarray(x)) for name, x in self.data.items()}
            beta = pm.Flat("beta", shape=6)
            pm.Potential("penalty", -d["strength"] * ((self._differences @ beta) ** 2).sum() / 2)
            pm.Normal("y", d["x"] @ beta, 1, observed=d["seen"])
        return model

    @staticmethod
    def conclusion(draws):
        return draws["beta"][..., 0] > 0

    def exact(self):
        penalty = self.strength * self._differences.T @ self._differences
        covariance = np.linalg.inv(self.x.T @ self.x + penalty)
        return covariance @ self.x.T @ self.y, covariance

    def probability(self):
        mean, covariance = self.exact()
        return stats.norm.cdf(mean[0] / np.sqrt(covariance[0, 0]))

    def others(self):
        return [replace(self, strength=k * self.strength) for k in (0.25, 0.5, 2, 4)]


KINDS = (Mixture, PowerPrior, MetaAnalysis, Survival, Penalty)


def random_decision(seed):
    return KINDS[seed % len(KINDS)].simulate(np.random.default_rng(seed))
