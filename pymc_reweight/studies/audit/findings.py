"""What an audit found, in sentences."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .decisions import CLOSE
from .diagnosis import (
    CONFLICT,
    DOMINATES,
    MATTERS,
    ROBUST,
    SENSITIVE,
    SHIFT_LIMIT,
    UNDECIDED,
    WIDTH_LIMIT,
    centre_of,
    severity,
)
from .together import TOGETHER

HOLDS, REVERSED = "holds", "reversed"
_MEANINGS = {
    CONFLICT: "The data pull away from this prior.",
    DOMINATES: "The data say too little to outweigh this prior.",
    SENSITIVE: "",
}
_NAMED = 5


@dataclass(frozen=True)
class Finding:
    """A prior's worst diagnosis, or a conclusion's verdict, and a few sentences on it."""

    name: str
    verdict: str
    text: str
    is_close_call: bool = False


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _NAMED} more" * (len(names) > _NAMED)
    return ", ".join(names[:_NAMED]) + more


def chance(probability: float, level: float = 0.5) -> str:
    """With digits enough to show its side of the level."""
    digits = next((k for k in (3, 4, 5) if round(probability, k) != level), 5)
    return f"{probability:.{digits}f}"


def on_decision(row: pd.Series, tried: pd.DataFrame, level: float, caveat: str) -> Finding:
    """`row` is that of `Audit.decisions`, and `tried` its trials by (prior, alternative)."""
    failed, is_close = int((~tried["reliable"]).sum()), bool(row["close_call"])
    sentences = [
        f"As fitted it is {'met' if row['met'] else 'not met'}: its probability is "
        f"{chance(row['probability'], level)}, where {level:g} is needed."
    ]
    under = "priors together" if row["prior"] == TOGETHER else f"the prior of {row['prior']}"
    new = f'With "{row["alternative"]}" for {under}, it is {chance(row["new_probability"], level)}'
    new += f" ± {row['new_mcse']:.3f}."
    if row["flips"]:
        sentences.append(new)
        if row["tipping_parameter"]:
            error = f" ± {row['tipping_mcse']:.1g}" if np.isfinite(row["tipping_mcse"]) else ""
            sentences.append(
                f"On the way there it tips at {row['tipping_parameter']} = "
                f"{_to_its_error(row['tipping_value'], row['tipping_mcse'])}{error}."
            )
        others = (
            tried.index[tried["flips"]].unique("prior").drop([row["prior"], TOGETHER], "ignore")
        )
        if len(others):
            which = "Single priors that just" if row["prior"] == TOGETHER else "Other priors that"
            sentences.append(f"{which} reverse it: {listed(list(others))}.")
        elif row["prior"] == TOGETHER:
            sentences.append("No single prior reversed it.")
    elif failed:
        sentences.append(f"{failed} of {len(tried)} alternatives could not be answered reliably.")
        sentences.append("The others leave the decision as it is." * (failed < len(tried)))
    else:
        sentences.append(
            f"That stands under all that was tried: {counted(len(tried), 'alternative')}."
        )
        sentences.append(f"At worst: {new[0].lower()}{new[1:]}")
    if is_close:
        is_fitted = abs(row["probability"] - level) < CLOSE * row["mcse"]
        which = "as fitted" if is_fitted else "under the nearest alternatives"
        sentences.append(
            f"It is a close call: {which}, it is within Monte Carlo error of the level."
        )
    verdict = REVERSED if row["flips"] else UNDECIDED if failed else HOLDS
    return Finding(str(row.name), verdict, " ".join(filter(None, [*sentences, caveat])), is_close)


def _to_its_error(value: float, error: float) -> str:
    ratio = abs(value) / error if error > 0 else 1.0
    return f"{value:.{int(np.log10(np.clip(ratio, 10, 1e8))) + 1}g}"


def on_prior(prior: str, rows: pd.DataFrame, probabilities: Sequence[str], caveat: str) -> Finding:
    """`rows` are the prior's in `Audit.table`."""
    kinds = (kind for kind in (*MATTERS, UNDECIDED) if (rows["diagnosis"] == kind).any())
    diagnosis = next(kinds, ROBUST)
    alike = rows[rows["diagnosis"].isin(MATTERS if diagnosis in MATTERS else [diagnosis])]
    alike = alike.iloc[np.lexsort((-severity(alike), ~alike["flips"]))]
    worst = alike.iloc[0]
    if diagnosis == UNDECIDED and not worst["reliable"]:
        return Finding(prior, diagnosis, "Some alternatives to it could not be answered reliably.")
    sentences = [_MEANINGS.get(diagnosis, ""), _effect(worst, worst.name in probabilities)]
    if len(alike) > 1 and diagnosis in MATTERS:
        sentences.append(f"It also affects {listed(list(alike.index[1:]))}.")
    if diagnosis == CONFLICT:
        p = worst["conflict_p"]
        sentences.append(f"Its conflict p is {f'{p:.1g}' if p > 1e-4 else 'below 0.0001'}.")
    if diagnosis in MATTERS and worst["prior_ess"] >= 1:
        worth = float(f"{worst['prior_ess']:.2g}")
        sentences.append(f"It is worth about {worth:,g} observation{'s' * (worth != 1)}.")
    is_close = bool(alike["close_call"].any() if diagnosis == ROBUST else alike["close_call"].all())
    sentences.append("This is a close call, within Monte Carlo error of the limit." * is_close)
    sentences.append(caveat * (diagnosis in MATTERS))
    return Finding(prior, diagnosis, " ".join(filter(None, sentences)), is_close)


def _effect(row: pd.Series, is_probability: bool) -> str:
    if is_probability:
        return (
            f'With "{row["alternative"]}", the probability of {row.name} goes from '
            f"{chance(row['old_mean'])} to {chance(row['new_mean'])}."
        )
    is_small = abs(row["shift"]) < max(SHIFT_LIMIT, CLOSE * row["mcse_shift"])
    if is_small and abs(row["interval_change"]) > 1 - 1 / WIDTH_LIMIT:
        return (
            f'With "{row["interval_alternative"]}", the interval of {row.name} changes by '
            f"{row['interval_change']:+.0%}."
        )
    centre = centre_of(row)
    before, after = row[f"old_{centre}"], row[f"new_{centre}"]
    digits, name = _digits(before, after), "the median of " * (centre == "median") + row.name
    size = f"{row['shift']:+.2f}" if abs(row["shift"]) < 100 else "over 100"
    return (
        f'With "{row["alternative"]}", {name} moves by {size} sd, from '
        f"{before:.{digits}g} to {after:.{digits}g}."
    )


def _digits(before: float, after: float) -> int:
    """Enough to tell them apart."""
    return next((k for k in range(3, 7) if abs(after - before) > abs(before) * 10.0 ** (1 - k)), 6)


def headline(findings: Sequence[Finding], tried: int, skipped: Sequence[str]) -> str:
    """It claims no more than was shown, so it names what was skipped or undecided."""
    singles = [finding for finding in findings if finding.name != TOGETHER]
    matter, unsure = (
        [x.name for x in findings if x.verdict in kinds] for kinds in (MATTERS, [UNDECIDED])
    )
    sentences = [f"Audited {counted(len(singles), 'prior')} with {counted(tried, 'alternative')}."]
    if alone := [name for name in matter if name != TOGETHER]:
        sentences.append(f"The results depend on {len(alone)} of these priors: {listed(alone)}.")
    elif matter:
        sentences.append("The results depend on these priors together.")
    elif not (unsure or skipped):
        sentences.append("The results depend on none of these priors.")
    elif not unsure:
        sentences.append("The results are robust to those alternatives.")
    if unsure:
        sentences.append(f"{len(unsure)} could not be decided: {listed(unsure)}.")
    if skipped:
        sentences.append(f"Not audited: {listed(skipped)}.")
    return " ".join(sentences)
