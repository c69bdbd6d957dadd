"""One clean set of samples, as the tables, arrays and files that people have."""

import csv
import gzip

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import xarray as xr


def wide(clean, naming):
    """`clean` has a scalar `mu` and a vector `theta` along `site`."""
    columns = {"mu": clean["mu"].values.ravel()}
    for k, label in enumerate(clean["site"].values):
        columns[NAMINGS[naming](k, label)] = clean["theta"].values[..., k].ravel()
    return pd.DataFrame(columns)


NAMINGS = {
    "labels": lambda k, label: f"theta[{label}]",
    "from 0": lambda k, label: f"theta[{k}]",
    "from 1": lambda k, label: f"theta[{k + 1}]",
    "Stan": lambda k, label: f"theta.{k + 1}",
    "R": lambda k, label: f"theta.{k + 1}.",
    "PyMC3": lambda k, label: f"theta__{k}",
    "ArviZ": lambda k, label: str(("posterior", f"theta[{k}]", str(label))),
}


def with_counters(frame, clean, names):
    chain, draw = np.divmod(np.arange(len(frame)), clean.sizes["draw"])
    return frame.assign(**{names[0]: chain + 1, names[1]: draw + 1})


def melted(frame, clean):
    counted = with_counters(frame, clean, ("chain", "draw"))
    return counted.melt(["chain", "draw"], var_name="parameter")


def shuffled(frame, rng):
    return frame.iloc[rng.permutation(len(frame))].reset_index(drop=True)


SHAPES = {
    "wide": lambda frame, clean, rng: frame,
    "columns shuffled": lambda frame, clean, rng: frame[rng.permutation(frame.columns)],
    "with counters": lambda frame, clean, rng: with_counters(frame, clean, ("chain", "draw")),
    "R counters": lambda frame, clean, rng: shuffled(
        with_counters(frame, clean, (".chain", ".iteration")), rng
    ),
    "other columns": lambda frame, clean, rng: frame.assign(nu=rng.normal(size=len(frame))),
    "melted": lambda frame, clean, rng: shuffled(melted(frame, clean), rng),
    "melted without counters": lambda frame, clean, rng: frame.melt(),
    "long": lambda frame, clean, rng: clean.to_dataframe().reset_index(),
    "long shuffled": lambda frame, clean, rng: shuffled(clean.to_dataframe().reset_index(), rng),
    "long under another name": lambda frame, clean, rng: (
        clean.isel(site=slice(None, None, -1)).rename(site="place").to_dataframe().reset_index()
    ),
}
LIBRARIES = {
    "pandas": lambda frame: frame,
    "nullable": lambda frame: frame.convert_dtypes(),
    "Arrow-backed": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda frame: frame.astype(object),
    "polars": pl.from_pandas,
    "lazy polars": lambda frame: pl.from_pandas(frame).lazy(),
    "Arrow": pa.table,
    "Dask": lambda frame: dd.from_pandas(frame, 3),
    "records": lambda frame: frame.to_records(),
    "dict": lambda frame: {name: column.to_numpy() for name, column in frame.items()},
}


def write_csv(frame, path, separator, encoding, index, header, newline, quoted, decimal_comma):
    text = frame.to_csv(
        sep=separator,
        index=index != "none",
        index_label={"named": "index", "R": False}.get(index),
        decimal="," if decimal_comma and separator in ";\t" else ".",
        quoting=csv.QUOTE_NONNUMERIC if quoted or separator == " " else csv.QUOTE_MINIMAL,
        lineterminator=newline,
    )
    above = {"title": "Résumé of the samples\n\n", "comments": "# seed = 1\n# by: me, today\n"}
    text = above.get(header, "") + ("# " * (header == "commented" and index != "R")) + text
    raw = text.encode(encoding)
    path.write_bytes(gzip.compress(raw) if path.suffix == ".gz" else raw)
    return path


def clean_samples(rng, labels, chains, draws=60):
    theta = rng.normal(np.arange(len(labels)), 1, (chains, draws, len(labels)))
    variables = {
        "mu": (("chain", "draw"), rng.normal(size=(chains, draws))),
        "theta": (("chain", "draw", "site"), theta),
    }
    return xr.Dataset(variables, {"chain": range(chains), "draw": range(draws), "site": labels})
