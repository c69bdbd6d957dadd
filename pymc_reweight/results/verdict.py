"""Whether weighted draws can be trusted, and what to do if not."""

import html
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import entr

from ..weights.container import Weights

PARETO_K_LIMIT = 0.7


def pareto_k_limit(draws: int) -> float:
    """Vehtari et al.'s bound for a sample of this size."""
    return float(min(PARETO_K_LIMIT, 1 - 1 / np.log10(max(draws, 100))))


def ess_limit(draws: int) -> float:
    """ArviZ's 400 for a fit of the usual size, and never under 100."""
    return float(np.clip(draws / 10, 100, 400))


@dataclass(frozen=True, repr=False)
class Diagnostics:
    """Can this answer be trusted, and if not, what now?

    Attributes:
        method: The method that gave the answer.
        ess: The effective sample size, counting weights and autocorrelation.
        ess_fraction: `ess` over the number of draws.
        pareto_k: The tail shape of the weights. Above 0.7 they are unreliable.
        max_weight: The largest weight, of a total of 1.
        perplexity: exp(entropy of the weights) over the number of draws; 1 for equal weights.
        reliable: Whether every check passed.
        advice: Each failed check, with the next step; or a remark on a reliable answer.
        path: The methods that were tried, in order.
        uncovered_mass: For a matched target, its mass where there are no draws.
        distance: For a matched target, the distance that remains, in the method's own metric.
        unchecked: The checks that could not be made, in words. They do not lower the verdict.
    """

    method: str
    ess: float
    ess_fraction: float
    pareto_k: float
    max_weight: float
    perplexity: float
    reliable: bool
    advice: str
    path: tuple[str, ...] = ()
    uncovered_mass: float | None = None
    distance: float | None = None
    unchecked: tuple[str, ...] = ()

    def rows(self) -> list[tuple[str, str]]:
        """The printed table, as (label, text) pairs."""
        rows = [
            ("verdict", "reliable" if self.reliable else "NOT RELIABLE"),
            ("method", " -> ".join(self.path or [self.method])),
            ("ESS", f"{self.ess:,.0f} ({self.ess_fraction:.1%} of the draws)"),
            ("Pareto k", f"{self.pareto_k:.2f}"),
            ("max weight", f"{self.max_weight:.2g}"),
            ("perplexity", f"{self.perplexity:.2f}"),
        ]
        if self.uncovered_mass is not None:
            rows.append(("uncovered", f"{self.uncovered_mass:.2%} of the target"))
        if self.distance is not None:
            rows.append(("distance", f"{self.distance:.2g}"))
        rows += [("not checked", check) for check in self.unchecked]
        return [*rows, ("advice", self.advice)]

    def __repr__(self) -> str:
        return text_table(self.rows())

    def _repr_html_(self) -> str:
        return html_table(self.rows())


def text_table(rows: Sequence[tuple[str, str]]) -> str:
    import textwrap

    return "\n".join(
        textwrap.fill(text, 92, initial_indent=f"{label:<13}", subsequent_indent=" " * 13)
        for label, text in rows
    )


def html_table(rows: Sequence[tuple[str, str]]) -> str:
    cell = 'style="text-align:left"'
    body = "".join(
        f"<tr><th {cell}>{html.escape(label)}</th><td {cell}>{html.escape(text)}</td></tr>"
        for label, text in rows
    )
    # The classes stop Jupyter from reading a pair of dollar signs as mathematics.
    return f'<table class="tex2jax_ignore mathjax_ignore">{body}</table>'


def degeneracy(weights: Weights, k_limit: float, least_ess: float) -> list[str]:
    """What is wrong with the weights themselves."""
    problems = []
    if not (weights.pareto_k or 0.0) <= k_limit:
        problems.append(f"Pareto k is {weights.pareto_k:.2f}, above {k_limit:.2f}.")
    # The slack is for rounding, where equal weights are just enough.
    if weights.ess < (1 - 1e-6) * least_ess:
        problems.append(f"The ESS is {weights.ess:.0f}, below {least_ess:.0f}.")
    return problems


def diagnostics_of(
    weights: Weights,
    method: str,
    problems: Sequence[str],
    next_step: str,
    *,
    remark: str = "",
    path: Sequence[str] = (),
    uncovered_mass: float | None = None,
    distance: float | None = None,
    unchecked: Sequence[str] = (),
) -> Diagnostics:
    count = len(weights)
    return Diagnostics(
        method=method,
        ess=weights.ess,
        ess_fraction=weights.ess / count,
        pareto_k=weights.pareto_k or 0.0,
        max_weight=float(weights.values.max()),
        perplexity=float(np.exp(entr(weights.values).sum()) / count),
        reliable=not problems,
        advice=" ".join([*problems, next_step]) if problems else remark or "No check failed.",
        path=tuple(path or [method]),
        uncovered_mass=uncovered_mass,
        distance=distance,
        unchecked=tuple(unchecked),
    )
