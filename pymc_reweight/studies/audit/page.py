"""An audit as one HTML page, with no script and nothing to fetch."""

import re
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from .diagnosis import (
    CONFLICT,
    DOMINATES,
    ROBUST,
    SHIFT_LIMIT,
    UNDECIDED,
    WIDTH_LIMIT,
    centre_of,
    severity,
)

_COLOURS = {ROBUST: "#1b7f3b", CONFLICT: "#b3261e", DOMINATES: "#a85a00", UNDECIDED: "#5f6368"}
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1f1f1f; background: #fff;
  max-width: 72rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2rem; border-bottom: 1px solid #ccc }
.wide { overflow-x: auto }
table { border-collapse: collapse; margin: .5rem 0; font-size: 14px; overflow-wrap: normal }
th, td { padding: .2rem .6rem; text-align: left; vertical-align: top;
  border-bottom: 1px solid #e4e4e4 }
td.number { text-align: right; white-space: nowrap; font-variant-numeric: tabular-nums }
.diagnosis { font-weight: 600; white-space: nowrap }
summary { cursor: pointer }
"""
# A reviewer reads the rows that matter most. The rest are behind a click.
_OPEN_ROWS = 10
# The bar of a shift ends at this many sds.
_BAR_REACH = 2.0


class _Markup(str):
    """Text that is HTML already."""


def _text(value: Any) -> str:
    return value if isinstance(value, _Markup) else escape(str(value))


class _Number(str):
    pass


def _number(value: float, form: str) -> str:
    return _Number("" if np.isnan(value) else format(value, form))


def _table(head: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    def cell(value: Any) -> str:
        return f"<td{' class=number' * isinstance(value, _Number)}>{_text(value)}</td>"

    body = "".join(f"<tr>{''.join(map(cell, row))}</tr>" for row in rows)
    titles = "".join(f"<th>{escape(title)}</th>" for title in head)
    return f'<div class="wide"><table><tr>{titles}</tr>{body}</table></div>'


def _diagnosis(word: str) -> _Markup:
    return _Markup(f'<span class="diagnosis" style="color:{_COLOURS[word]}">{word}</span>')


def _bar(shift: float, diagnosis: str) -> _Markup:
    """The shift, over the band within which one is small."""
    unit = 50 / _BAR_REACH
    length = unit * float(np.clip(np.nan_to_num(shift), -_BAR_REACH, _BAR_REACH))
    return _Markup(
        f'<svg width="100" height="14" role="img"><rect x="{50 - unit * SHIFT_LIMIT}" '
        f'width="{2 * unit * SHIFT_LIMIT}" height="14" fill="#e8e8e8"/><rect y="4" height="6" '
        f'x="{50 + min(length, 0):.1f}" width="{max(abs(length), 1):.1f}" '
        f'fill="{_COLOURS[diagnosis]}"/></svg>'
    )


def _centres(row: pd.Series) -> list[_Number]:
    centre = centre_of(row)
    remark = " (median)" * (centre == "median")
    return [_Number(_number(row[f"{age}_{centre}"], ".4g") + remark) for age in ("old", "new")]


def _quantities(rows: pd.DataFrame) -> str:
    head = ["Quantity", "Diagnosis", "Shift, sd", "", "Mean", "Becomes", "Under", "Interval"]
    head += ["Prior sens.", "Likelihood sens."]
    lines = [
        [
            name,
            _diagnosis(row["diagnosis"]),
            _Number(f"{_number(row['shift'], '+.2f')} ± {_number(row['mcse_shift'], '.2f')}"),
            _bar(row["shift"], row["diagnosis"]),
            *_centres(row),
            row["alternative"].partition(":")[0],
            _number(row["interval_change"], "+.0%"),
            _number(row["prior_sensitivity"], ".3f"),
            _number(row["likelihood_sensitivity"], ".3f"),
        ]
        for name, row in rows.iloc[np.argsort(-severity(rows), kind="stable")].iterrows()
    ]
    rest = lines[_OPEN_ROWS:]
    more = f"<details><summary>{len(rest)} more</summary>{_table(head, rest)}</details>"
    return _table(head, lines[:_OPEN_ROWS]) + (more if rest else "")


def _alternatives(trials: pd.DataFrame) -> str:
    lines = []
    for label, rows in trials.groupby(level="alternative", sort=False):
        first = rows.iloc[0]
        verdict = "reliable" if first["reliable"] else f"NOT RELIABLE. {first['advice']}"
        largest = _number(rows["shift"].abs().max(), ".2f")
        lines.append([label, largest, first["method"], _number(first["ess"], ",.0f"), verdict])
    return _table(["Alternative", "Largest shift, sd", "Method", "ESS", "Verdict"], lines)


def _method(ci_prob: float) -> str:
    return f"""<p>Each prior was replaced in turn by each of its alternatives. The fit's draws were
weighted or moved to the posterior that a refit would give, and each answer was checked. A shift is
the largest change of a posterior mean, in posterior standard deviations (sd), with its Monte Carlo
error. Where a mean may not exist, the median is used. A probability shifts on the probit scale.
"Interval" is the largest change in the width of the central {ci_prob:.0%} interval.
ESS is the effective sample size. The two local sensitivities
are those of Kallioinen, Paananen, Bürkner and Vehtari, "Detecting and diagnosing prior and
likelihood sensitivity with power-scaling", who take 0.05 as large.</p><ul>
<li>{_diagnosis(ROBUST)}: no alternative moved the mean by {SHIFT_LIMIT} sd (the grey band), or
changed the interval by a factor of {WIDTH_LIMIT}, with one Monte Carlo error to spare.</li>
<li>{_diagnosis(CONFLICT)}: one did, and the data lie where the prior makes them unlikely. Under a
strong conflict, half that shift is enough.</li>
<li>{_diagnosis(DOMINATES)}: one did, with no such conflict. Most often the data are weak.</li>
<li>{_diagnosis(UNDECIDED)}: an answer was not reliable, or too noisy to tell.</li></ul>"""


def page_of(audit: Any, headline: str, findings: Sequence[Any]) -> str:
    diagnoses = {finding.prior: _diagnosis(finding.diagnosis) for finding in findings}
    items = "".join(
        f"<li><b>{escape(x.prior)}</b>: {diagnoses[x.prior]}. {escape(x.text)}</li>"
        for x in findings
    )
    priors = [
        [name, text, diagnoses.get(name) or audit.skipped.get(name, "Audited in part.")]
        for name, text in audit.priors.items()
    ]
    parts = [
        f"<h1>Prior sensitivity audit</h1><p>{escape(headline)}</p><ol>{items}</ol>",
        "<h2>The model's priors</h2>" + _table(["Variable", "Prior", "Audit"], priors),
    ]
    for finding in findings:
        title = " ~ ".join(filter(None, [finding.prior, audit.priors.get(finding.prior)]))
        parts += [
            f"<h2>{escape(title)}</h2>",
            _alternatives(audit.trials.xs(finding.prior, level="prior")),
            _quantities(audit.table.xs(finding.prior, level="prior")),
        ]
    parts.append(f"<h2>Method</h2>{_method(audit.ci_prob)}")
    notes = {
        x for text in audit.trials["unchecked"].unique() for x in re.split(r"(?<=\.) ", text) if x
    }
    if notes:
        listed = "".join(f"<li>{escape(note)}</li>" for note in sorted(notes))
        parts.append(f"<h2>Not checked</h2><p>For at least one alternative:</p><ul>{listed}</ul>")
    settings = [["random_seed", audit.random_seed], *audit.versions.items()]
    parts.append("<h2>Seed and versions</h2>" + _table(["Name", "Value"], settings))
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8"><meta name="viewport" '
        'content="width=device-width"><title>Prior sensitivity audit</title>'
        f"<style>{_STYLE}</style></head><body>{''.join(parts)}</body></html>\n"
    )
