"""Give a Bambi model another table, and keep what it learnt from the first.

Building the model afresh would move its spline knots, its centres and its automatic priors, so a
result would mix the effect of the data with that of another model.
"""

import copy
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd


def with_table(model: Any, parts: Mapping[str, Any], table: Any) -> Any:
    """A copy that is yet to be built. `parts` are the parameters that have a formula."""
    if not isinstance(table, pd.DataFrame):
        raise TypeError(f"A Bambi model's data must be a DataFrame, not {type(table).__name__}.")
    used = {name for part in parts.values() for name in part.design.model.var_names}
    table = _checked(table, model, [name for name in model.data if name in used])
    shared = [model.data, model.backend, model.formula, model.potentials]
    shared += [getattr(model, "scaler", None), *_shared_by(parts)]
    memo = {id(item): item for item in shared}
    new = copy.deepcopy(model, memo)
    new.data = table
    for part in parts.values():
        _evaluate_again(memo[id(part)], part, table)
    return new


def _checked(table: pd.DataFrame, model: Any, columns: list[str]) -> pd.DataFrame:
    if missing := [name for name in columns if name not in table]:
        raise ValueError(f"The table lacks the model's columns {missing}.")
    if (gaps := table[columns].isna()).any(axis=None) and not model.dropna:
        raise ValueError(f"The table has missing values in {list(gaps.columns[gaps.any()])}.")
    table = table[~gaps.any(axis=1)].copy()
    if table.empty:
        raise ValueError("The table has no complete rows.")
    for name in columns:
        if isinstance(kind := model.data[name].dtype, pd.CategoricalDtype):
            seen = list(pd.unique(np.asarray(table[name])))
            levels = [*kind.categories, *sorted(set(seen) - set(kind.categories))]
            table[name] = pd.Categorical(np.asarray(table[name]), levels, kind.ordered)
    return table


def _components(term: Any) -> list[Any]:
    """Those of one of formulae's terms."""
    if hasattr(term, "factor"):
        return _components(term.expr) + _components(term.factor)
    return list(getattr(term, "components", ()))


def _shared_by(parts: Mapping[str, Any]) -> Iterator[Any]:
    """What a deep copy must leave alone, such as the modules that a formula's calls refer to."""
    for part in parts.values():
        design = part.design
        terms = [*design.model.terms, *([design.model.response.term] if design.response else [])]
        yield from (design.env, design.data)
        yield from (getattr(x, "env", None) for term in terms for x in _components(term))
        yield from (getattr(term, "hsgp", None) for term in part.terms.values())


def _evaluate_again(part: Any, old: Any, table: pd.DataFrame) -> None:
    """formulae's terms keep their stateful transforms, and take their levels from the table."""
    design = part.design
    type(design).__init__(design, design.model, table, design.env)
    if design.common and "Intercept" in design.common.terms.keys() - old.terms.keys():
        from bambi.utils import remove_common_intercept

        remove_common_intercept(design)
    if design.response and design.response.levels != old.design.response.levels:
        raise ValueError(
            f"The response has the levels {design.response.levels}, and had "
            f"{old.design.response.levels}."
        )
    for name, term in part.terms.items():
        before = old.terms[name]
        # An HSGP term reads its data when it is built, so that its basis covers the new range.
        if name in part.offset_terms:
            type(term).__init__(term, term.term, term.prefix)
        elif name not in part.hsgp_terms:
            type(term).__init__(term, term.term, term.prior, term.prefix)
            vars(term).update({k: x for k, x in vars(before).items() if k.endswith("alias")})
            _require_same_reference(term, before)


def _require_same_reference(term: Any, before: Any) -> None:
    """A level that has no column of its own is the one that the others are compared with."""
    own, theirs = (getattr(x.term, "expr", x.term) for x in (term, before))
    for new, old in zip(_components(own), _components(theirs)):
        if new.kind == "categoric" and not new.spans_intercept and new.levels[0] != old.levels[0]:
            raise ValueError(
                f"The reference level of {new.name!r} would change from {old.levels[0]!r} to "
                f"{new.levels[0]!r}, and with it the meaning of its coefficients. Fit with that "
                "column as an ordered Categorical."
            )


def by_column(values: Any, before: Any, term: Any, others: Any) -> Any:
    """`values` for the columns of the common term `before`, and `others` for those `term` adds."""
    places = pd.Index(before.term.labels).get_indexer(term.term.labels)
    return np.where(places < 0, others, np.broadcast_to(values, len(before.term.labels))[places])
