"""The files that samplers write are read rightly, or refused by name."""

import json
import pickle
import re

import dynesty
import h5py
import numpy as np
import pandas as pd
import pytest

import pymc_reweight as pmr

pytestmark = pytest.mark.once


def stan_file(path, method, columns):
    header = f"# model = m\n# method = {method}\n"
    path.write_text(header + pd.DataFrame(columns).to_csv(index=False))
    return path


def test_stans_own_columns_are_statistics_and_its_method_is_kept(tmp_path, rng):
    x = rng.normal(size=50)
    columns = {"lp_approx__": -x, "lp__": x, "path__": 1, "new__": 2.0, "x": x}
    paths = [stan_file(tmp_path / f"{k}.csv", "pathfinder", columns) for k in range(2)]
    for given in (paths[0], paths):
        fit = pmr.as_fit(given)
        assert list(fit["posterior"].data_vars) == ["x"]
        assert set(fit["sample_stats"].data_vars) == {"lp_approx", "lp", "path", "new"}
        assert fit["sample_stats"].attrs["inference_library"] == "stan"
        assert fit["posterior"].attrs["inference_method"] == "pathfinder"
    with pytest.raises(ValueError, match="different methods"):
        pmr.as_fit([paths[0], stan_file(paths[1], "laplace", columns)])


def test_a_transformed_variable_of_pymc_is_not_taken_for_stans(rng):
    x = rng.normal(size=50)
    fit = pmr.as_fit({"s": np.exp(x), "s_log__": x, "lp": -x, "diverging": x > 2})
    assert list(fit["posterior"].data_vars) == ["s", "s_log__"]
    assert "inference_library" not in fit["sample_stats"].attrs


def stan_run(x, warm_up=(), *, marked=True, finished=True, **settings):
    """The text that CmdStan writes for one chain."""
    settings = {
        "method": "sample (Default)",
        "num_samples": len(x),
        "num_warmup": len(warm_up) or 1000,
        "save_warmup": str(bool(warm_up)).lower(),
        "thin": 1,
        **settings,
    }
    lines = ["# stan_version_major = 2", *(f"#   {k} = {v}" for k, v in settings.items())]
    lines += ["lp__,accept_stat__,x", *(f"-99,0,{value}" for value in warm_up)]
    lines += ["# Adaptation terminated", "# Step size = 0.9", "# 1"] * marked
    lines += [f"{-value * value / 2:.6g},0.9,{value}" for value in x]
    return "\n".join(lines + ["# ", "#  Elapsed Time: 0.1 seconds (Warm-up)"] * finished) + "\n"


@pytest.fixture
def read(tmp_path):
    def read(text, name="draws.csv"):
        (tmp_path / name).write_text(text)
        return pmr.as_fit(tmp_path / name)["posterior"]

    return read


@pytest.fixture
def x(rng):
    return rng.normal([[0], [0], [5]], size=(3, 40)).round(5)


@pytest.mark.parametrize("warm_up", [[], [50] * 7])
@pytest.mark.parametrize("left_out", ["nothing", "lp__", "lp__|#(?! Adapt)", "#(?! Adapt)"])
def test_joined_files_of_cmdstan_are_chains(read, x, warm_up, left_out):
    first, *rest = (stan_run(chain, warm_up, finished=left_out == "nothing") for chain in x)
    rest = [line for line in "".join(rest).splitlines(True) if not re.match(left_out, line)]
    np.testing.assert_array_equal(read(first + "".join(rest))["x"], x)


@pytest.mark.filterwarnings("error:A run of CmdStan")
@pytest.mark.parametrize("finished", [True, False])
@pytest.mark.parametrize("left_out", ["#", "#|lp__", "#|lp__|-99"])
def test_chains_that_were_joined_without_comments_are_counted_off(read, x, finished, left_out):
    first, *rest = (stan_run(chain, [50] * 7, finished=finished) for chain in x)
    rest = [line for line in "".join(rest).splitlines(True) if not re.match(left_out, line)]
    np.testing.assert_array_equal(read(first + "".join(rest))["x"], x)


@pytest.mark.parametrize(
    ("rows", "settings"),
    [
        (4, {"num_warmup": 10, "num_samples": 120, "thin": 3}),
        (4, {"num_warmup": 10, "num_samples": 120, "thin": 3, "marked": False}),
        (0, {"save_warmup": 1, "algorithm": "fixed_param", "marked": False}),
        # A program without parameters is run as fixed_param, and its header does not say so.
        (0, {"save_warmup": 1, "num_warmup": 10, "marked": False}),
    ],
)
def test_only_cmdstans_warm_up_is_left_out(read, x, rows, settings):
    np.testing.assert_array_equal(read(stan_run(x[0], [50] * rows, **settings))["x"], x[:1])


@pytest.mark.parametrize("lost", [3, 9, 14])
def test_a_run_that_was_stopped_within_a_row_loses_that_row(read, x, lost):
    stopped = stan_run(x[0], finished=False, num_samples=1000)[:-lost]
    for text, wanted in [(stopped, x[0, :-1]), (stopped + stan_run(x[1]), [*x[0, :-1], *x[1]])]:
        with pytest.warns(UserWarning, match="stopped after 39 of 1000"):
            np.testing.assert_array_equal(read(text)["x"][0], wanted)


def test_output_of_cmdstan_without_draws_is_refused(read, x):
    for text, cause in [
        (stan_run([], x[0].tolist(), marked=False, finished=False, num_warmup=99), "its warm-up"),
        (stan_run(x[0]) + stan_run([], marked=False, finished=False), "its warm-up"),
        ("# method = optimize\nlp__,x\n-3,1\n-2,0.5\n", "'optimize'.*cmdstanpy.from_csv"),
        ("# method = sample\nlp__,x,p_x,g_x\n-3,1,2,3\n-2,0.5,1,2\n", "diagnostic file"),
    ]:
        with pytest.raises(ValueError, match=cause):
            read(text)


@pytest.mark.parametrize("comments", ["", "# method = variational\n"])
def test_the_mean_of_advi_is_no_draw_and_a_negative_nan_is_a_number(read, x, comments):
    rows = "".join(f"0,-1.5,-0.5,{value},{'-nan' if value < 0 else 1}\n" for value in x[0])
    found = read(f"{comments}lp__,log_p__,log_g__,x,y\n0,0,0,7,7\n{rows}")
    np.testing.assert_array_equal(found["x"], x[:1])
    np.testing.assert_array_equal(found["y"], np.where(x[:1] < 0, np.nan, 1))


def test_stans_names_in_a_long_table_are_no_header(read, x):
    table = pd.DataFrame({"lp__": x[1], "x": x[0]}).melt()
    np.testing.assert_array_equal(read(table.to_csv(index=False))["x"], x[:1])


@pytest.mark.parametrize("header", ["", "# weight minuslogpost x y", "weight logl x y"])
@pytest.mark.parametrize("count", [1, 3])
def test_the_weights_of_getdist_cobaya_and_ultranest_are_used(tmp_path, rng, header, count):
    (tmp_path / "run.paramnames").write_text("x\t\\alpha_s\ny*\ty^2\n")
    paths, x = [], [rng.normal(size=500 + k) for k in range(count)]
    weights = [1 + rng.poisson(3 * np.exp(chain / 2)) for chain in x]
    for chain, w in zip(x, weights):
        paths.append(tmp_path / f"run_{len(paths) + 1}.txt")
        rows = np.column_stack([w, chain**2 / 2, chain, chain**2])
        np.savetxt(paths[-1], rows, "%16.8E", header=header, comments="")
    found = pmr.summary(pmr.as_fit(paths if count > 1 else paths[0]))["mean"]
    x, weights = np.concatenate(x), np.concatenate(weights)
    np.testing.assert_allclose(found[["x", "y"]], np.average([x, x**2], 1, weights), 1e-6)


def test_coda_files_are_read_by_their_index(tmp_path, x):
    (tmp_path / "CODAindex.txt").write_text("b[1] 1 20\nb[2] 21 40\n")
    paths = [tmp_path / f"CODAchain{k + 1}.txt" for k in range(3)]
    for path, chain in zip(paths, x):
        np.savetxt(path, np.column_stack([np.tile(np.arange(1001, 1041, 2), 2), chain]), "%d  %.5f")
    found = pmr.as_fit(paths)["posterior"]["b"]
    np.testing.assert_array_equal(found, x.reshape(3, 2, 20).swapaxes(1, 2))
    (tmp_path / "CODAindex.txt").write_text("a 1 30\nb 31 40\n")
    for given in (paths, tmp_path / "CODAindex.txt"):
        with pytest.raises(ValueError, match="CODA.*read.coda"):
            pmr.as_fit(given)


@pytest.mark.parametrize("indent", [None, 2])
def test_json_of_arviz_bilby_and_nessai(read, x, indent):
    flat = x.ravel().tolist()
    for content in [
        {"posterior": {"__dataframe__": True, "content": {"x": flat}}},
        {"posterior_samples": {"x": flat, "logL": flat, "logW": flat, "it": [1] * len(flat)}},
    ]:
        found = read(json.dumps(content, indent=indent), "result.json")
        assert {name: v.values.ravel().tolist() for name, v in found.items()} == {"x": flat}
    content = {
        "posterior": {"x": np.dstack([x, -x]).tolist()},
        "posterior_attrs": {"inference_library": "numpyro"},
        "observed_data": {"y": [1, 2]},
        "coords": {"site": ["a", "b"]},
        "dims": {"x": ["site"], "y": ["site"]},
    }
    found = read(json.dumps(content, indent=indent), "fit.json")
    np.testing.assert_array_equal(found["x"].sel(site="b"), -x)
    assert found.attrs["inference_library"] == "numpyro"


@pytest.mark.parametrize(
    ("name", "header", "cause"),
    [
        ("1-post_equal_weights.dat", "", "MultiNest.*pymultinest.Analyzer"),
        ("run_dead-birth.txt", "", "PolyChord.*anesthetic.read_chains"),
        ("1-.txt", "", "MultiNest.*paramnames"),
        ("wide_1.txt", "", "GetDist.*loadMCSamples"),
        ("weighted_post_untransformed.txt", "weight logl x", "UltraNest.*weighted_post.txt"),
        ("run.txt", "logvol logwt insert_order", "UltraNest"),
        ("hot.1.txt", "# minuslogpost minuslogprior chi2", "Cobaya.*temperature"),
        ("plain.txt", "", "no names"),
        ("numbered.txt", "0 1 2", "no names"),
    ],
)
def test_other_text_files_are_refused_alone_and_in_a_list(tmp_path, x, name, header, cause):
    (tmp_path / "1-stats.dat").touch()
    (tmp_path / "wide.paramnames").write_text("a\nb\n")
    np.savetxt(tmp_path / name, x.T, header=header, comments="")
    for given in (tmp_path / name, [tmp_path / name] * 2):
        with pytest.raises(ValueError, match=cause):
            pmr.as_fit(given)


def test_other_files_are_refused_with_what_reads_them(tmp_path, x):
    for entry in ("search_parameter_keys", "posterior_samples", "mcmc/chain"):
        with h5py.File(tmp_path / f"{entry[:4]}.h5", "w") as file:
            file[entry] = x
    np.save(tmp_path / "bare.npy", x.T)
    (tmp_path / "dynesty.save").write_bytes(pickle.dumps({"sampler": dynesty.NestedSampler}))
    (tmp_path / "results.json").write_text('{"paramnames": ["x"], "logz": 1, "posterior": {}}')
    (tmp_path / "records.txt").write_text(pd.DataFrame(x.T).to_json(orient="records", indent=1))
    (tmp_path / "notes.yaml").write_text("sampler:\n  mcmc:\noutput: chains/run\n")
    for name, cause in [
        ("sear.h5", "bilby.read_in_result"),
        ("post.h5", "nessai"),
        ("mcmc.h5", "emcee.backends"),
        ("bare.npy", "no names"),
        ("dynesty.save", "pickle.*dynesty.NestedSampler.restore"),
        ("results.json", "UltraNest"),
        ("records.txt", "pd.read_json"),
        ("notes.yaml", "no rows of numbers"),
    ]:
        for given in (tmp_path / name, [tmp_path / name] * 2):
            with pytest.raises(ValueError, match=cause):
                pmr.as_fit(given)
