"""An audit as one HTML page, with no script and nothing to fetch."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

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
from .figures import forest
from .findings import HOLDS, REVERSED, Finding, chance
from .included import sections_for
from .markup import Markup, Number, number, table, tag
from .together import TOGETHER

_COLOURS = {ROBUST: "#1b7f3b", CONFLICT: "#b3261e", DOMINATES: "#a85a00", UNDECIDED: "#5f6368"}
_COLOURS |= {SENSITIVE: "#7b3fa0", HOLDS: _COLOURS[ROBUST], REVERSED: _COLOURS[CONFLICT]}
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1f1f1f; background: #fff;
  max-width: 64rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2rem; border-bottom: 1px solid #ccc }
h3 { margin-bottom: .3rem }
.wide { overflow-x: auto }
table { border-collapse: collapse; margin: .5rem 0; font-size: 13px; width: 100% }
th, td { padding: .2rem .5rem; text-align: left; vertical-align: top; overflow-wrap: break-word;
  border-bottom: 1px solid #e4e4e4 }
.number { text-align: right; font-variant-numeric: tabular-nums }
td.number { white-space: nowrap }
.forest td, .forest th { vertical-align: middle }
.forest td:first-child { width: 45%; min-width: 12rem }
.forest td:last-child { min-width: 5rem }
svg { display: block; font-size: 11px; font-weight: 400 }
code { display: block; font-size: 11px; color: #444; overflow-wrap: anywhere }
.verdict { font-weight: 600 }
.decision { border-left: 4px solid #ccc; padding-left: .8rem }
.small { font-size: 13px; color: #444 }
summary { cursor: pointer }
@media print {
  body { font-size: 10pt; margin: 0; padding: 0; max-width: none; print-color-adjust: exact }
  table { font-size: 8pt }
  code { font-size: 7pt }
  .wide { overflow: visible }
  h2, h3 { break-after: avoid }
  tr, section { break-inside: avoid }
}
"""
# A reviewer reads the rows that matter most. The rest are behind a click.
_OPEN_ROWS, _MOST_PLOTS, _PLOTTED_ROWS = 10, 6, 12


def _verdict(word: str, is_close_call: bool = False) -> Markup:
    marked = f'<span class="verdict" style="color:{_COLOURS[word]}">{word}</span>'
    return Markup(marked + " (a close call)" * is_close_call)


def _plot(audit: Any, name: str) -> Markup:
    """One quantity as fitted, and under the alternatives that move it most."""
    tried, fitted = audit.trials.xs(name, level="quantity"), audit.fitted.loc[[name]]
    is_decision = name in audit.decisions.index
    if is_decision:
        order = tried["mean"] * (1 if audit.decisions.loc[name, "met"] else -1)
        alarms, close, word = tried["flips"], tried["margin"].abs() < CLOSE, "reverses it"
    else:
        order, word = -severity(tried), "matters"
        alarms = (order < -1) & tried["reliable"]
        close = (tried["shift"].abs() - SHIFT_LIMIT).abs() < CLOSE * tried["mcse_shift"]
    notes = np.select([~tried["reliable"], close, alarms], ["NOT RELIABLE", "close call", word], "")
    labels = [label if prior == TOGETHER else f"{prior}, {label}" for prior, label in tried.index]
    rows = tried.assign(label=labels, note=notes, alarm=alarms).iloc[
        np.argsort(order, kind="stable")
    ]
    first = fitted.assign(label="As fitted", note="", alarm=False)
    columns = ["label", "note", "alarm", "mean", "mcse_mean", "ci_lower", "ci_upper"]
    shown = pd.concat([first[columns], rows[columns][:_PLOTTED_ROWS]], ignore_index=True)
    level = audit.probability if is_decision else None
    legend = f"The grey band is the {audit.ci_prob:.0%} interval as fitted."
    if is_probability := fitted["is_probability"].item():
        legend = "Lines span two Monte Carlo errors each way."
        legend += f" The dashed line is the {level} that is needed." * is_decision
    if (left := len(rows) - _PLOTTED_ROWS) > 0:
        legend += f" The other {left} alternatives do less{' against it' * is_decision}."
    return Markup(forest(shown, is_probability, level) + tag("p", legend, kind="small"))


def _plotted(audit: Any) -> list[str]:
    """The quantities that some prior matters for or, failing that, the one that moves most."""
    rows = audit.table[~audit.table.index.isin(audit.decisions.index, level="quantity")]
    matter = rows[rows["diagnosis"].isin(MATTERS)]
    worst = severity(matter if len(matter) else rows).groupby(level="quantity").max()
    return list(worst.nlargest(_MOST_PLOTS if len(matter) else 1).index)


def _centres(row: pd.Series, is_probability: bool) -> list[Number]:
    centre = centre_of(row)
    values = [row[f"{age}_{centre}"] for age in ("old", "new")]
    if is_probability:
        return [Number(chance(x) if np.isfinite(x) else "") for x in values]
    return [Number(number(x, ".4g") + " (median)" * (centre == "median")) for x in values]


def _quantities(rows: pd.DataFrame, fitted: pd.DataFrame) -> Markup:
    head = ["Quantity", "Diagnosis", "As fitted", "Becomes", "Under", "Shift, sd", "Interval"]
    head += ["Prior sens.", "Likelihood sens."]
    lines = [
        [
            name,
            _verdict(row["diagnosis"], row["close_call"]),
            *_centres(row, fitted.loc[name, "is_probability"]),
            row["alternative"].partition(":")[0],
            number(row["shift"], "+.2f", row["mcse_shift"]),
            number(row["interval_change"], "+z.0%"),
            number(row["prior_sensitivity"], ".3f"),
            number(row["likelihood_sensitivity"], ".3f"),
        ]
        for name, row in rows.iloc[np.lexsort((-severity(rows), ~rows["flips"]))].iterrows()
    ]
    rest = lines[_OPEN_ROWS:]
    more = tag("details", tag("summary", f"{len(rest)} more, which move less"), table(head, rest))
    return Markup(table(head, lines[:_OPEN_ROWS]) + (more if rest else ""))


def _alternatives(audit: Any, prior: str) -> Markup:
    lines = []
    for label, rows in audit.trials.xs(prior, level="prior").groupby(level=0, sort=False):
        first = rows.iloc[0]
        lines.append(
            [
                tag("span", label, tag("code", audit.calls[prior, label])),
                number(rows["shift"].abs().max(), ".2f"),
                first["method"],
                number(first["ess"], ",.0f"),
                "reliable" if first["reliable"] else f"NOT RELIABLE. {first['advice']}",
            ]
        )
    return table(["Alternative", "Largest shift, sd", "Method", "ESS", "Verdict"], lines)


def _priors(audit: Any, findings: Sequence[Finding]) -> Markup:
    verdicts = {x.name: _verdict(x.verdict, x.is_close_call) for x in findings}
    worth = audit.table[["prior_ess", "conflict_p"]].groupby(level="prior").max()
    lines = []
    for name, text in audit.priors.items():
        ess, p = worth.loc[name] if name in worth.index else (np.nan, np.nan)
        lines.append(
            [
                name,
                text,
                number(ess, ",.0f" if ess >= 10 else ".2g"),
                Number("< 0.0001") if p < 1e-4 else number(p, ".2g"),
                verdicts.get(name) or audit.skipped.get(name, "Audited in part."),
            ]
        )
    return table(["Variable", "Prior", "Worth in observations", "Conflict p", "Audit"], lines)


def _method(ci_prob: float) -> Markup:
    return Markup(f"""<p>Each prior was replaced in turn by each of its alternatives, and then
several were changed together. The fit's draws were weighted or moved to the posterior that a refit
would give, and each answer was checked. A figure after ± is a Monte Carlo error. A shift is the
largest change of a posterior mean, in posterior standard deviations (sd). Where a mean may not
exist, the median is used. A probability shifts on the probit scale. "Interval" is the largest
change in the width of the central {ci_prob:.0%} interval. ESS is the effective sample size.</p>
<ul><li>{_verdict(ROBUST)}: no alternative reversed a decision, moved the mean by {SHIFT_LIMIT} sd,
or changed the interval by a factor of {WIDTH_LIMIT}, with one Monte Carlo error to spare.</li>
<li>{_verdict(CONFLICT)}: one did, and the data lie where the prior makes them unlikely. Under a
strong conflict, half that shift is enough.</li>
<li>{_verdict(DOMINATES)}: one did, and it gives most of the information on its variable.</li>
<li>{_verdict(SENSITIVE)}: one did, though neither of those was found.</li>
<li>{_verdict(UNDECIDED)}: an answer was not reliable, or too noisy to tell.</li></ul>
<p>A prior's worth in observations is the expected local information ratio of Neuenschwander, Weber,
Schmidli and O'Hagan. The conflict p is the chance, under the prior, of data as far out as these, by
a normal approximation. The two local sensitivities are those of Kallioinen, Paananen, Bürkner and
Vehtari, "Detecting and diagnosing prior and likelihood sensitivity with power-scaling", who take
0.05 as large.</p>""")


def _what_was_tried(audit: Any) -> Iterator[Markup]:
    diagnosed = list(audit.table.index.unique("prior"))
    for prior in dict.fromkeys([*diagnosed, *audit.trials.index.unique("prior")]):
        title = " ~ ".join(filter(None, [prior, audit.priors.get(prior)]))
        yield tag("h3", "Priors together" if prior == TOGETHER else title)
        yield _alternatives(audit, prior)
        if prior in diagnosed:
            yield _quantities(audit.table.xs(prior, level="prior"), audit.fitted)


def _not_checked(trials: pd.DataFrame) -> Iterator[Markup]:
    texts = trials["unchecked"].unique()
    if notes := sorted({x for text in texts for x in re.split(r"(?<=\.) ", text) if x}):
        yield tag("h2", "Not checked")
        yield tag("p", "For at least one alternative:")
        yield tag("ul", *(tag("li", note) for note in notes))


def page_of(
    audit: Any,
    headline: str,
    decisions: Sequence[Finding],
    findings: Sequence[Finding],
    include: Any,
) -> str:
    parts = [tag("h1", "Prior sensitivity audit")]
    for x in decisions:
        heading = tag("h2", f"The decision on {x.name}: ", _verdict(x.verdict, x.is_close_call))
        parts += [heading, tag("p", x.text, kind="decision"), _plot(audit, x.name)]
    items = (tag("li", tag("b", x.name), ": ", _verdict(x.verdict), ". ", x.text) for x in findings)
    parts += [tag("h2", "Which priors matter"), tag("p", headline), tag("ol", *items)]
    parts += [_priors(audit, findings)]
    if names := _plotted(audit):
        parts.append(tag("h2", "The posterior under the alternatives"))
        parts += [tag("section", tag("h3", name), _plot(audit, name)) for name in names]
    settings = [["random_seed", audit.random_seed], *audit.versions.items()]
    parts += [
        *sections_for(include),
        tag("h2", "All that was tried"),
        *_what_was_tried(audit),
        tag("h2", "Method"),
        _method(audit.ci_prob),
        *_not_checked(audit.trials),
        tag("h2", "Seed and versions"),
        tag("p", ", ".join(f"{name} {value}" for name, value in settings)),
    ]
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8"><meta name="viewport" '
        'content="width=device-width"><title>Prior sensitivity audit</title>'
        f"<style>{_STYLE}</style></head><body>{''.join(parts)}</body></html>\n"
    )
