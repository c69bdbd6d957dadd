"""Which Potentials belong to the prior, and how much of its mass they leave.

The evidence and every Bayes factor read Potentials here, so that they agree.
"""

from collections.abc import Collection, Iterable

import numpy as np
from scipy.special import logsumexp

from ..arrays import Array
from ..model.fit import Fit
from ..model.graph import ModelGraph
from ..model.normalisation import Unnormalised, exact_log_mass
from ..model.prior_map import PriorMap
from ..weights.container import normalise
from .prior_mass import LARGEST_ERROR, integrated_prior, tied_to

ROLES = ("auto", "likelihood", "prior")
_PROBES, _FARTHEST_PROBE = 1000, 1e6
_MOST_DRAWS, _FEWEST_DRAWS, _MOST_VALUES = 2**16, 2**12, 2**23
# In nats. A share that counting measures worse than this is integrated instead.
_PRECISE = 0.02


def own_potentials(graph: ModelGraph) -> list[str]:
    """The user's, without those that `with_priors` made to hold a joint prior."""
    return [name for name in graph.potentials if name not in graph.joint_priors]


def potentials_in_prior(graph: ModelGraph, role: str, fit: Fit) -> list[str]:
    """For the role "auto", those that only forbid a region. `fit` shows where to look."""
    names = [] if role == "likelihood" else own_potentials(graph)
    return [name for name in names if role == "prior" or only_forbids(graph, name, fit)]


def describe_roles(names: Iterable[str], in_prior: Collection[str]) -> str:
    roles = {name: "prior" if name in in_prior else "likelihood" for name in names}
    return " ".join(
        f"The Potentials {[name for name in roles if roles[name] == role]} were counted as {role}."
        for role in sorted(set(roles.values()), reverse=True)
    )


def only_forbids(graph: ModelGraph, name: str, fit: Fit) -> bool:
    """Whether its factor is 0 or 1, at the draws and at all distances from them.

    The prior has no say in this, so a Potential keeps its role when the prior changes.
    """
    function = graph.log_density([name])

    def factors(values: dict[str, Array]) -> Array:
        with np.errstate(all="ignore"):
            return np.nan_to_num(np.exp(function(values)[0]))

    # A likelihood shows itself at the first few draws, and is not tried far from them.
    near = fit.values(function.input_names, fit.probe_rows)
    logs = function(near)[0]
    if not np.isin(factors(near), (0, 1)).all() or not (
        (logs == 0).any() or np.isneginf(logs).any()
    ):
        return False
    rng, far = np.random.default_rng(0), {}
    for key, x in near.items():
        distance = _FARTHEST_PROBE ** rng.random((_PROBES, *[1] * (x.ndim - 1)))
        steps = distance * (x.std(axis=0) + (x.dtype.kind != "f"))
        far[key] = (x[0] + steps * rng.normal(size=(_PROBES, *x.shape[1:]))).astype(x.dtype)
    found = factors(far)
    return bool(np.isin(found, (0, 1)).all() and not found.all())


def variables_behind(graph: ModelGraph, potentials: Iterable[str]) -> set[str]:
    """Those whose priors decide how much mass these Potentials leave."""
    inputs = [key for name in potentials for key in graph.parents(name)]
    return tied_to(graph, graph.with_ancestors(inputs))


def log_share_left(
    graph: ModelGraph, potentials: list[str], rng: np.random.Generator
) -> tuple[float, float]:
    """The log of the prior's mass with these Potentials over that without, and its error."""
    if not potentials:
        return 0.0, 0.0
    behind = variables_behind(graph, potentials)
    names = [name for name in graph.free if name in behind]
    is_joint = graph.prior_terms_of(names) != names
    counted = (np.nan, np.inf) if is_joint else _counted(graph, names, potentials, rng)
    if counted[1] < _PRECISE:
        return counted
    if left := integrated_prior(graph, names, potentials, rng):
        is_whole = not is_joint and all(exact_log_mass(graph, name) == 0 for name in names)
        if whole := (0.0, 0.0) if is_whole else integrated_prior(graph, names, [], rng):
            return left[0] - whole[0], float(np.hypot(left[1], whole[1]))
    if counted[1] < LARGEST_ERROR:
        return counted
    raise Unnormalised(
        f"The Potentials {potentials} leave too little of the prior to measure its mass. Use "
        "pm.Truncated, or potentials='likelihood' to leave the prior unnormalised."
    )


def _counted(
    graph: ModelGraph, names: list[str], potentials: list[str], rng: np.random.Generator
) -> tuple[float, float]:
    """By the Potentials' mean over draws from the prior."""
    try:
        prior = PriorMap.of(graph, names, rng)
    except Unnormalised as reason:
        raise Unnormalised(
            f"The Potentials {potentials} are part of the prior, whose mass is unknown. {reason} "
            "Or pass potentials='likelihood' to leave it unnormalised."
        ) from None
    count = int(np.clip(_MOST_VALUES // max(prior.dimension, 1), _FEWEST_DRAWS, _MOST_DRAWS))
    # Wider points reach a region in the tail. In any dimension, these keep half of their ESS.
    width = 1 + 1.5 / max(prior.dimension, 1)
    z = rng.normal(0, width, (count, prior.dimension))
    values, logs = prior(z)
    logs = logs - (1 - width**-2) * np.square(z).sum(axis=1) / 2
    left = logs + np.nan_to_num(
        graph.log_density(potentials)(values)[0], nan=-np.inf, neginf=-np.inf
    )
    if np.isneginf(left).all():
        return np.nan, np.inf
    error = np.linalg.norm(normalise(left) - normalise(logs))
    return float(logsumexp(left) - logsumexp(logs)), float(error)
