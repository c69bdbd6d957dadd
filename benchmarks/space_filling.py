"""`fill_space` on four examples, and Dask for workers and for data larger than memory.

python -m benchmarks.space_filling
"""

import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats
from scipy.spatial import KDTree

import pymc_reweight as pmr

from . import manifolds as maps
from .common import in_fresh_process, peak_megabytes, show, timed

QUIET = {"progressbar": False}


def gap(manifold: np.ndarray, outputs: np.ndarray) -> float:
    return float(KDTree(outputs).query(manifold)[0].mean())


def sobol_inputs(box: list[tuple[float, float]], count: int, seed: int) -> np.ndarray:
    unit = stats.qmc.Sobol(len(box), rng=seed).random_base2(int(np.ceil(np.log2(count))))[:count]
    return stats.qmc.scale(unit, *np.transpose(box))


def torus() -> None:
    rows = []
    for density in (None, maps.near_a_point):
        for jacobian in (None, maps.torus_area):
            design, seconds = timed(
                pmr.fill_space,
                maps.torus,
                maps.TORUS_BOX,
                10_000,
                jacobian=jacobian,
                density=density,
                random_seed=0,
                **QUIET,
            )
            row = {
                "target": "uniform" if density is None else "near a point",
                "method": design.diagnostics.method,
            }
            rows.append(
                row
                | {
                    "evaluations": design.evaluations,
                    "Kolmogorov distance": maps.torus_misfit(design.inputs, density),
                    "seconds": seconds,
                }
            )
    show("Torus, 10,000 points; exact independent draws are within 0.0136 in 95% of runs", rows)


def decay() -> None:
    rng, rows = np.random.default_rng(0), []
    manifold = maps.uniform_on_decay(50_000, rng)
    exact = np.mean([gap(manifold, maps.uniform_on_decay(2000, rng)) for _ in range(10)])
    for jacobian in (None, maps.decay_jacobian):
        designs = [
            pmr.fill_space(
                maps.decay, maps.DECAY_BOX, 2000, jacobian=jacobian, random_seed=seed, **QUIET
            )
            for seed in range(10)
        ]
        ours = np.array([gap(manifold, design.outputs) for design in designs])
        sobol = [
            gap(manifold, maps.decay(sobol_inputs(maps.DECAY_BOX, d.evaluations, seed)))
            for seed, d in enumerate(designs)
        ]
        row = {
            "method": designs[0].diagnostics.method,
            "evaluations": np.mean([d.evaluations for d in designs]),
            "mean distance": ours.mean(),
        }
        rows.append(
            row
            | {
                "over exact uniform, worst": ours.max() / exact,
                "Sobol over ours, worst": (sobol / ours).min(),
            }
        )
    show("Exponential model, 2,000 points, 10 seeds", rows)


def enzyme() -> None:
    design = pmr.fill_space(
        maps.enzyme, maps.ENZYME_BOX, 1000, iterations=3, random_seed=0, **QUIET
    )
    manifold = pmr.fill_space(
        maps.enzyme, maps.ENZYME_BOX, 2000, iterations=7, random_seed=1, **QUIET
    ).outputs
    naive = maps.enzyme(sobol_inputs(maps.ENZYME_BOX, 5000, 0))
    found = {
        "the design": design.outputs,
        "all its evaluations": design.evaluated_outputs,
        "Sobol inputs": naive,
    }
    rows = [
        {"points": name, "count": len(y), "mean distance": gap(manifold, y)}
        for name, y in found.items()
    ]
    show("Enzyme circuit, against a longer run's design", rows)


def busy(x: np.ndarray) -> float:
    """10 ms of processor time."""
    end = time.thread_time() + 0.01
    while time.thread_time() < end:
        sum(range(1000))
    return float(x.sum())


def workers() -> None:
    from distributed import Client

    rows: list[dict[str, Any]] = []
    for count in (1, 2):
        with Client(
            n_workers=count, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as client:
            client.run(lambda: pmr.rare_event and None)
            found, seconds = timed(
                pmr.rare_event,
                busy,
                4,
                above=6,
                budget=3000,
                vectorized=False,
                executor=client,
                random_seed=0,
                **QUIET,
            )
        rows.append(
            {
                "workers": count,
                "seconds": seconds,
                "speed-up": (rows or [{"seconds": seconds}])[0]["seconds"] / seconds,
                "estimate": f"{found.value:.6g}",
            }
        )
    show("3,000 calls of 10 ms", rows)


def write_fit(path: Path) -> None:
    import dask.array as da

    rng, dims = da.random.default_rng(0), ("chain", "draw")
    field = rng.normal(size=(4, 1000, 135_000), chunks=(1, 25, -1))
    draws = {"mu": (dims, rng.normal(size=(4, 1000))), "field": ((*dims, "cell"), field)}
    xr.DataTree.from_dict(
        {"posterior": xr.Dataset(draws, {"chain": range(4), "draw": range(1000)})}
    ).to_netcdf(path)


def retarget_file(path: Path) -> dict[str, Any]:
    import pymc as pm

    with pm.Model() as model:
        pm.Normal("field", pm.Normal("mu", 0, 10), shape=135_000)

    def run() -> None:
        fit = xr.open_datatree(path, chunks={"chain": 1, "draw": 25})
        result = pmr.change_prior(fit, {"mu": pm.Normal.dist(0.5, 1)}, model=model, method="ratio")
        result.to_netcdf(path.with_name("result.nc"))

    (_, megabytes), seconds = timed(peak_megabytes, run)
    return {
        "input, GB": path.stat().st_size / 2**30,
        "peak above the imports, MB": megabytes,
        "seconds": seconds,
    }


def out_of_core() -> None:
    with tempfile.TemporaryDirectory() as folder:
        in_fresh_process(write_fit, Path(folder, "fit.nc"))
        show(
            "Re-target a file and write it back",
            [in_fresh_process(retarget_file, Path(folder, "fit.nc"))],
        )


if __name__ == "__main__":
    for part in (torus, decay, enzyme, workers, out_of_core):
        part()
