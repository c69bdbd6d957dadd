"""What a path, or a list of paths or tables, holds. Nothing is unpickled or fetched."""

import gzip
import os
import re
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..distributions.tables import in_pandas, tidied
from .file_lines import WORKBOOKS, decoded
from .json_files import BILBY, from_json
from .sampler_files import WEIGHTS_ATTR, unread
from .stan_files import METHOD_ATTR
from .table_files import tables_in_text, tables_in_workbook

_TABLE_READERS = {
    ".parquet": pd.read_parquet,
    ".feather": pd.read_feather,
    ".arrow": pd.read_feather,
}
_JSON = re.compile(r'\s*(\{\s*["}]|\[\s*[\[{]|\[[^\]]*\]\s*$)')
# HDF5 files that are no netCDF, by an entry that they have: who writes them, and what reads them.
_OTHER_HDF5 = {
    "search_parameter_keys": BILBY,
    "posterior_samples": ("nessai", "h5py.File(path)['posterior_samples'][()]"),
    "mcmc/chain": ("emcee", "emcee.backends.HDFBackend(path).get_chain()"),
    "points": ("UltraNest", "anesthetic.read_chains(log_dir)"),
}
_PICKLED_BY = {
    "bilby": BILBY[1],
    "dynesty": "dynesty.NestedSampler.restore(path).results",
    "nessai": "nessai's FlowSampler(model, output=folder, resume=True)",
}


def is_path(thing: Any) -> bool:
    return isinstance(thing, str | os.PathLike)


def opened(draws: Any) -> Any:
    """What a path, or a list with a path or a table for each chain, holds. Else `draws` itself."""
    if is_path(draws):
        parts = _contents(draws)
        return parts[0] if len(parts) == 1 else _as_chains(parts)
    if not isinstance(draws, list | tuple) or not draws:
        return in_pandas(draws)
    given = [in_pandas(each) for each in draws]
    if not all(is_path(each) or isinstance(each, pd.DataFrame) for each in given):
        return draws
    return _as_chains([part for x in given for part in (_contents(x) if is_path(x) else [x])])


def _as_chains(tables: list[Any]) -> pd.DataFrame:
    if not all(isinstance(table, pd.DataFrame) for table in tables):
        raise ValueError(
            "A list must hold tables, one for each chain. Pass other files one by one."
        )
    if len(methods := {table.attrs.get(METHOD_ATTR) for table in tables} - {None}) > 1:
        raise ValueError(f"The files come from different methods of Stan: {sorted(methods)}.")
    attrs = {k: t.attrs[k] for t in tables for k in (METHOD_ATTR, WEIGHTS_ATTR) if k in t.attrs}
    tables = [tidied(table) for table in tables]
    if odd := {name for table in tables for name in set(table) ^ set(tables[0])}:
        raise ValueError(f"Only some of the chains have the columns {sorted(odd)[:5]}.")
    if any("chain" in table and table["chain"].nunique() != 1 for table in tables):
        raise ValueError("A list must hold one table for each chain, but these have several each.")
    whole = pd.concat(
        [table.assign(chain=k) for k, table in enumerate(tables)],
        ignore_index=all(table.index.is_monotonic_increasing for table in tables),
    )
    whole.attrs = attrs
    return whole


def _contents(given: Any) -> list[Any]:
    """One table, dict or container, or a table for each chain."""
    path = Path(given).expanduser()
    if not path.is_file():
        hint = " It is a folder: pass a list of the files in it." * path.is_dir()
        raise FileNotFoundError(f"There is no file {str(path)!r}.{hint}")
    try:
        return _read(path)
    except ValueError as error:
        raise ValueError(f"Cannot read draws from {path.name!r}. {error}") from None


def _read(path: Path) -> list[Any]:
    suffix = path.suffix.lower()
    if suffix in WORKBOOKS:
        return tables_in_workbook(path)
    if suffix in _TABLE_READERS:
        return [_TABLE_READERS[suffix](path)]
    if suffix == ".npy":
        return [pd.DataFrame(in_pandas(np.load(path, allow_pickle=False)))]
    if suffix == ".npz":
        with np.load(path, allow_pickle=False) as arrays:
            return [dict(arrays)]
    with path.open("rb") as file:
        start = file.read(4)
    if start in (b"\x89HDF", b"CDF\x01", b"CDF\x02"):
        return [_from_netcdf(path, start == b"\x89HDF")]
    raw = path.read_bytes()
    raw = gzip.decompress(raw) if start.startswith(b"\x1f\x8b") else raw
    if raw.startswith(b"\x80") or suffix in (".pkl", ".pickle"):
        readers = (line for name, line in _PICKLED_BY.items() if name.encode() in raw)
        raise ValueError(
            "It is a pickle, and loading one can run any code. If you trust it, load it with "
            f"{next(readers, 'pickle.load')} and pass the draws."
        )
    text = decoded(raw)
    return [from_json(text)] if _JSON.match(text) else tables_in_text(text, path)


def _from_netcdf(path: Path, is_hdf5: bool) -> Any:
    if is_hdf5 and find_spec("h5py"):
        import h5py

        with h5py.File(path) as file:
            for entry, (writer, reader) in _OTHER_HDF5.items():
                if entry in file and "_NCProperties" not in file.attrs:
                    raise unread(writer, reader)
    with xr.open_datatree(path) as tree:
        return tree.load() if tree.children else tree.to_dataset().load()
