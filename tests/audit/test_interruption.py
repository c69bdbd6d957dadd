"""An audit that is cut short returns what it has, and says what it lacks."""

import pymc as pm
import pytest

import pymc_reweight as pmr
from pymc_reweight.studies.audit import answers
from tests.helpers import posterior, unreliable


@pytest.fixture
def audit(rng):
    """`strong` gives half of the information on its variable, and `weak` next to none."""
    with pm.Model() as model:
        means = [pm.Normal("weak", 0, 100), pm.Normal("strong", 0, 1)]
        pm.Normal("y", means, 1, observed=[0.0, 0.0])
    fit = posterior(weak=rng.normal(size=4000), strong=rng.normal(0, 0.5**0.5, 4000))
    return lambda: pmr.audit_priors(
        fit,
        model=model,
        conclusions={"low": lambda draws: draws["strong"] < 3},
        random_seed=0,
        progressbar=False,
    )


@pytest.mark.parametrize("finished", [0, 3])
def test_ctrl_c_returns_the_alternatives_that_matter_most(audit, monkeypatch, finished):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    whole, effects_of, calls = audit(), answers.effects_of, []

    def interrupted(*arguments):
        if len(calls) == finished:
            raise KeyboardInterrupt
        calls.append(None)
        return effects_of(*arguments)

    monkeypatch.setattr(answers, "effects_of", interrupted)
    with unreliable("Not done, since the audit was interrupted"):
        part = audit()
    done = part.trials[part.trials["reliable"]]
    assert len(done) == 3 * finished
    assert set(done.index.unique("prior")) <= {"strong", "(together)"}
    assert list(done["mean"]) == list(whole.trials.loc[done.index, "mean"])
    assert set(part.table.loc["weak", "diagnosis"]) == {"undecided"}
    assert not part.decisions["reliable"].any()
    assert "Not done" in repr(part)
    assert "Not done" in part.to_html()
