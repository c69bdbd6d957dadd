"""The text files of GetDist, Cobaya, CODA and the nested samplers."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from .file_lines import decoded

# The column that the format of a table's file says holds its weights.
WEIGHTS_ATTR = "weights_column"
NOT_ULTRANESTS_DRAWS = "It is a file of UltraNest, whose draws are in chains/weighted_post.txt."
_ULTRANEST_REPORTS = ("weighted_post_untransformed.txt", "post_summary.csv")
_ANESTHETIC = "anesthetic.read_chains(root)"
_PYMULTINEST = "pymultinest.Analyzer(n_params, root).get_equal_weighted_posterior()"
# Files without a header, by the ends of their names: who writes them, and what reads them.
_UNREAD = {
    r"post_equal_weights\.dat|post_separate\.dat": ("MultiNest", _PYMULTINEST),
    r"ev\.dat|live\.points": ("MultiNest", _ANESTHETIC),
    r"(dead|phys_live)(-birth)?\.txt": ("PolyChord or MultiNest", _ANESTHETIC),
    r"[iI]ndex\.txt|\.ind": ("CODA", "R's coda::read.coda(chain, index)"),
}
# What follows the column of weights in the files of Cobaya, UltraNest and CosmoMC.
_SECOND_COLUMNS = ("minuslogpost", "logl", "like")


def unread(writer: str, reader: str) -> ValueError:
    return ValueError(
        f"It is a file of {writer} that as_fit does not read. Read it with {reader}, and pass the "
        "named draws with any weights."
    )


def as_written_by_sampler(table: pd.DataFrame, path: Path) -> pd.DataFrame:
    """The table, with the names and weights that its sampler's format gives it."""
    names = list(table.columns)
    if not isinstance(names[0], str):
        return _named_by_other_file(table, path)
    if path.name in _ULTRANEST_REPORTS or {"logvol", "insert_order"} <= set(names):
        raise ValueError(NOT_ULTRANESTS_DRAWS)
    if path.suffix in (".covmat", ".progress"):
        raise ValueError("It is a report of Cobaya. The draws are in <root>.1.txt and so on.")
    if {"minuslogpost", "minuslogprior", "chi2"} <= set(names):
        untempered = table["minuslogprior"] + table["chi2"] / 2
        if not np.allclose(table["minuslogpost"], untempered, rtol=1e-4, atol=1e-3):
            raise unread("Cobaya, at a temperature above 1,", "cobaya.load_samples(root)")
    if len(names) > 2 and names[0] == "weight" and names[1] in _SECOND_COLUMNS:
        table.attrs[WEIGHTS_ATTR] = "weight"
    return table


def _named_by_other_file(table: pd.DataFrame, path: Path) -> pd.DataFrame:
    name = path.name.removesuffix(".gz")
    for ending, (writer, reader) in _UNREAD.items():
        if re.search(f"(?:{ending})$", name):
            raise unread(writer, reader)
    roots = [name.removesuffix(".txt"), re.sub(r"([_.]\d+|_equal_weights)\.txt$", "", name)]
    if names := _first_file(path, [f"{root}.paramnames" for root in roots]):
        return _getdist_chain(table, names)
    stem = re.sub(r"(chain)?\d*\.(txt|out)$", "", name)
    if index := _first_file(path, [stem + end for end in ("index.txt", "Index.txt", ".ind")]):
        return _coda_chain(table, index)
    if _first_file(path, [root + end for root in roots for end in ("stats.dat", ".stats")]):
        raise unread("MultiNest or PolyChord, without its .paramnames file,", _ANESTHETIC)
    raise ValueError(
        "Its columns have no names of variables. Give it a header, or pass a dict. A chain of "
        "GetDist or a nested sampler needs its .paramnames file beside it, and one of CODA its "
        "index file."
    )


def _first_file(beside: Path, names: list[str]) -> Path | None:
    return next(filter(Path.is_file, (beside.parent / name for name in names)), None)


def _words_of(path: Path) -> list[list[str]]:
    return [line.split() for line in decoded(path.read_bytes()).splitlines() if line.strip()]


def _getdist_chain(table: pd.DataFrame, paramnames: Path) -> pd.DataFrame:
    """Each row has its weight, a log density, and the parameters. A star marks a derived one."""
    names = [words[0].rstrip("*") for words in _words_of(paramnames)]
    if table.shape[1] != len(names) + 2:
        raise ValueError(
            f"It has {table.shape[1]} columns, but GetDist's format has two and then the "
            f"{len(names)} of {paramnames.name!r}. Read it with getdist.loadMCSamples(root)."
        )
    # The density is left out: it is -log posterior for some samplers, -2 log likelihood for others.
    chain = table.drop(columns=1).set_axis(["multiplicity", *names], axis=1)
    chain.attrs[WEIGHTS_ATTR] = "multiplicity"
    return chain


def _coda_chain(table: pd.DataFrame, index: Path) -> pd.DataFrame:
    """Each row has an iteration and a value. The index gives each variable's first and last row."""
    entries = _words_of(index)
    if table.shape[1] == 2 and all(len(e) > 2 and (e[-2] + e[-1]).isdigit() for e in entries):
        parts = {" ".join(e[:-2]): table.iloc[int(e[-2]) - 1 : int(e[-1])] for e in entries}
        iterations = {tuple(part[0]) for part in parts.values()}
        if len(iterations) == 1 and sum(map(len, parts.values())) == len(table):
            values = {name: part[1].to_numpy() for name, part in parts.items()}
            return pd.DataFrame({".iteration": iterations.pop(), **values})
    raise ValueError(
        f"By CODA's index {index.name!r}, its variables do not all have the same iterations. Read "
        "it with R's coda::read.coda(chain, index)."
    )
