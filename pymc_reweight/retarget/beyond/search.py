"""Look beyond the draws for regions that have mass under the new model.

Scans follow each suspect coordinate. Mirror images, draws from a spiky prior and climbs from many
starts find what lies along no coordinate. Each look is made at most once, and only when needed.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from ...arrays import Array
from ...model.parts import layout_of
from ...reporting import Findings
from ...sampling.target import scan_allowance
from ...search.line import Scans
from ...search.line_jump import LineJump
from ...search.multistart import Peaks, missed_peaks
from ...smc.cloud import Cloud
from ...smc.particles import BudgetExhausted
from ...smc.population import Population
from ...smc.regions import Region
from ..problem import Problem
from . import starts
from .probing import Guide, Prober, prober_for
from .quantities import quantity_jumps
from .scans import BEYOND, scan_new_model, scan_old_model
from .spikes import Redraw, may_hide_spikes
from .symmetries import Symmetry, mirrors_of, wraps_of


class Search:
    """A `population` of None stands for the fit's own draws, which may need no density at all."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._screen = problem, problem.screen
        # Once a surrogate has carried the draws, it leads the search too.
        self._guide: Guide | None = None
        self._lines: tuple[Scans, list[Region]] | None = None
        self._peaks: list[Region] | None = None
        self._unchecked: list[str] = []

    def follow(self, guide: Guide | None) -> None:
        """A surrogate whose draws have failed is no guide, and nor are its scans."""
        if self._guide is not None:
            self._peaks = None
            if self._problem.scans and self._problem.scans.is_guided:
                self._problem.scans = None
        self._guide = guide

    @property
    def findings(self) -> Findings:
        """What no draws could mend, and what was not looked at."""
        found = (self._problem.scans or Scans()).findings
        return Findings(found.faults, tuple(dict.fromkeys([*found.unchecked, *self._unchecked])))

    def missed_by(self, population: Population | None) -> dict[Region, str]:
        """Regions that it misses and has not jumped to, each with a sentence that says so."""
        for regions in self._looks(population):
            found = {
                region: text
                for region in regions
                if population is None or region not in population.regions
                if (text := self._missed(region, population or self._problem.population))
            }
            if found:
                return found
        return {}

    def awkward(self, population: Population | None) -> list[Region]:
        """Those that chains must jump to, whatever their draws seem to cover."""
        # Other scans are better made once the draws have arrived.
        is_due = population or self._problem.scans or self._screen.is_rugged
        regions = [*(self._along_lines(population) if is_due else ()), *self._quantities]
        return [region for region in regions if region.is_awkward]

    def _missed(self, region: Region, population: Population) -> str | None:
        density = self._problem.placement.density
        safe = population.visited[:1]
        evaluate = Prober(density, density.coordinates.discrete, self._problem.budget, safe=safe)
        try:
            with np.errstate(all="ignore"):
                # A fixed seed: what the search finds must not depend on the caller's.
                return region.missed_by(population, evaluate, np.random.default_rng(0))
        except (NotImplementedError, BudgetExhausted):
            self._unchecked.append(f"{BEYOND}, with {region.label}.")
            return None
        finally:
            self._unchecked += evaluate.unchecked

    def _looks(self, population: Population | None) -> Iterator[Sequence[Region]]:
        yield [*self._along_lines(population), *self._quantities, *self._symmetries]
        if self._peaks is None:
            self._peaks = self._climb(population)
        yield [*self._spikes, *self._peaks]
        if population is None and not self._peaks:
            # Draws that go on to move may meet a fork.
            self._peaks = None

    def _along_lines(self, population: Population | None) -> list[Region]:
        problem, screen = self._problem, self._screen
        if problem.scans is None and screen.suspects and self._can_look:
            if screen.is_rugged and not screen.is_single and screen.suits_old_model:
                problem.scans = scan_old_model([problem])[0]
            else:
                from_old = screen.is_rugged or (population is None and screen.is_single)
                cloud = problem.old_cloud if from_old else (population or problem.population).cloud
                problem.scans = scan_new_model(problem, cloud, self._guide)
        if (scans := problem.scans) is None:
            return []
        if self._lines is None or self._lines[0] is not scans:
            with np.errstate(all="ignore"):
                self._lines = scans, [LineJump(line, scans.lines) for line in scans.lines]
        return self._lines[1]

    @cached_property
    def _can_look(self) -> bool:
        if reason := self._problem.obstacle():
            self._unchecked.append(f"{BEYOND}. {reason}")
        return not reason

    @cached_property
    def _features(self) -> list[str]:
        return starts.movable_features(self._problem.coordinates)

    @cached_property
    def _quantities(self) -> list[Region]:
        problem = self._problem
        if not (problem.change.derived_terms and self._can_look):
            return []
        return list(quantity_jumps(problem.change, problem.coordinates, problem.old_cloud))

    @cached_property
    def _symmetries(self) -> list[Region]:
        mirrors = mirrors_of(self._problem.change)
        if self._screen.suspects and self._can_look:
            mirrors += wraps_of(self._problem.change.new, self._features)
        usable = mirrors if mirrors and self._can_look else []
        return [Symmetry(*mirror, self._problem.coordinates) for mirror in usable]

    @cached_property
    def _spikes(self) -> list[Region]:
        names = [lines.name for lines in self._screen.variables if may_hide_spikes(lines)]
        return [Redraw(name, self._problem.coordinates) for name in names if self._can_look]

    def _climb(self, population: Population | None) -> list[Region]:
        problem, scans = self._problem, self._problem.scans
        if not scans or not scans.lines or len(problem.coordinates.owners) == 1:
            return []
        density, cloud = problem.placement.density, (population or problem.population).cloud
        features = self._features
        # A surrogate knows nothing of another place for a curve's feature.
        evaluate = prober_for(density, cloud, problem.budget, None if features else self._guide)
        try:
            with np.errstate(all="ignore"):
                points = np.vstack([*self._starts(scans, population, cloud, features, evaluate)])
                if not len(points):
                    return []
                if not evaluate.has_gradient or evaluate.discrete.all():
                    raise NotImplementedError
                peaks = missed_peaks(evaluate, cloud, points)
        except (NotImplementedError, BudgetExhausted):
            self._unchecked.append("Modes that several parameters reach only together.")
            return []
        finally:
            self._unchecked += evaluate.unchecked
        return [Peaks(peaks, cloud, self._place)] if len(peaks) else []

    def _starts(
        self,
        scans: Scans,
        population: Population | None,
        cloud: Cloud,
        features: list[str],
        evaluate: Prober,
    ) -> Iterator[Array]:
        problem, suspects = self._problem, self._screen.suspects
        yield cloud.points[:0]
        # In a grid this would cost each prior a search of its own, which only rugged ones repay.
        if len(scans.lines) > 1 and (population or self._screen.is_rugged or not scans.is_shared):
            yield starts.from_new_priors(suspects, problem.coordinates, cloud)
        if population:
            yield starts.around(problem.old_cloud, evaluate.discrete)
        if features:
            allowance = scan_allowance(problem.placement.density, cloud.points)
            try:
                yield starts.with_a_feature_moved(
                    features, suspects, problem.coordinates, cloud, evaluate, allowance
                )
            except ValueError:
                self._unchecked.append(f"{BEYOND}, far from the draws of {features}.")

    def _place(self, point: Array, column: int) -> str:
        coordinates = self._problem.coordinates
        name = str(coordinates.owners[column])
        values = coordinates.constrained(point[None])[name].ravel()
        element = min(int((coordinates.owners[:column] == name).sum()), len(values) - 1)
        label = layout_of(coordinates.graph, name).labels()[element]
        return f"{label} is about {values[element]:.3g}"
