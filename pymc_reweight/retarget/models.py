"""`change_model` and `with_data`."""

from collections.abc import Mapping
from typing import Any

from ..adapters.registry import adapter_for, is_model, what_to_pass
from ..arrays import Seed
from .priors import change_prior


def change_model(
    idata: Any,
    new_model: Any,
    *,
    model: Any = None,
    group: str = "posterior",
    method: str = "auto",
    min_ess: float | None = None,
    budget: int | None = None,
    executor: Any = None,
    backend: str = "numpy",
    progressbar: bool = True,
    random_seed: Seed = None,
) -> Any:
    """The draws that a fit of another model would have given.

    The new model may have other data, another likelihood, other priors, and more or fewer
    parameters. Variables are matched by name, and their elements by label. Where they all match,
    weights are tried first. Otherwise the fit's draws start chains on the new model.

    Args:
        idata: The fit, or an earlier result.
        new_model: A PyMC, Bambi or pymc-marketing model, such as one from `with_data`.
        model: The model that `idata` follows. Defaults to the enclosing `with` block.
        group: "posterior" or "prior".
        method: As in `change_prior`. Only "auto" and "bridge" can change the parameters.
        min_ess: As in `change_prior`.
        budget: As in `change_prior`.
        executor: As in `change_prior`.
        backend: "numpy", or "jax" to evaluate the model on JAX's default device.
        progressbar: Show progress while draws are moved.
        random_seed: Seeds the moves and the resampling.

    Returns:
        A container like `idata`, with the new model's variables, coords and data. To change it
        again, pass `model=new_model`.

    Example:
        >>> import pymc as pm
        >>> import pymc_reweight as pmr
        >>> from pymc_reweight.demo import small_trial
        >>> model, idata = small_trial()
        >>> with pm.Model() as two_trials:
        ...     effect = pm.Normal("effect", 0, 10)
        ...     y = pm.Normal("y", effect, 1, observed=[2.4, 0.0])
        >>> new = pmr.change_model(idata, two_trials, model=model, random_seed=1)
        >>> print(pmr.summary(new)[["mean", "sd"]].round(1))
                mean   sd
        effect   1.2  0.7
    """
    if not is_model(new_model):
        advice = (
            "For a dict of priors use change_prior, and for one of data with_data."
            if isinstance(new_model, Mapping)
            else what_to_pass(new_model)
        )
        raise TypeError(f"new_model must be a model, not {type(new_model).__name__}. {advice}")
    return change_prior(
        idata,
        new_model,
        model=model,
        group=group,
        method=method,
        min_ess=min_ess,
        budget=budget,
        executor=executor,
        backend=backend,
        progressbar=progressbar,
        random_seed=random_seed,
    )


def with_data(model: Any, data: Any, *, coords: Mapping[str, Any] | None = None) -> Any:
    """A new model with other data, for `change_model`, `sensitivity` or a refit.

    The original is not changed. The new one keeps its priors, and any centring, scaling or spline
    knots that its library took from the old data.

    Args:
        model: A PyMC, Bambi or pymc-marketing model.
        data: All the rows that the new model is to have. For PyMC, {name: values} as in
            `pm.set_data`. An observed variable's name also works, though only `pm.Data` can change
            in length. For the libraries, a table with the model's columns, its response included.
            A table of lift tests adds those to a media-mix model.
        coords: For PyMC, the new labels of any dim, such as that of groups which are added.

    Example:
        >>> import pymc as pm
        >>> import pymc_reweight as pmr
        >>> with pm.Model() as model:
        ...     y = pm.Normal("y", pm.Normal("mu"), observed=pm.Data("seen", [0.5, 1.5]))
        >>> pmr.with_data(model, {"seen": [0.5, 1.5, 2.5]})["seen"].get_value()
        array([0.5, 1.5, 2.5])
    """
    return adapter_for(model).with_data(data, coords or {})
