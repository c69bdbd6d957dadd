"""Integrals with exact values. The first five are from El Masri, Morio and Simatos."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats


@dataclass(frozen=True)
class Integral:
    """P(above < fn < below), or E[fn] if there is no bound."""

    fn: Callable[[np.ndarray], np.ndarray]
    inputs: Any
    exact: float
    above: float | None = None
    below: float | None = None


def linear(x: np.ndarray) -> np.ndarray:
    return x.sum(axis=1) / np.sqrt(x.shape[1])


def parabola(x: np.ndarray) -> np.ndarray:
    return x[:, 0] - 25 * x[:, 1] ** 2 - 30 * x[:, 2] ** 2 - 1


def rotated_parabola(x: np.ndarray) -> np.ndarray:
    return parabola(x @ ROTATION)


def banana(x: np.ndarray) -> np.ndarray:
    bent = x[:, 1] + 800 * (x[:, 0] ** 2 - 0.0025)
    return 20 * np.exp((x[:, 0] ** 2 + x[:, 1] ** 2 - x[:, 0] ** 2 / 0.0025 - bent**2) / 2)


def defaults(x: np.ndarray) -> np.ndarray:
    shock = np.sqrt(special.gammaincinv(6, special.ndtr(x[:, 1:2])) / 6)
    return (0.25 * x[:, :1] + 3 * np.sqrt(1 - 0.25**2) * x[:, 2:] >= 5 * shock).sum(axis=1)


def asian(x: np.ndarray) -> np.ndarray:
    step = 0.5 / x.shape[1]
    paths = 50 * np.exp(np.cumsum((0.05 - 0.1**2 / 2) * step + 0.1 * np.sqrt(step) * x, axis=1))
    return np.exp(-0.05 * 0.5) * np.maximum(paths.mean(axis=1) - 55, 0)


ROTATION = stats.ortho_group.rvs(100, random_state=0)
INTEGRALS = {
    "linear, 3 sigma": Integral(linear, 100, stats.norm.sf(3), 3),
    "linear, 5 sigma": Integral(linear, 100, stats.norm.sf(5), 5),
    "rotated parabola": Integral(rotated_parabola, 100, 1.50861e-3, 0),
    "two-sided": Integral(lambda x: np.abs(linear(x)), 100, 2 * stats.norm.sf(3.5), 3.5),
    "portfolio": Integral(defaults, 102, 1.82416e-3, 25),
    "banana": Integral(banana, 100, 1.0),
    "Asian option": Integral(asian, 100, 1.877e-2),
    "linear, d = 1,000": Integral(linear, 1000, stats.norm.sf(4), 4),
    "100 exponentials": Integral(
        lambda x: x.sum(axis=1), [stats.expon()] * 100, stats.gamma(100).sf(145), 145
    ),
    "thin band": Integral(linear, 100, stats.norm.sf(3) - stats.norm.sf(3.02), 3, 3.02),
    "narrow paraboloid": Integral(
        lambda x: 0.1 * np.square(x[:, 1:]).sum(axis=1) - x[:, 0], 100, 3.769e-4, below=4.5
    ),
    "small ball": Integral(
        lambda x: np.square(x).sum(axis=1), 100, stats.chi2(100).cdf(50), below=50
    ),
    "four regions": Integral(
        lambda x: np.abs(x @ ROTATION[:, :2]).max(axis=1),
        100,
        1 - (1 - 2 * stats.norm.sf(4)) ** 2,
        4,
    ),
}
