"""Alternatives to several priors at once."""

from collections.abc import Iterable, Mapping

import pandas as pd

from .alternatives import Trial
from .decisions import Decisions
from .replacements import DATA_SCALE
from .variations import LESS_VAGUE, MORE_VAGUE

# These stand in an audit's tables as one more prior.
TOGETHER = "(together)"
Key = tuple[str, str]


def all_alike(trials: Mapping[Key, Trial]) -> list[Trial]:
    """All wider, and all narrower. Each prior gives the last of those kinds that it has."""
    found = []
    for kinds in ([MORE_VAGUE, "wider"], [DATA_SCALE, LESS_VAGUE, "narrower"]):
        chosen = {
            prior: trial
            for kind in kinds
            for (prior, _), trial in trials.items()
            if trial.kind == kind and trial.is_ours and trial.priors
        }
        found += _combined(f"all {kinds[-1]}", "", chosen.values())
    return found


def worst_for(
    name: str, decisions: Decisions, trials: Mapping[Key, Trial], answers: pd.DataFrame
) -> list[Trial]:
    """For each variable, the alternative that goes furthest against the conclusion `name`."""
    rows = answers[answers["reliable"]].loc[lambda x: x.index.isin([name], level="quantity")]
    before = abs(decisions.fitted.loc[name, "mean"] - decisions.level)
    harms = (before - decisions.rooms(rows) - rows["mcse_change"].fillna(0)).sort_values()
    chosen = {
        tuple(trial.priors): trial
        for prior, label, _ in harms.index[harms > 0]
        if prior != TOGETHER and (trial := trials[prior, label]).priors
    }
    text = "; ".join(f"{', '.join(keys)} {x.kind or x.text}" for keys, x in chosen.items())
    return _combined(f"worst for {name}", text, chosen.values())


def _combined(kind: str, text: str, trials: Iterable[Trial]) -> list[Trial]:
    """None where there are not two to combine."""
    if len(trials := list(trials)) < 2:
        return []
    priors = {key: target for trial in trials for key, target in trial.priors.items()}
    code = {key: source for trial in trials for key, source in trial.code.items()}
    redefined = frozenset().union(*(trial.redefined for trial in trials))
    return [Trial(kind, text, priors, code, redefined=redefined)]
