"""A table that was shuffled or sorted, and still has its index, is worth what it was before."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.signal import lfilter

import pymc_reweight as pmr
from tests.helpers import posterior, reloaded

# The chains are short and slow, so they are rightly called too few.
pytestmark = [
    pytest.mark.once,
    pytest.mark.filterwarnings("ignore::pymc_reweight.UnreliableWeightsWarning"),
]


def chain(rng, count=2000, rho=0.9):
    x = lfilter([(1 - rho**2) ** 0.5], [1, -rho], rng.normal(size=(count + 200, 2)), axis=0)
    return pd.DataFrame(x[200:], columns=["a", "b"])


def shuffled(table):
    return table.sample(frac=1, random_state=0)


def saved(table, folder, **options):
    table.to_csv(folder / "draws.csv", **options)
    return folder / "draws.csv"


# From two chains, and what is done to a table, what is passed to as_fit.
FORMS = {
    "one chain": lambda a, b, mixed, _: mixed(a),
    "thinned": lambda a, b, mixed, _: mixed(a[::2]),
    "filtered": lambda a, b, mixed, _: mixed(a[a["b"] > -1]),
    "named index": lambda a, b, mixed, _: mixed(a.rename_axis("step")),
    "index as a column": lambda a, b, mixed, _: mixed(a).reset_index(),
    "file": lambda a, b, mixed, folder: saved(mixed(a), folder),
    "id in a file": lambda a, b, mixed, folder: saved(mixed(a), folder, index_label="id"),
    "any name": lambda a, b, mixed, folder: saved(mixed(a[::2]), folder, index_label="sim"),
    "digits": lambda a, b, mixed, _: mixed(a.rename(index=str)),
    "numbered names": lambda a, b, mixed, _: mixed(a.rename(index="draw_{}".format)),
    "keys in a file": lambda a, b, mixed, f: saved(mixed(pd.concat([a, b], keys=[0, 1])), f),
    "Series": lambda a, b, mixed, _: mixed(a)["a"],
    "dict": lambda a, b, mixed, _: dict(mixed(a).items()),
    "dict of tables": lambda a, b, mixed, _: {"a": mixed(a)["a"], "v": mixed(a)},
    "list": lambda a, b, mixed, _: [mixed(a), mixed(b)],
    "uneven list": lambda a, b, mixed, _: [mixed(a), mixed(b[:1500])],
    "each, then joined": lambda a, b, mixed, _: pd.concat([mixed(a), mixed(b)]),
    "chain column": lambda a, b, mixed, _: mixed(pd.concat([a.assign(chain=0), b.assign(chain=1)])),
    "keys": lambda a, b, mixed, _: mixed(pd.concat([a, b], keys=[0, 1])),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("mixed", [shuffled, lambda table: table.sort_values("a")])
def test_errors_are_those_of_the_table_in_order(rng, tmp_path, form, mixed):
    chains = chain(rng), chain(rng)
    clean, fit = (pmr.as_fit(FORMS[form](*chains, f, tmp_path)) for f in (lambda x: x, mixed))
    for change in (lambda x: x, lambda x: pmr.reweight(x, lambda draws: draws["a"] / 4)):
        wanted, found = (
            pmr.summary(change(x)).loc["a", ["mean", "mcse_mean"]] for x in (clean, fit)
        )
        np.testing.assert_allclose(found.astype(float), wanted.astype(float), 1e-6)
    assert found["mcse_mean"] > 2 / np.sqrt(fit["posterior"]["a"].size)


@pytest.mark.parametrize(
    "mixed", [shuffled, lambda x: x.sort_values("a"), lambda x: x.sort_values("a").reset_index()]
)
def test_chains_that_were_joined_and_then_shuffled_have_their_true_error(rng, mixed):
    errors = []
    for _ in range(10):
        table = mixed(pd.concat([chain(rng) for _ in range(4)]))
        errors.append(pmr.summary(pmr.as_fit(table))["mcse_mean"].mean())
    assert np.mean(errors) == pytest.approx(np.sqrt(1.9 / 0.1 / 8000), rel=0.15)


def test_counts_that_differ_by_chance_are_no_row_numbers(rng):
    table = chain(rng, 500)
    table.insert(0, "size", rng.choice(10**6, 500, replace=False))
    found, wanted = (pmr.summary(pmr.as_fit(x)) for x in (table, table[["a", "b"]]))
    assert found.loc["a", "mcse_mean"] == pytest.approx(wanted.loc["a", "mcse_mean"])


def test_weights_line_up_and_a_result_keeps_the_given_order(rng, tmp_path):
    clean = chain(rng)
    table, logs = shuffled(clean), clean["a"] / 4
    own = logs[table.index]
    wanted = pmr.summary(pmr.reweight(pmr.as_fit(clean), logs))
    fit, path = reloaded(pmr.as_fit(table), tmp_path), saved(table, tmp_path)
    results = [pmr.reweight(pmr.as_fit(path), own), pmr.reweight(pmr.reweight(fit, own), 0 * own)]
    for given in (own, own.to_numpy(), logs, logs.sort_values()):
        results.append(pmr.reweight(fit, given))
        results.append(pmr.as_fit(table, log_weights=given))
    results.append(pmr.as_fit(path, log_weights=own))
    results.append(pmr.as_fit(table.assign(log_weight=logs)))
    for result in results:
        np.testing.assert_allclose(result["weighted_draws"]["a"][0], table["a"])
        np.testing.assert_allclose(pmr.summary(result)["mean"], wanted["mean"], atol=2e-3)
        np.testing.assert_allclose(pmr.summary(result)["mcse_mean"], wanted["mcse_mean"], 0.02)


def test_weights_line_up_with_a_list_and_are_refused_where_they_cannot(rng):
    tables = [shuffled(chain(rng)), shuffled(chain(rng))]
    fit, column = pmr.as_fit(tables), pd.concat(tables)["a"]
    for given in (column, column.to_numpy(), column.reset_index(drop=True)):
        result = pmr.reweight(fit, given / 4)
        logs = result["weights"]["log_ratio"].values.ravel()
        np.testing.assert_allclose(logs - logs[0], (column - column.iloc[0]) / 4, atol=1e-9)
        np.testing.assert_array_equal(result["weighted_draws"]["a"].values.ravel(), column)
    with pytest.raises(ValueError, match="which row is which"):
        pmr.reweight(fit, column.sort_index())


def test_a_change_of_prior_has_the_error_of_the_table_in_order(rng):
    table = chain(rng, 4000)
    with pm.Model():
        pm.Normal("a"), pm.Normal("b")
        wanted, found = (
            pmr.summary(
                pmr.change_prior(pmr.as_fit(x), {"a": pm.Normal.dist(0.2, 0.9)}, random_seed=0)
            )
            for x in (table, shuffled(table))
        )
    pd.testing.assert_frame_equal(found, wanted)


def test_an_array_method_takes_its_target_in_order(rng):
    x, target = rng.normal(0, 1.5, 500), chain(rng, 1000)["a"]
    wanted, found = (
        pmr.weights.ulsif(x, each, random_seed=0) for each in (target, shuffled(target))
    )
    np.testing.assert_allclose(found.values, wanted.values)


def test_a_target_is_worth_what_it_was_in_order(rng):
    table, fit = chain(rng, 4000), posterior(a=rng.normal(0, 1.5, 4000))
    mixed = shuffled(table)

    def error(target):
        return pmr.summary(pmr.match_marginals(fit, {"a": target})).loc["a", "mcse_mean"]

    wanted = error(table)
    assert wanted > 2 * error(mixed.reset_index(drop=True))
    for target in (mixed, mixed["a"], dict(mixed.items()), pmr.as_fit(mixed)):
        assert error(target) == pytest.approx(wanted)
