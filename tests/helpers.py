"""Containers from arrays, conjugate models with exact answers, and checks at Monte Carlo error."""

from dataclasses import dataclass

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import signal, stats

import pymc_reweight as pmr
from pymc_reweight.io.container import container_like, groups_of

# A correct estimate misses by this many standard errors once in 16,000 checks.
Z = 4.0
# In sds. The first is 3 errors at an ESS of 400, and holds however large an error is reported.
LARGEST_MISS, LARGEST_MCSE = 0.15, 0.12


def dataset(variables, dims=None, coords=None, chains=4):
    """Flat draws (n, ...) as a Dataset of `chains` chains."""
    arrays = {}
    for name, values in variables.items():
        values = np.asarray(values)
        own = (dims or {}).get(name) or [f"{name}_dim_{i}" for i in range(values.ndim - 1)]
        arrays[name] = (["chain", "draw", *own], values.reshape(chains, -1, *values.shape[1:]))
    data = xr.Dataset(arrays)
    labels = {dim: np.arange(size) for dim, size in data.sizes.items()}
    return data.assign_coords({**labels, **(coords or {})})


def container(**groups):
    return container_like(None, groups)


def posterior(dims=None, coords=None, chains=4, **variables):
    return container(posterior=dataset(variables, dims, coords, chains))


def group(idata, name):
    return groups_of(idata)[name]


def weights_of(result):
    return np.exp(group(result, "weights")["log_weight"].values.ravel())


def reloaded(result, path):
    result.to_netcdf(str(path / "result.nc"))
    return az.from_netcdf(str(path / "result.nc"))


def unreliable(match):
    return pytest.warns(pmr.UnreliableWeightsWarning, match=match)


def autocorrelated(rng, rho, shape):
    """Standard normal AR(1) series along the first axis."""
    noise = rng.normal(size=shape)
    noise[1:] *= np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], noise, axis=0)


def assert_moments(result, name, mean, sd, truth_error=0.0):
    """Mean and sd agree within the reported errors, and closely whatever those errors are."""
    table = pmr.summary(result, var_names=name)
    for column, truth in (("mean", mean), ("sd", sd)):
        error = np.hypot(table[f"mcse_{column}"].values, truth_error)
        allowed = np.minimum(Z * error, LARGEST_MISS * np.ravel(sd))
        np.testing.assert_array_less(np.abs(table[column].values - np.ravel(truth)), allowed)
    np.testing.assert_array_less(table["mcse_mean"].values, LARGEST_MCSE * np.ravel(sd) + 0 * error)


def quadrature(log_density, low, high):
    """Mean, sd and log integral of an unnormalised density."""
    edges = np.linspace(low, high, 200_001)
    x = (edges[1:] + edges[:-1]) / 2
    logs = log_density(x)
    p = np.exp(logs - logs.max())
    mean = p @ x / p.sum()
    sd = np.sqrt(p @ (x - mean) ** 2 / p.sum())
    return mean, sd, logs.max() + np.log(p.sum() * (x[1] - x[0]))


@dataclass
class Regression:
    """y ~ N(X beta, 1) with independent normal priors."""

    x: np.ndarray
    y: np.ndarray

    @classmethod
    def simulate(cls, rng, dimension, rows=30, correlation=0.5):
        x = np.sqrt(1 - correlation) * rng.normal(size=(rows, dimension))
        x += np.sqrt(correlation) * rng.normal(size=(rows, 1))
        return cls(x, x @ rng.normal(size=dimension) + rng.normal(size=rows))

    def model(self, mean=0.0, sd=3.0):
        with pm.Model(coords={"term": [f"b{i}" for i in range(self.x.shape[1])]}) as model:
            beta = pm.Normal("beta", mean, sd, dims="term")
            fitted = pm.Deterministic("fitted", pm.Data("x", self.x) @ beta)
            pm.Normal("y", fitted, 1, observed=self.y)
        return model

    def exact(self, mean=0.0, sd=3.0):
        precision = np.eye(self.x.shape[1]) / np.square(sd)
        covariance = np.linalg.inv(precision + self.x.T @ self.x)
        centre = covariance @ (precision @ (mean + np.zeros(len(precision))) + self.x.T @ self.y)
        return centre, covariance

    def moments(self, mean=0.0, sd=3.0):
        centre, covariance = self.exact(mean, sd)
        return centre, np.sqrt(np.diag(covariance))

    def log_evidence(self, mean=0.0, sd=3.0):
        covariance = np.eye(len(self.y)) + (self.x * np.square(sd)) @ self.x.T
        centre = self.x @ (mean + np.zeros(self.x.shape[1]))
        return stats.multivariate_normal(centre, covariance).logpdf(self.y)

    def fit(self, rng, draws=4000, rho=0.0, mean=0.0, sd=3.0):
        centre, covariance = self.exact(mean, sd)
        z = autocorrelated(rng, rho, (draws, len(centre)))
        beta = centre + z @ np.linalg.cholesky(covariance).T
        coords = {"term": [f"b{i}" for i in range(len(centre))]}
        return container(
            posterior=dataset(
                {"beta": beta, "fitted": beta @ self.x.T}, {"beta": ["term"]}, coords
            ),
            log_likelihood=dataset({"y": stats.norm.logpdf(self.y, beta @ self.x.T)}),
            log_prior=dataset(
                {"beta": stats.norm.logpdf(beta, mean, sd)}, {"beta": ["term"]}, coords
            ),
            observed_data=xr.Dataset({"y": ("y_dim_0", self.y)}),
            constant_data=xr.Dataset({"x": (("x_dim_0", "x_dim_1"), self.x)}),
        )


def scalar_case(rng, prior, law, observed, noise, draws=4000):
    """x ~ `prior()`, which SciPy calls `law`, seen once with normal noise. Exact draws by grid."""
    with pm.Model() as model:
        pm.Normal("y", prior(), noise, observed=observed)
    low, high = law.ppf([1e-12, 1 - 1e-12])
    low, high = max(low, min(observed, high) - 9 * noise), min(high, max(observed, low) + 9 * noise)
    edges = np.linspace(low, high, 200_001)
    x = (edges[1:] + edges[:-1]) / 2
    mass = np.diff(law.cdf(edges)) * stats.norm.pdf(observed, x, noise)
    values = np.interp(rng.random(draws), np.append(0, np.cumsum(mass)) / mass.sum(), edges)
    return model, posterior(x=values)


def scalar_truth(law, observed, noise):
    return quadrature(lambda x: law.logpdf(x) + stats.norm.logpdf(observed, x, noise), -12, 12)


def eight_schools_truth(mu_sd, log_tau_prior):
    """Posterior moments of mu and tau, and the log evidence, with mu and theta integrated out."""
    from pymc_reweight.demo import EFFECTS, ERRORS

    log_tau = np.linspace(-12, 8, 20_001)
    tau = np.exp(log_tau)
    variance = ERRORS**2 + tau[:, None] ** 2
    precision = 1 / mu_sd**2 + (1 / variance).sum(axis=1)
    centre = (EFFECTS / variance).sum(axis=1) / precision
    logs = stats.norm.logpdf(EFFECTS, 0, np.sqrt(variance)).sum(axis=1)
    logs += precision * centre**2 / 2 - np.log(mu_sd * np.sqrt(precision))
    p = np.exp(logs + log_tau_prior(tau) + log_tau) * (log_tau[1] - log_tau[0])
    evidence, p = p.sum(), p / p.sum()
    return {
        "mu": (p @ centre, np.sqrt(p @ (centre**2 + 1 / precision) - (p @ centre) ** 2)),
        "tau": (p @ tau, np.sqrt(p @ tau**2 - (p @ tau) ** 2)),
        "log_evidence": np.log(evidence),
    }


def assert_agrees_with_refit(result, refit, var_names=None):
    """Means and sds agree within the errors of both, and ours are small.

    A row that is marked as heavy-tailed has no such errors, so its interval is compared.
    """
    ours, theirs = (pmr.summary(each, var_names=var_names) for each in (result, refit))
    assert sorted(ours.index) == sorted(theirs.index)
    theirs = theirs.loc[ours.index]
    heavy = (ours["heavy_tail"] == 1) | (theirs["heavy_tail"] == 1)
    for column, rows in {
        "mean": ~heavy,
        "sd": ~heavy,
        "ci_lower": heavy,
        "ci_upper": heavy,
    }.items():
        error = np.hypot(ours[f"mcse_{column}"], theirs[f"mcse_{column}"])
        scores = ((ours[column] - theirs[column]).abs() / error)[rows]
        assert (scores < Z).all(), (column, scores)
    assert (ours["mcse_mean"] < 0.1 * ours["sd"])[~heavy].all()
