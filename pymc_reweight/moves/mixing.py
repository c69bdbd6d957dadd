"""Run Markov kernels on particles until these forget where they were."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import ndtri

from ..arrays import Array
from .line_jumps import LineJump, Tilted
from .lines import FUNNEL_NATS, Line
from .markov import GRADIENT_DIMENSION, CrankNicolson, Hamiltonian, discrete_sweep
from .mode_jumps import ModeJump
from .particles import Evaluator, Particles
from .tables import Table

# The sweeps that steps without gradients get: at most before gradients take over, and at least for
# the final draws.
_PATIENCE = 8
# Trajectories are lengthened every few sweeps, while the correlation stays this high.
_LENGTHEN_EVERY, _STUBBORN_CORRELATION = 3, 0.5
# Jumps that are accepted less often than this cannot carry a coordinate alone.
_LEAST_ACCEPTANCE = 0.15

Jump = Callable[[Particles], Particles]


class Mixer:
    """Runs the cheapest kernel that mixes the particles, and any jumps."""

    def __init__(
        self,
        evaluate: Evaluator,
        rng: np.random.Generator,
        jump: Jump | None = None,
        lines: Sequence[Line] = (),
    ) -> None:
        self.evaluate, self._rng, self._jump, self.lines = evaluate, rng, jump, lines
        self.sweep_cost = 1
        spiked = [line for line in lines if line.has_spike]
        self._line_jumps = [
            LineJump(evaluate, line, self._proposal_for(line), spiked) for line in lines
        ]
        off_lines = ~np.isin(np.arange(len(evaluate.discrete)), [line.column for line in lines])
        self.mode_jump = ModeJump(evaluate, off_lines)
        self._choose_kernel(_frame_among(lines, ~evaluate.discrete))

    def _choose_kernel(self, frame: Line | None) -> None:
        self._frame, self._columns = frame, ~self.evaluate.discrete
        # A spike would shrink every small step to its own width.
        self._columns[[line.column for line in self.lines if line is frame or line.has_spike]] = (
            False
        )
        self.kernel: CrankNicolson | Hamiltonian | None = None
        if self._columns.any():
            self.kernel = CrankNicolson(self.evaluate, self._columns)
            if self.lines or self._columns.sum() > GRADIENT_DIMENSION:
                self._use_gradients()

    @property
    def _frame_is_stuck(self) -> bool:
        """Whether jumps, which alone move the frame's coordinate, are mostly refused."""
        jumps = (jump for jump, line in zip(self._line_jumps, self.lines) if line is self._frame)
        return any(jump.acceptance < _LEAST_ACCEPTANCE for jump in jumps)

    def _proposal_for(self, line: Line) -> Table:
        density = self.evaluate.density
        return (
            line.table.times(density.factors(line)) if isinstance(density, Tilted) else line.table
        )

    def _use_gradients(self) -> bool:
        """Change to the Hamiltonian kernel, if that is new and can help."""
        # On a line, slow mixing means separate modes, which no gradient joins.
        several = np.count_nonzero(~self.evaluate.discrete) > 1
        if (
            several
            and isinstance(self.kernel, CrankNicolson)
            and self.evaluate.density.has_gradient
        ):
            modes = any(
                line.has_separate_parts and self._columns[line.column] for line in self.lines
            )
            self.kernel = Hamiltonian(self.evaluate, self._columns, self._frame, modes)
            return True
        return False

    def sweep(self, particles: Particles, beta: float, tune: bool) -> Particles:
        spent = self.evaluate.spent
        for line_jump in self._line_jumps:
            particles = line_jump.sweep(particles, self._rng, tune)
        particles = self.mode_jump.sweep(particles, beta, self._rng)
        if self.kernel is not None:
            particles = self.kernel.sweep(particles, beta, self._rng, tune)
        if beta == 1 and self._jump is not None:
            particles = self._jump(particles)
        particles = discrete_sweep(self.evaluate, particles, beta, self._rng)
        self.sweep_cost = max(1, self.evaluate.spent - spent)
        return particles

    def mix(self, particles: Particles, beta: float, goal: float) -> tuple[Particles, int, float]:
        """Sweep until the correlation is below `goal`. Also gives the sweeps and correlation."""
        # Steps guided by a fitted t reach tails that it misses only rarely, however well the bulk
        # mixes. Earlier stages can afford that, but the final draws need gradients or patience.
        if beta == 1:
            self._use_gradients()
        least = _PATIENCE if beta == 1 and isinstance(self.kernel, CrankNicolson) else 1
        for line_jump in self._line_jumps:
            line_jump.fit(particles)
        self.mode_jump.fit(particles)
        if self.kernel is not None:
            particles = self.kernel.fit(particles, beta)
        most = (self.kernel or (Hamiltonian if self.lines else CrankNicolson)).most_sweeps
        start = Features(particles, self.lines)
        for sweeps in range(1, most + 1):
            particles = self.sweep(particles, beta, tune=True)
            correlation = start.correlation(particles)
            if correlation < goal and sweeps >= least:
                break
            if sweeps == _PATIENCE and self._frame_is_stuck:
                self._choose_kernel(None)
                return self.mix(particles, beta, goal)
            if sweeps == _PATIENCE and self._use_gradients():
                return self.mix(particles, beta, goal)
            stubborn = sweeps % _LENGTHEN_EVERY == 0 and correlation > _STUBBORN_CORRELATION
            if self.kernel is not None and stubborn:
                self.kernel.lengthen()
        return particles, sweeps, correlation


def _frame_among(lines: Sequence[Line], continuous: Array) -> Line | None:
    """The line whose ridge the small steps should follow: the only one, or the deepest funnel."""
    if not lines:
        return None
    *others, deepest = sorted(lines, key=lambda line: line.funnel_depth)
    if others and deepest.funnel_depth < others[-1].funnel_depth + FUNNEL_NATS:
        return None
    carries_all = len(deepest.path.rest) + (not deepest.discrete) == continuous.sum()
    return (
        deepest
        if carries_all and not deepest.is_rigid and not any(line.has_spike for line in others)
        else None
    )


class Features:
    """Bounded functions of the coordinates and the log density, scaled at one moment in time."""

    def __init__(self, particles: Particles, lines: Sequence[Line] = ()) -> None:
        self._lines = lines
        raw = self._raw(particles)
        self._centre, spread = raw.mean(axis=0), raw.std(axis=0)
        self._spread = np.where(spread > 1e-12 * np.abs(self._centre), spread, np.inf)
        self._spread[self._spread == 0] = np.inf
        self.values = self.of(particles)

    def _raw(self, particles: Particles) -> Array:
        # On a line, ranks see through a long tail, and the table's height tells a spike apart.
        along = [
            feature(particles.points[:, line.column])
            for line in self._lines
            for feature in (line.table.cdf, line.table.logpdf)
        ]
        return np.column_stack(
            [particles.points, *along, np.maximum(particles.values[:, 0], -1e100)]
        )

    def of(self, particles: Particles) -> Array:
        return np.clip((self._raw(particles) - self._centre) / self._spread, -4, 4)

    def correlation(self, particles: Particles) -> float:
        """The largest correlation with the start, less the part that chance gives a maximum."""
        now = self.of(particles)
        before, after = self.values - self.values.mean(axis=0), now - now.mean(axis=0)
        norms = np.sqrt(np.square(before).sum(axis=0) * np.square(after).sum(axis=0))
        found = (before * after).sum(axis=0) / np.where(norms > 0, norms, np.inf)
        # Kinetic energy ties the log density to its past, however well the positions mix.
        found[-1] *= max(found[-1], 0)
        return float(found.max() - np.sqrt(np.log(len(found)) / len(now)))

    def drift(self, particles: Particles) -> float:
        """The largest change of a mean or spread since the start, over what chance would allow."""
        now = self.of(particles)
        change = np.hstack([now - self.values, np.abs(now) - np.abs(self.values)])
        error = np.maximum(change.std(axis=0), 1e-3) / np.sqrt(len(change))
        return float(np.abs(change.mean(axis=0) / error).max() / -ndtri(1e-3 / change.shape[1]))
