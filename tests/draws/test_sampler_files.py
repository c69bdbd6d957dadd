"""The files that samplers write are read rightly, or refused by name."""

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
