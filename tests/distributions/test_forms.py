"""Every form of one set of samples gives the same numbers, or an error that names the cause."""

import tempfile
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pymc_reweight as pmr
from pymc_reweight.distributions.layout import Layout
from pymc_reweight.distributions.samples import read_samples
from tests.distributions.forms import LIBRARIES, NAMINGS, SHAPES, clean_samples, wide, write_csv
from tests.helpers import assert_moments, container, group, posterior, weights_of

pytestmark = pytest.mark.filterwarnings("error:.*(samples|draws).*:UserWarning")

LABELS = [
    ["north", "south", "east"],
    ["Zürich", "São Paulo, SP"],
    [2021, 2019, 2020],
    [chr(65 + k) for k in range(11)],
]
tables = st.fixed_dictionaries(
    {
        "seed": st.integers(0, 1000),
        "labels": st.sampled_from(LABELS),
        "chains": st.sampled_from([1, 4]),
        "naming": st.sampled_from(list(NAMINGS)),
        "shape": st.sampled_from(list(SHAPES)),
    }
)
files = st.fixed_dictionaries(
    {
        "separator": st.sampled_from(",;\t| "),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
        "index": st.sampled_from(["none", "unnamed", "named", "R"]),
        "header": st.sampled_from(["plain", "title", "comments", "commented"]),
        "newline": st.sampled_from(["\n", "\r\n"]),
        "quoted": st.booleans(),
        "decimal_comma": st.booleans(),
    }
)


def table_of(seed, labels, chains, naming, shape):
    rng = np.random.default_rng(seed)
    clean = clean_samples(rng, labels, chains)
    return clean, SHAPES[shape](wide(clean, naming), clean, rng)


def model_of(labels):
    with pm.Model(coords={"site": labels}) as model:
        pm.Normal("mu", 0, 2)
        pm.Normal("theta", 0, 5, dims="site")
    return model


def assert_reads_as(target, clean):
    layouts = [Layout.of(clean[name]) for name in ("mu", "theta")]
    for layout, found in zip(layouts, read_samples(target, layouts).parts):
        np.testing.assert_allclose(found, clean[layout.name].values.reshape(found.shape), 1e-12)


@pytest.mark.once
@settings(max_examples=100)
@given(tables, st.sampled_from(list(LIBRARIES)))
def test_tables_of_every_shape_and_library(table, library):
    clean, frame = table_of(**table)
    assert_reads_as(LIBRARIES[library](frame), clean)
    assert_reads_as(pmr.as_fit(LIBRARIES[library](frame), model=model_of(table["labels"])), clean)


@pytest.mark.once
@settings(max_examples=100)
@given(tables, files, st.sampled_from(["draws.csv", "draws.txt.gz"]))
def test_files_however_they_were_saved(table, options, name):
    clean, frame = table_of(**table)
    with tempfile.TemporaryDirectory() as folder:
        path = write_csv(frame, Path(folder) / name, **options)
        assert_reads_as(pmr.as_fit(path, model=model_of(table["labels"])), clean)
        if table["naming"] != "PyMC3":
            assert_reads_as(pmr.as_fit(str(path)), clean)


@pytest.fixture
def clean(rng):
    return clean_samples(rng, LABELS[0], 4, 500)


@pytest.fixture
def fit(rng):
    variables = {"mu": rng.normal(0, 2, 4000), "theta": rng.normal(0, 5, (4000, 3))}
    return posterior({"theta": ["site"]}, {"site": LABELS[0]}, **variables)


def test_every_form_of_one_variable_gives_the_same_answer(clean, fit):
    x, model = clean["mu"], model_of(LABELS[0])
    flat = x.values.ravel()
    forms = [
        x.values,
        x.values.T[..., None],
        flat[:, None],
        list(flat),
        np.sort(flat),
        flat[np.argsort(np.abs(flat))],
        x,
        x.to_series(),
        x.to_dataframe(),
        clean.to_dataframe(),
        az.extract(container(posterior=clean), var_names="mu"),
        container(posterior=clean),
        pd.Series(flat, name="elicited"),
        pl.Series(flat),
        pd.DataFrame(flat),
        pd.DataFrame({"value": flat}),
        pd.DataFrame({" mu": flat.astype(str)}),
        stats.gaussian_kde(flat),
        pmr.as_fit({"mu": x.values}),
    ]
    for call in (
        lambda target: pmr.change_prior(fit, {"mu": target}, model=model, method="kde"),
        lambda target: pmr.match_marginals(fit, {"mu": target}),
    ):
        expected = pmr.summary(call(flat))
        for form in forms:
            pd.testing.assert_frame_equal(pmr.summary(call(form)), expected, rtol=1e-6)


def test_every_form_of_a_vector(clean):
    x, layout = clean["theta"], Layout.of(clean["theta"])
    flat = x.values.reshape(-1, 3)
    turned = x.isel(site=[2, 0, 1])
    forms = [
        x.values,
        x.values.swapaxes(0, 1),
        turned.to_series(),
        turned.rename(site="place").to_series(),
        turned.rename(site="place").transpose(),
        xr.DataArray(flat.T[::-1], {"a": LABELS[0][::-1]}, ["a", "b"]),
        pd.DataFrame(flat, columns=LABELS[0]).iloc[:, ::-1],
        pd.DataFrame(flat, columns=LABELS[0]).stack(),
        pd.DataFrame(flat, columns=LABELS[0]).melt(var_name="site", value_name="theta"),
        pd.DataFrame(flat, columns=["V1", "V2", "V3"]).iloc[:, ::-1],
        pl.DataFrame(flat),
        pl.DataFrame({"theta": flat}),
    ]
    for form in forms:
        np.testing.assert_array_equal(read_samples(form, [layout]).parts[0], flat)


def test_a_matrix_by_stan_s_names_and_by_labels(rng):
    coords = {"row": ["a", "b"], "column": ["x", "y"]}
    x = xr.DataArray(rng.normal(size=(1, 50, 2, 2)), coords, ["chain", "draw", *coords], "m")
    stan = {f"m.{i + 1}.{j + 1}": x.values[0, :, i, j] for j in range(2) for i in range(2)}
    for form in (pd.DataFrame(stan), x.rename(row="p", column="q").transpose().to_series()):
        np.testing.assert_array_equal(read_samples(form, [Layout.of(x)]).parts[0], x.values[0])


def test_arviz_s_own_table(clean):
    idata = container(posterior=clean, log_likelihood=clean[["mu"]] * 2)
    table = idata.to_dataframe() if hasattr(idata, "to_dataframe") else clean.to_dataframe()
    assert_reads_as(table, clean)


def named(*names):
    return pd.DataFrame(np.random.default_rng(0).normal(size=(200, len(names))), columns=names)


@pytest.mark.parametrize(
    ("key", "target", "cause"),
    [
        ("mu", named("sigma"), "no column 'mu'.*If 'sigma' is meant"),
        ("mu", named("mu", "mu"), "more than one column 'mu'"),
        ("mu", named("mu;theta"), "wrong separator"),
        ("mu", named("0.25"), "header=None"),
        ("mu", named(0, 1), r"shape \(200, 2\)"),
        ("mu", named(0, 1, 2).to_numpy(), r"shape \(200, 3\)"),
        ("mu", (named(0, 1) + np.array([0, 5])).to_numpy().T, "rows differ"),
        ("mu", named("mu[0]", "mu[1]"), r"has shape \(\), but its samples have \(2,\)"),
        ("mu", [0.1, 0.2, 0.7], "too few to be samples"),
        ("mu", "draws.csv", "as_fit"),
        ("mu", pd.DataFrame({"mu": ["1,234", "2,345"] * 50}), "decimals or thousands"),
        ("theta", named(*(f"theta[{k}]" for k in range(4))), r"its samples have \(4,\)"),
        ("theta", named("theta[1]", "theta[2]"), r"its samples have \(2,\)"),
        ("theta", named("theta[north]"), "lack the labels.*south"),
        ("theta", named("theta[a]", "theta[b]", "theta[c]"), "lack the labels"),
        ("theta", named("north", "south", "west"), "lack the labels.*east"),
        ("theta", named(0, 1, 2).to_numpy().T, "chains or elements"),
        ("theta", xr.DataArray([1, 2, 3], {"site": LABELS[0]}), "one value for each"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_cause(fit, key, target, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        pmr.change_prior(fit, {key: target}, model=model_of(LABELS[0]))
    with pytest.raises((ValueError, TypeError), match=cause):
        pmr.match_marginals(fit, {key: target})


def test_a_label_too_many_is_named(fit):
    with pytest.warns(UserWarning, match="also hold.*west"):
        read_samples(named(*LABELS[0], "west"), [Layout.of(group(fit, "posterior")["theta"])])


def with_missing(rng):
    x = list(rng.normal(size=99))
    yield from ([*x, missing] for missing in (np.nan, None, pd.NA, "NA", ""))
    yield np.ma.masked_invalid([*x, np.nan])
    yield pl.Series([*x, None])
    for library in LIBRARIES.values():
        yield library(pd.DataFrame({"mu": [*x, np.nan]}))


def test_every_missing_value_gets_the_message_of_nan(rng, fit):
    for form in with_missing(rng):
        with pytest.raises(ValueError, match="'mu' holds 1 NaN"):
            pmr.match_marginals(fit, {"mu": form})
    for missing in (None, pd.NA):
        values = [*rng.normal(size=3999), missing]
        with pytest.raises(ValueError, match="NaN at 1 of 4000"):
            pmr.reweight(fit, pd.Series(values))
        with pytest.raises(ValueError, match="'mu' is NaN or infinite at 1 of"):
            pmr.match_marginals(posterior(mu=np.array(values)), {"mu": stats.norm()})


@pytest.mark.parametrize("method", ["ratio", "bridge"])
def test_a_fit_with_the_right_labels_under_another_name(rng, method):
    with pm.Model(coords={"site": ["a", "b"]}) as model:
        pm.Normal("theta", [0, 10], 1, dims="site")
    fit = posterior(
        {"theta": ["place"]}, {"place": ["b", "a"]}, theta=rng.normal([10, 0], 1, (4000, 2))
    )
    priors = {"theta": pm.Normal.dist([0.3, 10], [0.9, 0.7])}
    new = pmr.change_prior(fit, priors, model=model, method=method, random_seed=0)
    assert list(pmr.summary(new).index) == ["theta[b]", "theta[a]"]
    assert_moments(new, "theta", [10, 0.3], [0.7, 0.9])


def test_a_chosen_kernel_is_part_of_the_prior(rng, fit):
    density = stats.gaussian_kde(x := rng.normal(size=200) / 2, bw_method=2)
    new = pmr.change_prior(fit, {"mu": density}, model=model_of(LABELS[0]), method="kde")
    assert_moments(new, "mu", x.mean(), np.sqrt(x.var() + density.covariance.item()))


@pytest.mark.parametrize("method", ["l2o", "wasserstein", "strata", "kde", "ulsif"])
@pytest.mark.parametrize("library", ["pandas", "polars", "Arrow", "records", "dict"])
def test_array_methods_read_tables_by_name(rng, method, library):
    x, y = rng.normal(0, 1.5, (300, 2)), rng.normal([0.5, -0.5], 1, (300, 2))
    function, convert = getattr(pmr.weights, method), LIBRARIES[library]
    tables = pd.DataFrame(x, columns=["a", "b"]), pd.DataFrame(y[:, ::-1], columns=["b", "a"])
    np.testing.assert_allclose(function(*map(convert, tables)), function(x, y), atol=1e-12)
    with pytest.raises(ValueError, match="'b'"):
        function(tables[0], tables[1].rename(columns={"b": "c"}))


def test_the_caller_s_table_is_neither_changed_nor_shared(clean, fit):
    table = wide(clean, "Stan")
    before, made = table.copy(), pmr.as_fit(table)
    weights_of(pmr.match_marginals(fit, {"mu": table}))
    group(made, "posterior")["mu"].values[:] = 0
    pd.testing.assert_frame_equal(table, before)


def test_a_point_marks_thousands_where_a_comma_marks_decimals(tmp_path):
    (tmp_path / "draws.csv").write_text("k;mu\n2.013;0,5\n1.987;-1.000,25\n")
    found = group(pmr.as_fit(tmp_path / "draws.csv"), "posterior")
    assert found.to_dataarray().values.ravel().tolist() == [2013, 1987, 0.5, -1000.25]
