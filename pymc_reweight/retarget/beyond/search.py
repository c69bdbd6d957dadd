"""Look beyond the draws for regions that have mass under the new model.

Scans follow each suspect coordinate. Mirror images, draws from a spiky prior and climbs from many
starts find what lies along no coordinate. Each look is made at most once, and only when needed.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from ...arrays import Array
from ...model.noise import unread_noise
from ...model.parts import layout_of
from ...model.regression import has_plain_likelihood
from ...reporting import Findings
from ...sampling.target import scan_allowance
from ...search.line import Line, Scans
from ...search.line_jump import LineJump
from ...search.multistart import Peaks, missed_peaks, small_modes
from ...search.prober import Prober
from ...smc.cloud import Cloud
from ...smc.particles import BudgetExhausted
from ...smc.population import Population
from ...smc.regions import Region
from ..problem import Problem
from . import starts
from .breakaways import breakaways, long_tails, may_break_away
from .elements import is_slight_and_costly
from .probing import Guide, errors_met, prober_for
from .quantities import quantity_jumps
from .scans import BEYOND, scan_new_model, scan_old_model
from .spikes import Redraw, may_hide_spikes
from .symmetries import Symmetry, mirrors_of, wraps_of


class Search:
    """A `population` of None stands for the fit's own draws, which may need no density at all."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self._screen = problem, problem.screen
        # Once a surrogate has carried the draws, it leads the search too.
        self._guide: Guide | None = None
        self._scans = self._unguided_scans = problem.scans
        self._jumps: dict[Line, Region] = {}
        self._tails: dict[bool, list[Line]] = {}
        self._peaks: list[Region] | None = None
        self._unchecked: list[str] = []
        self.missed: dict[Region, str] = {}

    def expect_chains(self) -> None:
        """They need jumps for all spikes and modes, also for those that weights would serve."""
        if self._screen.add_rugged():
            self._scans = None

    def follow(self, guide: Guide | None) -> None:
        """A surrogate whose draws have failed is no guide, and nor are its scans."""
        if self._guide is not None:
            self._scans, self._peaks = self._unguided_scans, None
        self._guide, self._unguided_scans = guide, self._scans

    def keep_scans(self) -> None:
        """Leave them with the problem, for a later search of it."""
        if self._guide is None:
            self.problem.scans = self._scans

    @property
    def lines(self) -> list[Line]:
        return self._scans.lines if self._scans else []

    @property
    def findings(self) -> Findings:
        """What no draws could mend, and what was not looked at."""
        found = (self._scans or Scans()).findings
        return Findings(found.faults, tuple(dict.fromkeys([*found.unchecked, *self._unchecked])))

    def missed_by(self, population: Population | None) -> dict[Region, str]:
        """Regions that it misses and has not jumped to, each with a sentence that says so.

        They are also kept as `missed`.
        """
        for regions in self._looks(population):
            self.missed = {
                region: text
                for region in regions
                if population is None or region not in population.regions
                if (text := self._missed(region, population or self.problem.population))
            }
            if self.missed:
                break
        return self.missed

    def tails_missed_by(self, population: Population) -> list[str]:
        """The parameters whose variance lies largely where even jumps have brought no draw."""
        return [
            line.label
            for line, jump in self._jumps.items()
            if jump in population.regions and jump.has_rare_variance
            if self._missed(jump, population)
        ]

    def awkward(self, population: Population | None) -> list[Region]:
        """Those that chains must jump to, whatever their draws seem to cover."""
        # Other scans are better made once the draws have arrived.
        is_due = population or self._scans or self._screen.is_rugged
        regions = [*(self._along_lines(population) if is_due else ()), *self._quantities]
        return [region for region in regions if region.is_awkward] + self._small_modes

    def _missed(self, region: Region, population: Population) -> str | None:
        problem, safe = self.problem, population.visited[:1]
        discrete, owners = problem.coordinates.discrete, problem.coordinates.owners
        density = problem.placement.density
        evaluate = Prober(density, discrete, problem.budget, owners=owners, safe=safe)
        try:
            with np.errstate(all="ignore"):
                # A fixed seed: what the search finds must not depend on the caller's.
                return region.missed_by(population, evaluate, np.random.default_rng(0))
        except (NotImplementedError, BudgetExhausted):
            self._unchecked.append(f"{BEYOND}, with {region.label}.")
            return None
        finally:
            self._unchecked += errors_met(evaluate)

    def _looks(self, population: Population | None) -> Iterator[Sequence[Region]]:
        yield [*self._along_lines(population), *self._quantities, *self._symmetries]
        if self._peaks is None:
            self._peaks = self._climb(population) + self._breakaways(population)
        yield [*self._spikes, *self._peaks]
        if population is None and not self._peaks:
            # Draws that go on to move may meet a fork.
            self._peaks = None

    def _along_lines(self, population: Population | None) -> list[Region]:
        problem, screen = self.problem, self._screen
        if self._scans is None and screen.suspects and self._can_look:
            effects = {name: each.effect for name, each in problem.coordinates.centrings.items()}
            noises = unread_noise(problem.change.new, effects)
            self._unchecked += [
                f"{BEYOND}, where {each.label} makes the noise so small that it pins the effects."
                for each in screen.suspects
                if each.lines.name in noises
            ][:1]
            if is_slight_and_costly(problem):
                self._unchecked.append(f"{BEYOND}, away from straight lines through them.")
            if screen.is_rugged and not screen.is_single and screen.suits_old_model:
                (self._scans,) = scan_old_model([problem])
            else:
                from_old = screen.is_rugged or (population is None and screen.is_single)
                cloud = problem.old_cloud if from_old else (population or problem.population).cloud
                self._scans = scan_new_model(problem, cloud, self._guide)
        lines = self.lines + ([] if self._guide else self._long_tails(population))
        with np.errstate(all="ignore"):
            self._jumps |= {x: LineJump(x, lines) for x in lines if x not in self._jumps}
        return [self._jumps[line] for line in lines]

    def _long_tails(self, population: Population | None) -> list[Line]:
        """Those of effects. The fit's own draws are no guide to them once chains have arrived."""
        problem, key = self.problem, population is None
        if key not in self._tails:
            self._tails[key] = []
            for name in (name for name in may_break_away(problem.change) if self._can_look):
                with np.errstate(all="ignore"), suppress(BudgetExhausted):
                    cloud = (population or problem.population).cloud
                    self._tails[key] += long_tails(problem, name, cloud)
        return self._tails[key]

    @cached_property
    def _can_look(self) -> bool:
        if reason := self.problem.obstacle():
            self._unchecked.append(f"{BEYOND}. {reason}")
        return not reason

    @cached_property
    def _features(self) -> list[str]:
        return starts.movable_features(self.problem.coordinates)

    @cached_property
    def _quantities(self) -> list[Region]:
        problem = self.problem
        if not (problem.change.derived_terms and self._can_look):
            return []
        return list(quantity_jumps(problem.change, problem.coordinates, problem.old_cloud))

    @cached_property
    def _symmetries(self) -> list[Region]:
        mirrors = mirrors_of(self.problem.change)
        if self._screen.suspects and self._can_look:
            mirrors += wraps_of(self.problem.change.new, self._features)
        usable = mirrors if mirrors and self._can_look else []
        return [Symmetry(*mirror, self.problem.coordinates) for mirror in usable]

    @cached_property
    def _small_modes(self) -> list[Region]:
        """The fit's own, in which so few chains would start that they could lose them."""
        problem = self.problem
        # A faulty fit's mode may be a stuck chain.
        if problem.faults or not problem.change.has_weights:
            return []
        cloud, drawn = problem.old_cloud, problem.population
        points = small_modes(cloud, drawn, ~problem.coordinates.discrete)
        return [Peaks(points, cloud, self._place)] if len(points) else []

    @cached_property
    def _spikes(self) -> list[Region]:
        names = [lines.name for lines in self._screen.variables if may_hide_spikes(lines)]
        return [Redraw(name, self.problem.coordinates) for name in names if self._can_look]

    def _breakaways(self, population: Population | None) -> list[Region]:
        problem, found = self.problem, []
        for name in (name for name in may_break_away(problem.change) if self._can_look):
            cloud = (population or problem.population).cloud
            try:
                with np.errstate(all="ignore"):
                    points = breakaways(problem, name, cloud)
            except BudgetExhausted:
                self._unchecked.append(f"{BEYOND}, where one of {name!r} leaves the rest.")
            else:
                found += [Peaks(points, cloud, self._place)] if len(points) else []
        return list(found)

    def _climb(self, population: Population | None) -> list[Region]:
        problem = self.problem
        if not self.lines or len(problem.coordinates.owners) == 1:
            return []
        if not (population or self._features or self._may_move_together(population)):
            return []
        density, cloud = problem.placement.density, (population or problem.population).cloud
        # A surrogate knows nothing of another place for a curve's feature, or of the modes that a
        # new likelihood makes by taking other rows for outliers.
        change = problem.change
        is_odd = change.changes_likelihood and not has_plain_likelihood(change.new)
        is_blind = self._features or is_odd or change.changed_potentials
        evaluate = prober_for(density, cloud, problem.budget, None if is_blind else self._guide)
        peaks = None
        with np.errstate(all="ignore"), suppress(BudgetExhausted):
            points = np.vstack([*self._starts(population, cloud, evaluate)])
            if not len(points):
                return []
            if not evaluate.discrete.all() and evaluate.has_gradient:
                peaks = missed_peaks(evaluate, cloud, points)
        self._unchecked += errors_met(evaluate)
        if peaks is None:
            self._unchecked.append("Modes that several parameters reach only together.")
        return [Peaks(peaks, cloud, self._place)] if peaks is not None and len(peaks) else []

    def _may_move_together(self, population: Population | None) -> bool:
        # In a grid this would cost each prior a search of its own, which only rugged ones repay.
        is_due = population or self._screen.is_rugged or not self.problem.scans
        return len(self.lines) > 1 and bool(is_due)

    def _starts(
        self, population: Population | None, cloud: Cloud, evaluate: Prober
    ) -> Iterator[Array]:
        problem, suspects, features = self.problem, self._screen.suspects, self._features
        yield cloud.points[:0]
        if self._may_move_together(population):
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
        coordinates = self.problem.coordinates
        name = str(coordinates.owners[column])
        values = coordinates.constrained(point[None])[name].ravel()
        element = min(int((coordinates.owners[:column] == name).sum()), len(values) - 1)
        label = layout_of(coordinates.graph, name).labels()[element]
        return f"{label} is about {values[element]:.3g}"
