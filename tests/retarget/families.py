"""Families of priors whose curves hide their crossings, with the exact curves."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pymc as pm
from scipy import optimize, special, stats

from tests.retarget.conjugate import Trial


@dataclass
class Family:
    """`parts` gives a normal mixture's weights, means and sds. The conclusion is a `window`."""

    parts: Callable
    bounds: tuple
    level: float
    window: tuple = (0.3, np.inf)
    estimate: float = 2.4

    def priors(self, t):
        weights, means, sds = self.parts(t)
        if len(weights) == 1:
            return {"effect": pm.Normal.dist(means[0], sds[0])}
        return {"effect": pm.NormalMixture.dist(weights, means, sds)}

    def conclusion(self, draws):
        return (draws["effect"] > self.window[0]) & (draws["effect"] < self.window[1])

    def exact(self, t):
        weights, means, sds = np.array(self.parts(t), dtype=float)
        variances = 1 / (sds**-2 + 1)
        centres = variances * (means / sds**2 + self.estimate)
        with np.errstate(divide="ignore"):
            logs = np.log(weights) + stats.norm.logpdf(self.estimate, means, np.hypot(sds, 1))
        low, high = special.ndtr((np.array(self.window)[:, None] - centres) / np.sqrt(variances))
        return special.softmax(logs) @ (high - low)

    def crossings(self):
        (low, high), near = self.bounds, np.geomspace(1e-10, 1, 200)
        steps = (high - low) * near
        t = np.r_[np.linspace(low, high, 500), low + steps, high - steps, steps, -steps]
        t = np.unique(t.clip(low, high))
        sides = np.array([self.exact(each) > self.level for each in t])
        return [
            optimize.brentq(lambda each: self.exact(each) - self.level, t[k], t[k + 1])
            for k in np.flatnonzero(np.diff(sides))
        ]

    def question(self, rng, rho=0.0):
        """The arguments of `tipping_point`."""
        trial = Trial(self.estimate)
        return {
            "idata": trial.fit(rng, rho),
            "family": self.priors,
            "conclusion": self.conclusion,
            "bounds": self.bounds,
            "probability": self.level,
            "model": trial.model(),
        }


def slab(t):
    return [0.5, 0.5], [0, 0], [0.15, np.hypot(0.15, t)]


def normal(mean, sd=1.0):
    return [1.0], [mean], [sd]


def shares(*sizes):
    return np.divide(sizes, sum(sizes))


def bump(t, at, width):
    return np.exp(-(((t - at) / width) ** 2))


HIDDEN = {
    "a bump near 0": Family(slab, (0, 200), 0.65),
    "very wide bounds": Family(slab, (0, 1e7), 0.65),
    "bounds about 0": Family(slab, (-300, 1000), 0.65),
    "negative bounds": Family(slab, (-1e4, -0.01), 0.65),
    "a weight near 1": Family(
        lambda w: (shares((1 - w) ** 2, 2e-3 * w * (1 - w), 1e-7 * w), [0, 3, 0], [0.4, 1, 0.4]),
        (0, 1),
        0.8,
    ),
    "a dip between neighbours": Family(
        lambda t: normal(2 - 3 * bump(t, 3.3, 0.2)), (0, 10), 0.9, (0, np.inf)
    ),
    "a pair beside a crossing": Family(
        lambda t: normal(t / 2 - 2 - 3.5 * bump(t, 6.7, 0.15)), (0, 10), 0.8, (0, np.inf)
    ),
    "steps": Family(
        lambda t: normal([2, -1, 2, 1][int(np.digitize(t, [4.3, 4.7, 8]))]), (0, 10), 0.9
    ),
    "a window passed through": Family(normal, (-170, 230), 0.8, (0, 3)),
    "a window in wide bounds": Family(lambda t: normal(t, 4), (-1200, 1700), 0.95, (0.2, 4.6)),
    "a far crossing": Family(normal, (-1000, 700), 0.95, (12, np.inf)),
    "a far turn": Family(lambda t: normal(30 - t**2), (-23, 37), 0.9, (12, np.inf)),
    "a bump that falls short": Family(slab, (0, 200), 0.9),
    "plainly far": Family(normal, (10, 100), 0.95),
}
