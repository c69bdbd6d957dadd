"""The pure parts of the engine."""

import numpy as np
import pytest

from pymc_reweight.reporting import Findings
from pymc_reweight.retarget.judge import judge
from pymc_reweight.retarget.plan import plan
from pymc_reweight.smc.particles import Budget, BudgetExhausted
from pymc_reweight.smc.population import Goal, Population


@pytest.mark.parametrize("dimension", [1, 14, 31, 5000])
@pytest.mark.parametrize("is_smooth", [False, True])
@pytest.mark.parametrize("is_repair", [False, True])
def test_a_plan_ends_in_a_step_that_suits_any_model(dimension, is_smooth, is_repair):
    steps = plan(dimension, is_smooth, is_repair, lambda: pytest.fail("A gradient was built."))
    assert steps[-1] == "bridge"
    assert ("importance" in steps) == (is_smooth and not is_repair and dimension <= 14)
    assert ("stand_in" in steps) == is_smooth


@pytest.mark.parametrize("has_gradient", [False, True])
def test_values_alone_serve_more_parameters_where_there_is_no_gradient(has_gradient):
    assert ("importance" in plan(25, True, False, lambda: has_gradient)) != has_gradient


def problems(points, logs, missed=(), **parts):
    return " ".join(
        judge("chains", Population(points, logs, 4, **parts), missed, Goal(1000)).problems
    )


def test_the_judge_names_each_kind_of_fault(rng):
    x, even = rng.normal(size=(4000, 2)), np.zeros(4000)
    assert not problems(x, even)
    assert problems(x, even, ["A mode."]) == "A mode."
    assert problems(x, even, findings=Findings(("Drift.",))) == "Drift."
    assert "The ESS is" in problems(np.repeat(x[:100], 40, axis=0), even)
    assert "Pareto k" in problems(x, 1.2 * rng.exponential(size=4000))


def test_a_goal_takes_what_is_free_and_no_less_than_is_needed():
    assert [Goal(1000, 2400, 30_000).at(cost) for cost in (1, 20, 100)] == [2400, 1500, 1000]


def test_a_part_of_a_budget_spends_the_whole():
    whole = Budget(100)
    part = whole.part(0.5)
    whole.charge(70)
    part.charge(30)
    with pytest.raises(BudgetExhausted):
        part.charge(1)
    assert (whole.spent, part.spent) == (100, 30)
