import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_reweight as pmr
from pymc_reweight.backends.chooser import COMPILE_SECONDS, BatchedFunction
from pymc_reweight.backends.flags import without_compiler
from pymc_reweight.backends.graphs import total
from pymc_reweight.model.graph import ModelGraph
from pymc_reweight.model.unconstrained import LogDensity
from tests.helpers import container, dataset
from tests.model import zoo

pytestmark = pytest.mark.filterwarnings("ignore:Data in")


def density_of(model):
    graph = ModelGraph(model)
    return LogDensity(graph, [total(map(graph.term, graph.all_terms))])


def random_points(density, rng, count):
    points = 0.4 * rng.normal(size=(count, len(density.coordinates.owners)))
    return np.where(density.coordinates.discrete, points > 0, points)


def as_pymc(model, density, points):
    parts = list(density.coordinates.split(points).values())
    return [
        {var.name: part[i] for var, part in zip(model.value_vars, parts)}
        for i in range(len(points))
    ]


@pytest.mark.parametrize("part", zoo.VECTORISED + zoo.OTHERS)
def test_agrees_with_pymc(rng, part):
    model = zoo.build(part)
    density = density_of(model)
    points = random_points(density, rng, 6)
    with without_compiler():
        logp = model.compile_logp(mode="FAST_COMPILE")
        expected = [logp(point) for point in as_pymc(model, density, points)]
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(density(points)[:, 0], expected, rtol=1e-6)
    coordinates = density.coordinates
    np.testing.assert_allclose(
        coordinates.unconstrained(coordinates.constrained(points)), points, atol=1e-8
    )


@pytest.mark.parametrize("part", zoo.VECTORISED)
def test_gradients_agree_with_differences(rng, part):
    density = density_of(zoo.build(part))
    points = random_points(density, rng, 5)
    steps = 1e-5 * np.eye(points.shape[1])
    expected = [(density(points + step) - density(points - step))[:, 0] / 2e-5 for step in steps]
    np.testing.assert_allclose(density.with_gradients(points)[1].T, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("part", zoo.VECTORISED + zoo.OTHERS)
def test_with_priors_is_the_model_that_a_user_would_write(rng, part):
    swapped = pmr.with_priors(zoo.build(part), {"s": pm.Uniform.dist(0.1, 3)})
    written = zoo.build(part, lambda: pm.Uniform("s", 0.1, 3))
    density = density_of(written)
    with without_compiler():
        first, second = (model.compile_logp(mode="FAST_COMPILE") for model in (swapped, written))
        for point in as_pymc(written, density, random_points(density, rng, 3)):
            assert first(point) == pytest.approx(second(point))


def test_one_invalid_draw_spoils_no_other():
    with pm.Model() as model:
        pm.Normal("y", 0, pm.Normal("scale"), observed=1.0)
    (values,) = ModelGraph(model).function("y")({"scale": np.array([1.0, -1.0, 1.0])})
    np.testing.assert_allclose(values, [-1.4189385, -np.inf, -1.4189385])


def test_small_literals_do_not_overflow():
    with pm.Model() as model:
        pm.Beta("p", 100, 100)
    (value,) = ModelGraph(model).function("p")({"p": np.array([0.5])})
    assert value[0] == pytest.approx(2.42211734)


def test_a_fit_that_overflowed_in_pymc_is_refused_with_the_cause(rng):
    """PyMC squares 36 in 8 bits, and so samples with a scale of 4."""
    with pm.Model() as model:
        pm.HalfStudentT("s", 3, sigma=36)
    x = 4 * np.abs(rng.standard_t(3, 400))
    (value,) = ModelGraph(model).function("s")({"s": x})
    np.testing.assert_allclose(value, np.log(2) + stats.t.logpdf(x, 3, 0, 36))
    stored = dataset({"lp": stats.t.logpdf(x, 3, 0, 4) + np.log(x)})
    fit = container(posterior=dataset({"s": x, "s_log__": np.log(x)}), sample_stats=stored)
    with pytest.raises(ValueError, match="density of 's' overflows"):
        pmr.change_prior(fit, {"s": pm.HalfNormal.dist(3)}, model=model)


def test_a_loop_is_compiled_once_the_work_pays_for_it(rng):
    function = BatchedFunction([ModelGraph(zoo.build(zoo.masked)).term("y")])
    values = {"s": rng.gamma(3, 0.3, 20)}
    (looped,) = function(values)
    seconds = function.backend_for(values).loop_seconds
    for share, name in ((0.1, "numpy"), (10, "compiled")):
        function.expect(share * COMPILE_SECONDS / seconds)
        np.testing.assert_allclose(function(values)[0], looped)
        assert function.backend_for(values).name == name


def test_chunks_and_threads_change_nothing(rng):
    y = rng.normal(size=5000)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), 1, observed=y)
    mu = rng.normal(size=1001)
    expected = -np.square(y - mu[:, None]).sum(axis=1) / 2 - 2500 * np.log(2 * np.pi)
    np.testing.assert_allclose(ModelGraph(model).log_density(["y"])({"mu": mu})[0], expected)
