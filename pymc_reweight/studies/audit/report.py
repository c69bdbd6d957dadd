"""An audit, in words."""

import os
import platform
import textwrap
from dataclasses import dataclass
from html import escape
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import pandas as pd

from .diagnosis import (
    CONFLICT,
    DOMINATES,
    MOST_INFORMATION,
    ROBUST,
    SHIFT_LIMIT,
    UNDECIDED,
    WIDTH_LIMIT,
    centre_of,
    severity,
)
from .page import page_of
from .subjects import NON_CENTRED

_PACKAGES = ["pymc-reweight", "pymc", "pytensor", "arviz", "numpy", "scipy"]
_MEANINGS = {
    CONFLICT: "The data pull away from this prior.",
    DOMINATES: "The data say too little to outweigh this prior.",
}
_OUTWEIGHED = "The data count for more than this prior, yet it can still move the result."
_MOST_LISTED = 8


@dataclass(frozen=True)
class Finding:
    """One prior's worst diagnosis, and a sentence or two on it."""

    prior: str
    diagnosis: str
    text: str
    is_close_call: bool = False


@dataclass(frozen=True, repr=False, eq=False)
class Audit:
    """Which priors the results depend on. Print it, or write it out with `to_html`.

    Attributes:
        table: By (prior, quantity), the priors that matter most first. `diagnosis` is "robust",
            "conflict", "prior dominates" or "undecided". `shift` is the largest change of the mean
            in posterior sds, with `mcse_shift`, its `alternative`, `old_mean` and `new_mean`.
            Where a mean may not exist, the shift is from `old_median` to `new_median`, which are
            otherwise NaN.
            `interval_change` is the largest relative change in the interval's width, with its
            `interval_alternative`. `close_call` says that Monte Carlo error could have changed
            the diagnosis. `prior_share` is the share of the information on its variable that the
            prior gave. `prior_sensitivity` and `likelihood_sensitivity` are the local
            measures of power-scaling. `reliable` says whether every alternative was answered.
        trials: By (prior, alternative, quantity), each answer and its verdict.
        priors: Each free variable's present prior, in a few words.
        skipped: For each prior that was not audited, why.
        ci_prob: The mass of the intervals.
        random_seed: The seed that repeats the audit.
        versions: Those of Python and the packages that it was run with.
    """

    table: pd.DataFrame
    trials: pd.DataFrame
    priors: dict[str, str]
    skipped: dict[str, str]
    ci_prob: float
    random_seed: int
    versions: dict[str, str]

    @property
    def reliable(self) -> bool:
        """Whether every alternative was answered reliably."""
        return bool(self.table["reliable"].all())

    @property
    def problems(self) -> list[str]:
        """What went wrong, once for each cause."""
        failed = self.trials[~self.trials["reliable"]].drop_duplicates("advice")
        return [f"For {key[0]}, {key[1]}: {text}" for key, text in failed["advice"].items()]

    def _findings(self) -> list[Finding]:
        return [
            _finding(str(p), t.droplevel(0)) for p, t in self.table.groupby(level=0, sort=False)
        ]

    def _headline(self) -> str:
        findings = self._findings()
        matter = sum(finding.diagnosis in _MEANINGS for finding in findings)
        unsure = sum(finding.diagnosis == UNDECIDED for finding in findings)
        tried = len(self.trials.index.droplevel("quantity").unique())
        sentences = [
            f"Audited {_counted(len(findings), 'prior')} with {_counted(tried, 'alternative')}."
        ]
        if matter or not unsure:
            sentences.append(f"The results depend on {matter or 'none'} of these priors.")
        if unsure:
            sentences.append(f"{unsure} could not be decided.")
        return " ".join(sentences)

    def _short_list(self) -> tuple[list[Finding], list[str]]:
        """The findings that need a word, and lines on the rest."""
        findings = self._findings()
        alarming = [finding for finding in findings if finding.diagnosis != ROBUST]
        rest = {
            "Also not robust": [f"{x.prior} ({x.diagnosis})" for x in alarming[_MOST_LISTED:]],
            "Robust": [
                x.prior + " (a close call)" * x.is_close_call
                for x in findings
                if x.diagnosis == ROBUST
            ],
            "Not audited": [
                name + " (non-centred)" * (why == NON_CENTRED) for name, why in self.skipped.items()
            ],
        }
        lines = [f"{title}: {', '.join(names)}." for title, names in rest.items() if names]
        return alarming[:_MOST_LISTED], lines + [f"Not reliable. {x}" for x in self.problems[:2]]

    def __repr__(self) -> str:
        findings, rest = self._short_list()
        items = [
            textwrap.fill(
                f"{k + 1}. {x.prior}: {x.diagnosis}. {x.text}", 92, subsequent_indent="   "
            )
            for k, x in enumerate(findings)
        ]
        return "\n".join([self._headline(), *items, *(textwrap.fill(line, 92) for line in rest)])

    def _repr_html_(self) -> str:
        findings, rest = self._short_list()
        items = "".join(
            f"<li><b>{escape(x.prior)}: {x.diagnosis}.</b> {escape(x.text)}</li>" for x in findings
        )
        lines = "".join(f"<p>{escape(line)}</p>" for line in rest)
        # The classes stop Jupyter from reading a pair of dollar signs as mathematics.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{escape(self._headline())}</b></p>'
            f"<ol>{items}</ol>{lines}</div>"
        )

    def to_html(self, path: str | os.PathLike[str] | None = None) -> str:
        """One page for a reviewer, which fetches nothing. It is written to `path`, if given."""
        page = page_of(self, self._headline(), self._findings())
        if path is not None:
            Path(path).expanduser().write_text(page, encoding="utf-8")
        return page


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _finding(prior: str, rows: pd.DataFrame) -> Finding:
    kinds = (kind for kind in (CONFLICT, DOMINATES, UNDECIDED) if (rows["diagnosis"] == kind).any())
    diagnosis = next(kinds, ROBUST)
    alike = rows[rows["diagnosis"] == diagnosis]
    worst = alike.loc[severity(alike).idxmax()]
    if diagnosis == UNDECIDED and not worst["reliable"]:
        return Finding(prior, diagnosis, "Some alternatives to it could not be answered reliably.")
    is_by_width = (
        abs(worst["shift"]) < SHIFT_LIMIT and abs(worst["interval_change"]) > 1 - 1 / WIDTH_LIMIT
    )
    if is_by_width:
        effect = (
            f'With "{worst["interval_alternative"]}", the interval of {worst.name} changes by '
            f"{worst['interval_change']:+.0%}."
        )
    else:
        centre = centre_of(worst)
        before, after = worst[f"old_{centre}"], worst[f"new_{centre}"]
        digits, name = _digits(before, after), "the median of " * (centre == "median") + worst.name
        effect = (
            f'With "{worst["alternative"]}", {name} moves by {worst["shift"]:+.2f} sd, from '
            f"{before:.{digits}g} to {after:.{digits}g}."
        )
    others = len(alike) - 1
    more = f" Other quantities affected: {others}." if others and diagnosis in _MEANINGS else ""
    is_outweighed = diagnosis == DOMINATES and worst["prior_share"] < MOST_INFORMATION
    meaning = _OUTWEIGHED if is_outweighed else _MEANINGS.get(diagnosis, "")
    is_close = bool(alike["close_call"].any() if diagnosis == ROBUST else alike["close_call"].all())
    close = " This is a close call, within Monte Carlo error of the limit." * is_close
    return Finding(prior, diagnosis, f"{meaning} {effect}{more}{close}".strip(), is_close)


def _digits(before: float, after: float) -> int:
    """Enough to tell them apart."""
    return next((k for k in range(3, 7) if abs(after - before) > abs(before) * 10.0 ** (1 - k)), 6)


def versions() -> dict[str, str]:
    found = {"Python": platform.python_version()}
    for package in _PACKAGES:
        try:
            found[package] = version(package)
        except PackageNotFoundError:
            found[package] = "unknown"
    return found
