"""`fill_space` and its result."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..arrays import Array, Seed, as_floats, require_choice, require_count, require_finite
from ..execution import Checkpoint, Runner
from ..io.container import dataset_of
from ..reporting import Progress, warn
from ..results.history import adaptation_group, fresh_result
from ..results.verdict import Diagnostics, html_table, text_table
from ..results.weighting import Weighting
from .rounds import SHORTFALL_LIMIT, Filler, Tuning
from .simulator import Failures, Simulator

# The Jacobian's weights need every new point against every kernel.
_MOST_DRAWS = 200_000
_MOST_ITERATIONS, _MOST_POINTS = 1000, 10**7


@dataclass(frozen=True, repr=False, eq=False)
class Design:
    """Distinct inputs whose outputs fill the function's range.

    Attributes:
        inputs: Shape (draws, m).
        outputs: Shape (draws, n).
        evaluated_inputs: Every point that was evaluated without failing, the design among them.
        evaluated_outputs: Their outputs.
        failed_inputs: The points where the function raised or was not finite.
        iterations: The rounds after the first.
        diagnostics: Whether the design reached its target.
    """

    inputs: Array
    outputs: Array
    evaluated_inputs: Array
    evaluated_outputs: Array
    failed_inputs: Array
    iterations: int
    diagnostics: Diagnostics
    _idata: Any

    @property
    def failures(self) -> int:
        return len(self.failed_inputs)

    @property
    def evaluations(self) -> int:
        return len(self.evaluated_inputs) + self.failures

    def to_idata(self) -> Any:
        """The design as `prior` draws: the model's variables, or `inputs` and `outputs`."""
        return self._idata.copy(**({"deep": True} if isinstance(self._idata, xr.DataTree) else {}))

    def _rows(self) -> list[tuple[str, str]]:
        count, inputs = self.inputs.shape
        return [
            ("design", f"{count:,} points, {inputs} inputs, {self.outputs.shape[1]} outputs"),
            (
                "evaluations",
                f"{self.evaluations:,} in {self.iterations + 1} rounds; {self.failures:,} failed",
            ),
            *(row for row in self.diagnostics.rows() if row[0] in ("verdict", "method", "advice")),
        ]

    def __repr__(self) -> str:
        return text_table(self._rows())

    def _repr_html_(self) -> str:
        return html_table(self._rows())


def fill_space(
    fn: Any,
    bounds: Any = None,
    draws: int = 1000,
    *,
    jacobian: Callable[[Array], Any] | bool | None = None,
    density: Callable[[Array], Any] | None = None,
    iterations: int | None = None,
    var_names: str | Sequence[str] | None = None,
    bandwidth: float | None = None,
    uniform_share: float = 0.1,
    cap: float = np.inf,
    neighbours: int = 5,
    on_error: str = "skip",
    vectorized: bool = True,
    executor: Any = None,
    resume: Checkpoint | None = None,
    progressbar: bool = True,
    random_seed: Seed = None,
) -> Design:
    """Find inputs whose outputs are spread evenly over all that `fn` can produce.

    Distances are measured in the outputs' own units, so scale them to be comparable.

    Args:
        fn: Maps inputs (k, m) to outputs (k, n). Or a PyMC model.
        bounds: One (lower, upper) pair for each input. For a model: the names of its outputs, or
            {name: (lower, upper)} in place of a prior's support or 0.1% and 99.9% quantiles.
        draws: The size of the design, and of each round.
        jacobian: Returns the derivatives (k, n, m), or the volume factors sqrt(det(J'J)) (k,). A
            model supplies its own unless this is False. It counts twice what `fn` covers twice.
        density: The target density on the outputs, up to a constant. The default is uniform.
        iterations: Rounds after the first. By default, until the design stops changing.
        var_names: For a model, the output variables. The default is all Deterministics.
        bandwidth: The kernels' half-width as a share of each side. By default it follows the
            design's local spacing.
        uniform_share: The share q of each round that is drawn from the whole box.
        cap: The bound b on a round's density, as a multiple of the uniform one.
        neighbours: The k of the nearest-neighbour weights, used without a Jacobian.
        on_error: "skip" counts a point where `fn` raises as failed, and "raise" stops the run.
        vectorized: False calls `fn` and `jacobian` with one point at a time.
        executor: A `concurrent.futures.Executor` or a Dask `Client` to evaluate `fn` on.
        resume: The `checkpoint` of the exception that stopped the same call.
        progressbar: Show progress on long runs.
        random_seed: Seeds the run. The result does not depend on the executor.

    Example:
        >>> import numpy as np
        >>> import pymc_reweight as pmr
        >>> design = pmr.fill_space(lambda x: np.exp(-x), [(0, 50)], 500, progressbar=False)
        >>> round(float(design.outputs.mean()), 1)
        0.5
    """
    require_choice(on_error, ["skip", "raise"], "on_error")
    count, tuning = (
        require_count(draws, "draws", 10),
        Tuning(iterations, bandwidth, uniform_share, cap, neighbours),
    )
    if count > _MOST_DRAWS:
        raise ValueError(
            f"draws is above the limit of {_MOST_DRAWS:,}. Fill parts of the box separately."
        )
    if (tuning.iterations or 0) > (most := min(_MOST_ITERATIONS, _MOST_POINTS // count)):
        raise ValueError(
            f"iterations is above the limit of {most:,} for {count:,} draws, as each round weighs "
            "all earlier points again. Leave it out, to stop once the design is settled."
        )
    runner, source = Runner(executor, random_seed, resume), None
    if isinstance(fn, tuple) and len(fn) == 2:
        fn, var_names = fn
    if not callable(fn) and hasattr(fn, "__dict__"):
        source, bounds = _model_outputs(fn, bounds, var_names, runner.rng)
        if not callable(jacobian):
            jacobian = source.jacobian if jacobian is not False and source.has_jacobian else None
        fn, vectorized = source, True
    elif not callable(fn) or jacobian is True:
        raise TypeError("fn must be a function or a PyMC model, and jacobian a function.")
    box, failures = _box(bounds), Failures()
    simulator = Simulator(fn, jacobian or None, vectorized, on_error == "skip")  # type: ignore[arg-type]
    recorded = runner.recorded(simulator, vectorized, failures)

    def in_box(unit: Array) -> Array:
        return box[:, 0] + unit * (box[:, 1] - box[:, 0])

    def evaluate(unit: Array) -> tuple[Array, Array | None]:
        rows = recorded(in_box(unit))
        if not rows.size or not np.isfinite(rows).all(axis=1).any():
            runner.forget_last_failures()
            raise failures.first or ValueError(
                f"The function was not finite at any of {count} points."
            )
        return (rows[:, :-1], rows[:, -1]) if jacobian else (rows, None)

    filler = Filler(evaluate, density, tuning, runner.rng)
    with runner.keeping_progress(), Progress(progressbar) as progress:
        chosen = filler.run(len(box), count, progress)
    inputs, outputs, failed = (
        in_box(np.vstack(filler.points)),
        np.vstack(filler.outputs),
        in_box(np.vstack(filler.failed)),
    )
    if len(failed):
        cause = f" The first error was {failures.first!r}." if failures.first else ""
        warn(
            f"The function failed or was not finite at {len(failed):,} of {runner.evaluations:,} "
            f"points, which are left out and listed in failed_inputs.{cause}",
            UserWarning,
        )
    weighting = _verdict(filler, len(chosen), "jacobian" if jacobian else "nearest_neighbour")
    dataset = _as_dataset(source, inputs[chosen], outputs[chosen])
    idata = fresh_result(
        {"prior": dataset}, weighting, adaptation_group(filler.history, None), runner.rng
    )
    rounds = len(filler.history) - 1
    return Design(
        inputs[chosen],
        outputs[chosen],
        inputs,
        outputs,
        failed,
        rounds,
        weighting.diagnostics,
        idata,
    )


def _model_outputs(
    model: Any, bounds: Any, var_names: Any, rng: np.random.Generator
) -> tuple[Any, Array]:
    # Only this path needs PyMC.
    from ..adapters.registry import adapter_for
    from ..model.outputs import OutputMap

    adapter = adapter_for(model)
    model = adapter.pymc_model
    if var_names is None and bounds is not None and not isinstance(bounds, Mapping):
        var_names, bounds = bounds, None
    names = [var_names] if isinstance(var_names, str) else list(var_names or model.deterministics)
    if not names:
        raise ValueError("The model has no Deterministics. Name its outputs in var_names.")
    source = OutputMap(model, [getattr(name, "name", name) for name in names], adapter.as_stored)
    return source, source.box(bounds or {}, rng) if bounds is None or isinstance(
        bounds, Mapping
    ) else bounds


def _box(bounds: Any) -> Array:
    box = np.atleast_2d(as_floats(bounds, "bounds"))
    if box.ndim != 2 or box.shape[1] != 2:
        raise ValueError(
            f"bounds must hold one (lower, upper) pair for each input, not shape {box.shape}."
        )
    require_finite(box, "bounds")
    if (empty := box[:, 0] >= box[:, 1]).any():
        raise ValueError(
            f"The bounds of input {empty.argmax()} are {box[empty.argmax()]}; lower must be below "
            "upper."
        )
    return box


def _verdict(filler: Filler, count: int, method: str) -> Weighting:
    last, faults = filler.history[-1], []
    if last["shortfall"] > SHORTFALL_LIMIT:
        how = "is clustered about a few points" if last["clustered"] else "is uneven"
        faults.append(
            f"The design {how}: {last['shortfall']:.0%} of the target has too few points (limit "
            f"{SHORTFALL_LIMIT:.0%}), or the outputs do not vary."
        )
    elif not filler.settled and filler.tuning.iterations is None:
        faults.append(f"The design was still changing after {len(filler.history)} rounds.")
    advice = (
        "Use more draws or iterations, or narrower bounds, and check that the outputs are bounded."
    )
    return Weighting(method, np.zeros((1, count)), advice, faults=tuple(faults))


def _as_dataset(source: Any, inputs: Array, outputs: Array) -> xr.Dataset:
    """Attribute `outputs` names the variables that are outputs, for `plot_design`."""
    if source is None:
        variables = {"inputs": (["input"], inputs[None]), "outputs": (["output"], outputs[None])}
        return dataset_of(variables).assign_attrs(outputs='["outputs"]')
    values = source.as_stored(source.split(inputs) | source.split(outputs, outputs=True))
    variables = {
        name: (source.graph.dims_for(name, x.shape[1:]), x[None]) for name, x in values.items()
    }
    return dataset_of(variables, source.graph.model.coords).assign_attrs(
        outputs=json.dumps(source.names)
    )
