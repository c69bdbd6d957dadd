"""An invertible map that makes samples roughly standard normal."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import minimize

from ..arrays import Array
from .voronoi import spread

_IDENTITY = (1.0, 0.0)


@dataclass(frozen=True)
class Bend:
    """Jones and Pewsey's sinh-arcsinh transform of each column, which evens out skew and tails."""

    centre: Array
    scale: Array
    tail: Array
    skew: Array

    @classmethod
    def fit(cls, samples: Array, like: "Bend | None" = None) -> "Bend":
        """Fit to `samples`. With `like`, bend the columns that it bends and no others."""
        centre, scale = np.median(samples, axis=0), spread(samples)
        arcs = np.arcsinh((samples - centre) / scale)
        starts = [None] * arcs.shape[1] if like is None else zip(like.tail, like.skew)
        return cls(centre, scale, *np.transpose([_fit_bend(a, s) for a, s in zip(arcs.T, starts)]))

    @property
    def is_affine(self) -> bool:
        return all(pair == _IDENTITY for pair in zip(self.tail, self.skew))

    def forward(self, x: Array) -> tuple[Array, Array]:
        """The bent points and the log Jacobian of the map at each."""
        standard = (x - self.centre) / self.scale
        angle = self.tail * np.arcsinh(standard) - self.skew
        slopes = self.tail * np.cosh(angle) / (self.scale * np.hypot(1, standard))
        return np.sinh(angle), np.log(slopes).sum(axis=1)

    def gradients(self, x: Array, slopes: Array) -> Array:
        """Those of the bent points' log density, from the `slopes` of that of `x`."""
        standard = (x - self.centre) / self.scale
        angle, root = self.tail * np.arcsinh(standard) - self.skew, np.hypot(1, standard)
        bends = self.tail * np.tanh(angle) / root - standard / root**2
        return np.asarray((self.scale * slopes - bends) * root / (self.tail * np.cosh(angle)))

    def backward(self, bent: Array) -> Array:
        angle = (np.arcsinh(bent) + self.skew) / self.tail
        return self.centre + self.scale * np.sinh(np.clip(angle, -200, 200))


@dataclass(frozen=True)
class Whitening:
    """A `Bend`, then a Cholesky factor."""

    bend: Bend
    mean: Array
    factor: Array

    @classmethod
    def fit(cls, samples: Array, like: "Whitening | None" = None) -> "Whitening":
        bend = Bend.fit(samples, like.bend if like else None)
        bent = bend.forward(samples)[0]
        covariance = np.atleast_2d(np.cov(bent, rowvar=False))
        deviation = np.sqrt(np.diag(covariance))
        if not deviation.all() or (
            np.linalg.eigvalsh(covariance / np.outer(deviation, deviation))[0] < 1e-10
        ):
            raise ValueError("the samples have no density: a column is constant or redundant")
        return cls(bend, bent.mean(axis=0), np.linalg.cholesky(covariance))

    def forward(self, x: Array) -> tuple[Array, Array]:
        """The whitened points and the log Jacobian of the map at each."""
        bent, log_jacobian = self.bend.forward(x)
        z = solve_triangular(self.factor, (bent - self.mean).T, lower=True, check_finite=False).T
        return z, log_jacobian - np.log(np.diag(self.factor)).sum()

    def backward(self, z: Array) -> Array:
        return self.bend.backward(z @ self.factor.T + self.mean)


def _is_near_normal(x: Array) -> bool:
    """By Jarque and Bera's test, at half of what BIC asks. Most columns then need no fit."""
    z = (x - x.mean()) / x.std()
    skew, kurtosis = np.mean(z * z * z), np.mean(np.square(z * z))
    return bool(len(z) * (skew**2 + (kurtosis - 3) ** 2 / 4) / 6 < np.log(len(z)))


def _fit_bend(arcs: Array, start: tuple[float, float] | None) -> tuple[float, float]:
    """Tail weight and skew by maximum likelihood, or none where BIC does not ask for them."""
    if start == _IDENTITY or not np.ptp(arcs):
        return _IDENTITY
    # Order statistics keep the cost bounded, and the fit independent of the samples' order.
    step = 1 + len(arcs) // 8192
    arcs = np.sort(arcs)[step // 2 :: step]

    if start is None and _is_near_normal(np.sinh(arcs)):
        return _IDENTITY

    def loss(bend: Array) -> tuple[float, Array]:
        angle = bend[0] * arcs - bend[1]
        bent, slope = np.sinh(angle), np.cosh(angle)
        centred = bent - bent.mean()
        variance = np.mean(centred**2)
        pull = (centred * slope / variance - bent / slope) / len(arcs)
        value = np.log(variance) / 2 - np.log(slope).mean() - np.log(bend[0])
        return value, np.array([pull @ arcs - 1 / bend[0], -pull.sum()])

    fit = minimize(loss, start or _IDENTITY, jac=True, bounds=[(0.02, 1.5), (-2, 2)], tol=1e-7)
    gain = len(arcs) * (loss(np.array(_IDENTITY))[0] - fit.fun)
    return (fit.x[0], fit.x[1]) if start or gain > np.log(len(arcs)) else _IDENTITY
