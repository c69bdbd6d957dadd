"""Which rows of CmdStan's output are draws, and of which chain."""

import math
import re
from dataclasses import dataclass, field, replace

import pandas as pd

from ..reporting import warn
from .table_in_lines import is_blank, is_comment, table_in

METHOD_ATTR = "inference_method"
_METHODS = ("sample", "pathfinder", "laplace", "variational")
_WITHOUT_DRAWS = ("optimize", "diagnose", "log_prob")
_HEADER = re.compile(r"(?<!\w)(?:lp|log_p)__(?!\w)")
_SETTING = re.compile(r"[\s\"]*#\s*(\w+)\s*=\s*(\w+)")
_VERSION = "stan_version_major"


@dataclass
class _Run:
    """One chain's lines. `warm_up` is how many rows came before "Adaptation terminated"."""

    settings: dict[str, str] = field(default_factory=dict)
    header: str = ""
    rows: list[str] = field(default_factory=list)
    warm_up: int | None = None
    is_finished: bool = False
    is_cut: bool = False
    has_own_settings: bool = False

    def rows_for(self, setting: str) -> int:
        """How many rows are written for the iterations that a setting asks for."""
        return math.ceil(int(self.settings.get(setting, 1000)) / int(self.settings.get("thin", 1)))

    @property
    def saved_warm_up(self) -> int:
        is_saved = self.settings.get("save_warmup") in ("1", "true")
        is_fixed = self.settings.get("algorithm") == "fixed_param"
        return self.rows_for("num_warmup") if is_saved and not is_fixed else 0


def is_from_stan(lines: list[str]) -> bool:
    for line in lines:
        if is_comment(line) and _VERSION in line:
            return True
        if not is_comment(line) and _is_header(line):
            return True
        if re.match(r"[-+]?\d", line):
            break
    return any(line.startswith("# Adaptation terminated") for line in lines)


def _is_header(line: str) -> bool:
    """A row of a long table may hold Stan's names too, but beside a number."""
    if "__" not in line or not _HEADER.search(line):
        return False
    return not re.search(r"(?<![\w.:])\d", re.sub(r"\[.*?\]", "", line))


def stan_chains(lines: list[str], separator: str | None) -> list[pd.DataFrame]:
    """The draws of each run, since the files of several may have been joined."""
    return [_draws(run, separator) for joined in _runs(lines) for run in _parted(joined)]


def _parted(run: _Run) -> list[_Run]:
    """Chains that were joined without their comments are told apart by their number of rows."""
    wanted = run.rows_for("num_samples") if "num_samples" in run.settings else 0
    if run.warm_up is not None:
        own = run.warm_up + wanted
    else:
        own = run.saved_warm_up + wanted if run.has_own_settings else 0
    bare = run.rows[own:]
    for warm_up in (run.saved_warm_up, 0):
        size = warm_up + wanted
        if wanted and bare and len(bare) % size == 0:
            parts = (bare[k : k + size] for k in range(0, len(bare), size))
            first = [replace(run, rows=run.rows[:own])] if own else []
            return first + [replace(run, rows=rows, warm_up=warm_up) for rows in parts]
    return [run]


def _runs(lines: list[str]) -> list[_Run]:
    runs = [_Run()]
    uncommented = [line for line in lines if not is_blank(line) and not is_comment(line)]
    # The header of generated quantities has none of Stan's own names.
    headers = set(filter(_is_header, uncommented)) or set(uncommented[:1])

    def next_run() -> _Run:
        # Whoever joins files may leave out all but the first one's settings or header.
        runs.append(_Run(dict(runs[-1].settings), runs[-1].header))
        return runs[-1]

    for line in lines:
        run = runs[-1]
        if is_blank(line):
            continue
        if not is_comment(line) and _VERSION in line:
            # A file that ended within a row, and the start of the next.
            run.rows.append(line.partition("#")[0])
            run.is_cut = True
        elif not is_comment(line):
            if line in headers:
                (next_run() if run.rows else run).header = line
            elif run.header and re.search(r"\d", line):
                (next_run() if run.is_finished else run).rows.append(line)
        elif "Adaptation terminated" in line:
            if run.warm_up is not None or run.is_finished:
                end = len(run.rows) - run.saved_warm_up * (not run.is_finished)
                next_run().rows, run.rows = run.rows[end:], run.rows[:end]
            runs[-1].warm_up = len(runs[-1].rows)
        elif "Elapsed Time" in line:
            run.is_finished = bool(run.rows)
        elif setting := _SETTING.match(line):
            if run.rows and setting[1] in (_VERSION, "model", "method"):
                run = next_run()
            run.settings[setting[1]] = setting[2]
            run.has_own_settings = True
    runs[-1].is_cut |= not is_blank(lines[-1]) and not is_comment(lines[-1])
    return runs


def _draws(run: _Run, separator: str | None) -> pd.DataFrame:
    method = run.settings.get("method", "")
    if method in _WITHOUT_DRAWS or "converged__" in run.header:
        raise ValueError(
            f"It is the output of CmdStan's method {method or 'optimize'!r}, which makes no draws. "
            "An optimum is read by cmdstanpy.from_csv(path)."
        )
    wanted = run.rows_for("num_samples") if method == "sample" else 0
    start = run.warm_up
    if start is None:
        # A program without parameters has no warm-up, whatever the settings say.
        start = 0 if run.is_finished and len(run.rows) == wanted else run.saved_warm_up
    rows = run.rows[start:]
    is_stopped = "num_samples" in run.settings and not run.is_finished and len(rows) < wanted
    if rows and run.is_cut and (is_stopped or rows[-1].count(",") < rows[0].count(",")):
        # Its last number may have lost digits.
        rows.pop()
    if not rows:
        reason = "was stopped in its warm-up" if method == "sample" else "wrote no rows"
        raise ValueError(f"It holds no draws: this run of CmdStan {reason}.")
    if is_stopped:
        warn(f"A run of CmdStan was stopped after {len(rows)} of {wanted} draws.", UserWarning)
    table = table_in([run.header, *rows], separator)
    own = [name for name in table if not str(name).endswith("__")]
    free = own[: len(own) // 3]
    if free and own == [f"{prefix}{name}" for prefix in ("", "p_", "g_") for name in free]:
        raise ValueError(
            "It is CmdStan's diagnostic file, whose values are unconstrained. Pass the output file."
        )
    # The first row of ADVI is the mean of its approximation, and has no densities.
    densities = table.filter(["log_p__", "log_g__"]).iloc[0]
    if (method == "variational" or len(densities) == 2) and not densities.any():
        table = table.iloc[1:].reset_index(drop=True)
    table.attrs = {METHOD_ATTR: method} if method in _METHODS else {}
    return table
