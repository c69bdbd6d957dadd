"""The cost of a grid of priors, agreement with psense, and memory with many observations.

python -m benchmarks.sensitivity
"""

from typing import Any

import arviz_stats
import numpy as np
import pymc as pm
import xarray as xr
from scipy import stats

import pymc_reweight as pmr
from pymc_reweight.results.divergence import cumulative_jensen_shannon

from .common import in_fresh_process, peak_megabytes, show, timed
from .weights_speed import eight_schools, nuts, refit_seconds


def grid_seconds(fit: Any) -> tuple[float, float]:
    model = eight_schools()
    grid = {
        f"{scale:.1f}": {"mu": pm.Normal.dist(0, scale), "tau": pm.HalfCauchy.dist(scale)}
        for scale in np.linspace(5, 20, 50)
    }
    _, first = timed(lambda: pmr.sensitivity(fit, {"first": grid.pop("5.0")}, model=model))
    table, rest = timed(pmr.sensitivity, fit, grid, model=model, progressbar=False)
    assert (table["method"] == "ratio").all()
    return first, rest / len(grid)


def grid(fit: Any) -> None:
    (first, each), refit = (
        in_fresh_process(grid_seconds, fit),
        in_fresh_process(refit_seconds, "nutpie"),
    )
    row = {
        "first prior": first,
        "each further": each,
        "nutpie refit": refit,
        "refit / each": refit / each,
    }
    show("50 priors on eight schools, seconds", [row])


def psense(fit: Any) -> None:
    model, rows = eight_schools(), []
    pm.stats.compute_log_prior(fit, model=model, progressbar=False)
    pm.compute_log_likelihood(fit, model=model, progressbar=False)
    x = np.column_stack([fit["posterior"][name].values.ravel() for name in ("mu", "tau")])
    for component in ("prior", "likelihood"):
        # The distance compares weights on the same draws, so those must not move.
        options = {"component": component, "model": model, "method": "ratio"}
        results = [pmr.power_scale(fit, alpha, **options) for alpha in (0.99, 1.01)]
        weights = [np.exp(result["weights"]["log_weight"].values.ravel()) for result in results]
        ours = np.mean(
            [cumulative_jensen_shannon(x, np.full(len(x), 1 / len(x)), w) for w in weights], 0
        )
        theirs = arviz_stats.psense(fit, var_names=["mu", "tau"], group=component)
        rows += [
            {
                "component": component,
                "variable": name,
                "ours": value / np.log2(1.01),
                "psense": float(theirs[name]),
            }
            for name, value in zip(("mu", "tau"), ours)
        ]
    show("Power-scaling sensitivity on eight schools", rows)


def memory(method: str) -> dict[str, Any]:
    """A regression whose fit stores a log likelihood and a Deterministic for each observation."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(100_000, 2))
    y = x @ [1.0, -1.0] + rng.normal(size=len(x))
    with pm.Model() as model:
        pm.Normal("y", pm.Deterministic("mean", x @ pm.Normal("beta", shape=2)), 1, observed=y)
    covariance = np.linalg.inv(x.T @ x + np.eye(2))
    beta = rng.multivariate_normal(covariance @ x.T @ y, covariance, (4, 1000))
    mean = beta @ x.T
    log_likelihood = np.empty_like(mean)
    for chain, draw in np.ndindex(4, 1000):
        log_likelihood[chain, draw] = stats.norm.logpdf(y, mean[chain, draw])
    coords, dims = {"chain": range(4), "draw": range(1000)}, ("chain", "draw")
    posterior = {"beta": ((*dims, "beta_dim_0"), beta), "mean": ((*dims, "mean_dim_0"), mean)}
    groups = {"posterior": posterior, "log_likelihood": {"y": ((*dims, "y_dim_0"), log_likelihood)}}
    fit = xr.DataTree.from_dict({name: xr.Dataset(data, coords) for name, data in groups.items()})

    def run() -> Any:
        if method == "power_scale":
            return pmr.power_scale(fit, 1.2, component="likelihood", model=model)
        priors = {"beta": pm.Normal.dist(0, 0.5 if method == "ratio" else 0.03)}
        return pmr.change_prior(fit, priors, model=model, method=method, progressbar=False)

    (_, megabytes), seconds = timed(peak_megabytes, run)
    return {
        "method": method,
        "input, MB": fit.nbytes / 2**20,
        "peak above it, MB": megabytes,
        "seconds": seconds,
    }


if __name__ == "__main__":
    schools = nuts("nutpie")[0]
    grid(schools)
    psense(schools)
    methods = ("ratio", "moment_match", "bridge", "power_scale")
    show(
        "4,000 draws and 100,000 observations", [in_fresh_process(memory, name) for name in methods]
    )
