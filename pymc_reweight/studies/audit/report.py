"""The `Audit` that `audit_priors` returns."""

import os
import platform
import textwrap
from dataclasses import dataclass
from html import escape
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import pandas as pd

from .diagnosis import MATTERS, ROBUST
from .findings import Finding, headline, listed, on_decision, on_prior
from .page import page_of
from .potentials import HOLDS_DATA
from .subjects import NON_CENTRED
from .together import TOGETHER

_PACKAGES = ["pymc-reweight", "pymc", "pytensor", "arviz", "numpy", "scipy"]
_MOST_LISTED, _LINE_WIDTH = 8, 92


@dataclass(frozen=True, repr=False, eq=False)
class Audit:
    """Whether other priors would change the results. Print it, or write it out with `to_html`.

    Attributes:
        decisions: By conclusion: its `probability` and `mcse` as fitted, whether it is `met`,
            whether any alternative `flips` that, whether this is a `close_call`, and whether every
            alternative was `reliable`. `prior` and `alternative` name the one that goes furthest
            against it, with `new_probability` and `new_mcse`. On the way to that alternative, the
            decision tips where `tipping_parameter` is `tipping_value`, with `tipping_mcse`.
        table: By (prior, quantity), the priors that matter most first. `diagnosis` is "robust",
            "conflict", "prior dominates", "sensitive" or "undecided". `shift` is the largest change
            of the mean in posterior sds, with `mcse_shift`, its `alternative`, `old_mean` and
            `new_mean`. Where a mean may not exist, the shift is from `old_median` to `new_median`,
            which are otherwise NaN. `interval_change` is the largest relative change in the
            interval's width, with its `interval_alternative`. `flips` says that an alternative
            takes a conclusion across `probability`; the row then shows that one. `close_call` says
            that Monte Carlo error could have changed the diagnosis. `prior_share` is the share of
            the information on its variable that the prior gave, and `prior_ess` its worth in
            observations. `conflict_p` is the chance under the prior of data as far out as these.
            `prior_sensitivity` and `likelihood_sensitivity` are the local measures of
            power-scaling. `reliable` says whether every alternative was answered. Priors that
            change at once are under the name "(together)".
        trials: By (prior, alternative, quantity), each answer and its verdict.
        fitted: The summary of each quantity under the model's own priors.
        calls: By (prior, alternative), the Python that repeats it.
        priors: Each free variable's present prior, in a few words, and each Potential.
        skipped: For each prior that was not audited, why.
        probability: That which a conclusion needs.
        ci_prob: The mass of the intervals.
        random_seed: The seed that repeats the audit.
        versions: Those of Python and the packages that it was run with.
    """

    decisions: pd.DataFrame
    table: pd.DataFrame
    trials: pd.DataFrame
    fitted: pd.DataFrame
    calls: dict[tuple[str, str], str]
    priors: dict[str, str]
    skipped: dict[str, str]
    probability: float
    ci_prob: float
    random_seed: int
    versions: dict[str, str]

    @property
    def reliable(self) -> bool:
        """Whether every alternative was answered reliably."""
        return bool(self.trials["reliable"].all())

    @property
    def problems(self) -> list[str]:
        """What went wrong, once for each cause."""
        failed = self.trials[~self.trials["reliable"]].drop_duplicates("advice")
        return [f"For {key[0]}, {key[1]}: {text}" for key, text in failed["advice"].items()]

    def _decisions(self) -> list[Finding]:
        left_out = [name for name, why in self.skipped.items() if why != NON_CENTRED]
        gaps = f"Not audited: {listed(left_out)}." * bool(left_out)
        if unsure := [name for name in left_out if self.skipped[name] == HOLDS_DATA]:
            gaps += (
                f" {listed(unsure)} seemed to be part of the likelihood. If it is a prior, or "
                "borrows from other studies, name it in priors."
            )
        return [
            on_decision(
                row,
                self.trials.xs(name, level="quantity"),
                self.probability,
                self._guess(row["prior"]) if row["flips"] else gaps,
            )
            for name, row in self.decisions.iterrows()
        ]

    def _guess(self, prior: str) -> str:
        text = f"The Potential {prior} was taken to be a prior, and not part of the likelihood."
        return text * self.priors.get(prior, "").startswith("Potential")

    def _findings(self) -> list[Finding]:
        probabilities = list(self.fitted.index[self.fitted["is_probability"]])
        found = [
            on_prior(str(prior), rows.droplevel(0), probabilities, self._guess(str(prior)))
            for prior, rows in self.table.groupby(level=0, sort=False)
        ]
        singles = [finding for finding in found if finding.name != TOGETHER]
        is_news = all(x.verdict not in MATTERS for x in singles) and found[-1].verdict != ROBUST
        return found if is_news else singles

    def _headline(self) -> str:
        skipped = [n + " (non-centred)" * (why == NON_CENTRED) for n, why in self.skipped.items()]
        return headline(self._findings(), len(self.calls), skipped)

    def _short_list(self) -> tuple[list[Finding], list[str]]:
        """The findings that need a word, and lines on the rest."""
        findings = self._findings()
        alarming = [finding for finding in findings if finding.verdict != ROBUST]
        robust = [x for x in findings if x.verdict == ROBUST]
        rest = {
            "Also not robust": [f"{x.name} ({x.verdict})" for x in alarming[_MOST_LISTED:]],
            "Robust": [x.name + " (a close call)" * x.is_close_call for x in robust],
        }
        lines = [f"{title}: {', '.join(names)}." for title, names in rest.items() if names]
        return alarming[:_MOST_LISTED], lines + [f"Not reliable. {x}" for x in self.problems[:2]]

    def __repr__(self) -> str:
        findings, rest = self._short_list()
        lines = [f"The decision on {x.name}: {x.verdict}. {x.text}" for x in self._decisions()]
        lines += [""] * bool(lines) + [self._headline()]
        items = [f"{k + 1}. {x.name}: {x.verdict}. {x.text}" for k, x in enumerate(findings)]
        indents = [""] * len(lines) + ["   "] * len(items) + [""] * len(rest)
        return "\n".join(
            textwrap.fill(line, _LINE_WIDTH, subsequent_indent=indent, break_on_hyphens=False)
            for line, indent in zip([*lines, *items, *rest], indents)
        )

    def _repr_html_(self) -> str:
        findings, rest = self._short_list()
        decisions = "".join(
            f"<p><b>The decision on {escape(x.name)}: {x.verdict}.</b> {escape(x.text)}</p>"
            for x in self._decisions()
        )
        items = "".join(
            f"<li><b>{escape(x.name)}: {x.verdict}.</b> {escape(x.text)}</li>" for x in findings
        )
        lines = "".join(f"<p>{escape(line)}</p>" for line in rest)
        # The classes stop Jupyter from reading a pair of dollar signs as mathematics.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore">{decisions}'
            f"<p><b>{escape(self._headline())}</b></p><ol>{items}</ol>{lines}</div>"
        )

    def to_html(self, path: str | os.PathLike[str] | None = None, *, include: Any = ()) -> str:
        """One page for a reviewer, which fetches nothing. It is written to `path`, if given.

        `include` holds results of `tipping_point` and tables of `sensitivity` to show as well. It
        is a list of them, or a dict from titles to them.
        """
        page = page_of(self, self._headline(), self._decisions(), self._findings(), include)
        if path is not None:
            Path(path).expanduser().write_text(page, encoding="utf-8")
        return page


def versions() -> dict[str, str]:
    found = {"Python": platform.python_version()}
    for package in _PACKAGES:
        try:
            found[package] = version(package)
        except PackageNotFoundError:
            found[package] = "unknown"
    return found
