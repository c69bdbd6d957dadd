"""Models whose posterior and evidence are known by quadrature, and random changes among them."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pymc as pm
from scipy import special, stats

COEFFICIENT_SD, SCALE_SD = 5.0, 2.0
KINDS = ("rows added", "rows removed", "rows corrected", "groups added", "groups removed")
KINDS += ("predictor added", "predictor dropped", "made hierarchical", "scale fixed")
KINDS += ("normal to t", "Poisson to negative binomial")


def on_a_grid(log_density, low, high, points):
    """Nodes, their masses and the log integral, on a grid that closes in on the mass."""
    low, high = np.array(low, float), np.array(high, float)
    for size in (points // 2, points // 2, points):
        axes = np.linspace(low, high, size).T
        nodes = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))
        logs, steps = log_density(*nodes.T), axes[:, 1] - axes[:, 0]
        inside = nodes[logs > logs.max() - 18]
        low, high = np.maximum(inside.min(0) - steps, low), np.minimum(inside.max(0) + steps, high)
    return nodes, special.softmax(logs), special.logsumexp(logs) + np.log(steps).sum()


def moments(masses, means, variances=0.0):
    mean = masses @ means
    return mean, np.sqrt(masses @ (np.square(means - mean) + variances))


def log_half_normal(log_x):
    return stats.halfnorm.logpdf(np.exp(log_x), scale=SCALE_SD) + log_x


@dataclass(frozen=True)
class Mixed:
    """y ~ N(x b + u[group], sigma), with u ~ N(0, tau). A number for `tau` fixes it."""

    table: pd.DataFrame
    terms: tuple[str, ...] = ("one", "x1")
    is_centred: bool = True
    tau: float | None = None

    @classmethod
    def simulate(cls, rng, groups=8, rows=60, tau=None, **options):
        table = pd.DataFrame(rng.normal([0, 0, 1], 1, (rows, 3)), columns=["x1", "x2", "x3"])
        group = rng.permutation(np.append(range(groups), rng.integers(0, groups, rows - groups)))
        effects = rng.normal(0, rng.choice([0.2, 0.7, 2.0]) if tau is None else tau, groups)
        y = 1 + table @ rng.normal(0, 0.5, 3) + effects[group] + rng.normal(size=rows)
        return cls(table.assign(one=1.0, group=[f"g{k:02}" for k in group], y=y), **options)

    def rows(self, chosen):
        return replace(self, table=self.table[chosen])

    @property
    def coords(self):
        return {"group": sorted(set(self.table["group"])), "term": list(self.terms)}

    @property
    def data(self):
        index = pd.Index(self.coords["group"]).get_indexer(self.table["group"])
        return {
            "x": self.table[list(self.terms)].values,
            "g": index,
            "seen": self.table["y"].values,
        }

    def model(self):
        with pm.Model(coords=self.coords) as model:
            x, g, seen = (pm.Data(name, values) for name, values in self.data.items())
            b = pm.Normal("b", 0, COEFFICIENT_SD, dims="term")
            tau = pm.HalfNormal("tau", SCALE_SD) if self.tau is None else self.tau
            if self.is_centred:
                u = pm.Normal("u", 0, tau, dims="group")
            else:
                u = pm.Deterministic("u", tau * pm.Normal("z", dims="group"), dims="group")
            pm.Normal("y", x @ b + u[g], pm.HalfNormal("sigma", SCALE_SD), observed=seen)
        return model

    def truth(self, points=60):
        """Means and sds by label, and the log evidence."""
        data, coords = self.data, self.coords
        design, y = np.hstack([data["x"], np.eye(len(coords["group"]))[data["g"]]]), data["seen"]
        is_effect = np.arange(design.shape[1]) >= len(self.terms)

        def given(log_sigma, log_tau=None):
            tau = np.exp(log_tau) if self.tau is None else np.full(len(log_sigma), self.tau + 1e-9)
            sds, noise = np.where(is_effect, tau[:, None], COEFFICIENT_SD), np.exp(2 * log_sigma)
            inner = sds[:, None] * (design.T @ design) * sds[..., None] / noise[:, None, None]
            inner += np.eye(len(is_effect))
            inverse, score = np.linalg.inv(inner), sds * (y @ design) / noise[:, None]
            z = np.einsum("nij,nj->ni", inverse, score)
            logs = (z * score).sum(1) - y @ y / noise - np.linalg.slogdet(inner)[1]
            logs = (logs - len(y) * np.log(2 * np.pi * noise)) / 2 + log_half_normal(log_sigma)
            logs += log_half_normal(log_tau) if self.tau is None else 0
            return logs, sds * z, np.square(sds) * np.diagonal(inverse, axis1=1, axis2=2)

        scales = ["sigma", "tau"][: 1 + (self.tau is None)]
        ends = [-3, -12][: len(scales)], [3, 3][: len(scales)]
        nodes, masses, evidence = on_a_grid(lambda *x: given(*x)[0], *ends, points)
        labels = [f"b[{x}]" for x in self.terms] + [f"u[{x}]" for x in coords["group"]]
        found = np.hstack([moments(masses, *given(*nodes.T)[1:]), moments(masses, np.exp(nodes))])
        return pd.DataFrame(found.T, labels + scales, ["mean", "sd"]), evidence


@dataclass(frozen=True)
class Location:
    """Normal data, or Student t with a free nu."""

    y: np.ndarray
    is_robust: bool = False

    @property
    def data(self):
        return {"seen": self.y}

    def model(self):
        with pm.Model() as model:
            mu, sigma = pm.Normal("mu", 0, COEFFICIENT_SD), pm.HalfNormal("sigma", SCALE_SD)
            seen = pm.Data("seen", self.y)
            if self.is_robust:
                pm.StudentT("y", pm.Gamma("nu", 2, 0.1), mu=mu, sigma=sigma, observed=seen)
            else:
                pm.Normal("y", mu, sigma, observed=seen)
        return model

    def truth(self):
        def log_density(mu, log_sigma, log_nu=None):
            logs = stats.norm.logpdf(mu, 0, COEFFICIENT_SD) + log_half_normal(log_sigma)
            z = (self.y[:, None] - mu) / np.exp(log_sigma)
            if log_nu is None:
                return logs + (stats.norm.logpdf(z) - log_sigma).sum(0)
            logs += stats.gamma.logpdf(nu := np.exp(log_nu), 2, scale=10) + log_nu
            peak = stats.t.logpdf(0, nu) - log_sigma
            return logs + (peak - (nu + 1) / 2 * np.log1p(z**2 / nu)).sum(0)

        size = 2 + self.is_robust
        nodes, masses, evidence = on_a_grid(log_density, [-8, -3, -2][:size], [8, 3, 6][:size], 50)
        found = moments(masses, np.column_stack([nodes[:, 0], np.exp(nodes[:, 1:])]))
        labels = ["mu", "sigma", "nu"][:size]
        return pd.DataFrame(np.transpose(found), labels, ["mean", "sd"]), evidence


@dataclass(frozen=True)
class Counts:
    """A Poisson regression, or a negative binomial one."""

    x: np.ndarray
    y: np.ndarray
    is_dispersed: bool = False

    @property
    def data(self):
        return {"x": self.x, "seen": self.y}

    def model(self):
        with pm.Model() as model:
            a, b = (pm.Normal(name, 0, COEFFICIENT_SD) for name in "ab")
            mean, seen = np.exp(a + b * pm.Data("x", self.x)), pm.Data("seen", self.y)
            if self.is_dispersed:
                pm.NegativeBinomial("y", mu=mean, alpha=pm.Exponential("alpha", 0.1), observed=seen)
            else:
                pm.Poisson("y", mean, observed=seen)
        return model

    def truth(self, points=40):
        def log_density(a, b, log_alpha=None):
            logs = stats.norm.logpdf([a, b], 0, COEFFICIENT_SD).sum(0)
            mean, y = np.exp(a + b * self.x[:, None]), self.y[:, None]
            if log_alpha is None:
                return logs + stats.poisson.logpmf(y, mean).sum(0)
            logs += stats.expon.logpdf(alpha := np.exp(log_alpha), scale=10) + log_alpha
            return logs + stats.nbinom.logpmf(y, alpha, alpha / (alpha + mean)).sum(0)

        size = 2 + self.is_dispersed
        nodes, masses, evidence = on_a_grid(
            log_density, [-2, -3, -3][:size], [5, 3, 6][:size], points
        )
        found = moments(masses, np.column_stack([nodes[:, :2], np.exp(nodes[:, 2:])]))
        labels = ["a", "b", "alpha"][:size]
        return pd.DataFrame(np.transpose(found), labels, ["mean", "sd"]), evidence


def random_change(seed):
    """The kind of change, and the cases before and after it."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    rows = int(rng.choice([40, 60, 120]))
    if kind == "normal to t":
        old = Location(rng.normal() + rng.standard_t(rng.choice([2, 5, 50]), rows))
        return kind, old, replace(old, is_robust=True)
    if kind == "Poisson to negative binomial":
        x, shape = rng.normal(size=rows), rng.choice([1, 5, 50])
        old = Counts(x, rng.poisson(np.exp(1.5 + 0.4 * x) * rng.gamma(shape, 1 / shape, rows)))
        return kind, old, replace(old, is_dispersed=True)
    groups = int(rng.choice([8, 16]))
    whole = Mixed.simulate(rng, groups, rows, is_centred=bool(rng.integers(2)))
    table, some = whole.table, rng.random(rows) < rng.choice([0.03, 0.15, 0.4])
    fewer = whole.rows(~some | ~table["group"].duplicated())
    if kind.startswith("groups"):
        fewer = whole.rows(~table["group"].isin(rng.choice(whole.coords["group"], 2, False)))
    corrected = replace(whole, table=table.assign(y=table["y"] + some * rng.normal(0, 2, rows)))
    wider = replace(whole, terms=(*whole.terms, "x3"))
    pairs = {
        "rows corrected": (corrected, whole),
        "predictor added": (whole, wider),
        "predictor dropped": (wider, whole),
        "made hierarchical": (replace(whole, tau=10.0), whole),
        "scale fixed": (whole, replace(whole, tau=float(rng.uniform(0.1, 2)))),
    }
    return kind, *pairs.get(kind, (fewer, whole) if kind.endswith("added") else (whole, fewer))
