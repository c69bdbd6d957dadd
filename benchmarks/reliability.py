"""`rare_event` on the reliability problems of otbenchmark, beside OpenTURNS' subset sampling.

    python -m benchmarks.reliability [--runs 10]

It needs an environment of its own, which docs/benchmarks.md describes under "Rare events".
otbenchmark pins NumPy 1, which it does not need, and fails on newer OpenTURNS.

Each stated probability is checked first, by a method that shares no code with either side: a fine
grid in two dimensions, and otherwise four million draws from a plain Gaussian proposal.
"""

import argparse
import warnings
from functools import cache, partial
from typing import Any

import numpy as np
import openturns as ot
import otbenchmark
from scipy import special, stats

import pymc_reweight as pmr

from .common import in_parallel, show
from .rare_events import BUDGET, openturns, rmse

GRID_POINTS, GRID_REACH = 3001, 8.0
BATCH, BATCHES = 200_000, 20
# Beside three errors of our own figure, the stated one may be rounded by this much.
ROUNDING = 0.02


@cache
def problems() -> list[Any]:
    ot.Log.Show(ot.Log.NONE)
    return otbenchmark.ReliabilityBenchmarkProblemList()


def law_of(number: int) -> Any:
    return problems()[number].getEvent().getAntecedent().getDistribution()


def margin(number: int, z: np.ndarray) -> np.ndarray:
    """Positive where the structure fails, at standard normal inputs."""
    event, law = problems()[number].getEvent(), law_of(number)
    assert law.hasIndependentCopula()
    columns = []
    for k, column in enumerate(np.transpose(z)):
        own = law.getMarginal(k)
        if own.getImplementation().getClassName() == "Normal":
            columns.append(own.getMean()[0] + own.getStandardDeviation()[0] * column)
        else:
            levels = special.ndtr(np.clip(column, -GRID_REACH, GRID_REACH))
            columns.append(np.ravel(own.computeQuantile(levels)))
    excess = np.ravel(event.getFunction()(np.transpose(columns))) - event.getThreshold()
    return excess if event.getOperator()(1.0, 0.0) else -excess


def by_grid(number: int) -> tuple[float, float]:
    # Turned, so that no straight edge of a failure region runs along the grid.
    turn = np.array([[np.cos(0.3), np.sin(0.3)], [-np.sin(0.3), np.cos(0.3)]])
    axis = np.linspace(-GRID_REACH, GRID_REACH, GRID_POINTS)
    masses, total = stats.norm.pdf(axis) * (axis[1] - axis[0]), 0.0
    for first, mass in zip(axis, masses):
        points = np.column_stack([np.full(GRID_POINTS, first), axis]) @ turn
        total += mass * masses @ (margin(number, points) > 0)
    return total, 0.0


def by_many_draws(number: int) -> tuple[float, float]:
    rng, size = np.random.default_rng(0), law_of(number).getDimension()
    mean, sd = np.zeros(size), np.full(size, 2.0 if size <= 10 else 1.0)

    def weighted() -> tuple[np.ndarray, np.ndarray]:
        noise = rng.normal(size=(BATCH, size))
        z = mean + sd * noise
        ratios = np.exp((noise**2 - z**2).sum(axis=1) / 2 + np.log(sd).sum())
        return z, ratios * (margin(number, z) > 0)

    for _ in range(3):
        z, weights = weighted()
        mean = np.average(z, axis=0, weights=weights)
        # Never narrower than the inputs' own law, or the weights would be unbounded.
        sd = np.maximum(np.sqrt(np.average((z - mean) ** 2, axis=0, weights=weights)), 1)
    estimates = [weighted()[1].mean() for _ in range(BATCHES)]
    return float(np.mean(estimates)), float(stats.sem(estimates))


def one_problem(runs: int, number: int) -> dict[str, Any]:
    problem, size = problems()[number], law_of(number).getDimension()
    truth, error = (by_grid if size == 2 else by_many_draws)(number)
    fn, stated = partial(margin, number), problem.getProbability()
    with warnings.catch_warnings(action="ignore"):
        found = [
            pmr.rare_event(fn, size, above=0, budget=BUDGET, random_seed=seed, progressbar=False)
            for seed in range(runs)
        ]
    values, errors, reliable = np.transpose(
        [(x.value, x.mcse, x.diagnostics.reliable) for x in found]
    )
    peers = np.array([openturns("subset", fn, size, truth, seed) for seed in range(runs)])
    is_wrong = abs(stated - truth) > 3 * error + ROUNDING * truth
    return {
        "problem": problem.getName(),
        "inputs": size,
        "probability": f"{truth:.3e}",
        "stated, if wrong": f"{stated:.2e}" if is_wrong else "",
        "RMSE, %": rmse(values / truth - 1),
        "reliable": reliable.mean(),
        "within 2 MCSE": np.mean(np.abs(values - truth) < 2 * np.hypot(errors, error)),
        "subset's RMSE, %": rmse(peers),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=10)
    rows = in_parallel(partial(one_problem, parser.parse_args().runs), range(len(problems())))
    show(f"Relative errors with {BUDGET:,} calls", rows)


if __name__ == "__main__":
    main()
