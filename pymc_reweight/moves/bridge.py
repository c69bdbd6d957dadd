"""The bridge: sequential Monte Carlo through start x ratio^beta, for beta from 0 to 1.

Each stage raises beta until the weights' ESS halves, resamples, and moves the particles until they
forget where they were. At beta = 1 the particles run on as short parallel chains, first until they
stop drifting and then to supply the draws. Copies of a particle and its successive states stay side
by side in the output, so an ordinary autocorrelation estimate sees whatever dependence is left.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from ..arrays import Array, kish_ess
from ..reporting import Findings, Progress
from ..weights.autocorrelation import relative_efficiency
from ..weights.container import normalise
from ..weights.pareto import fit_tail
from ..weights.resampling import systematic_resample, tempering_power
from .line_jumps import Tilted
from .lines import Line
from .mixing import Features, Jump, Mixer
from .particles import Evaluator, Particles

# The share of the ESS that a stage keeps.
_STAGE_ESS = 0.5
# The correlation with its start at which a stage, and a round at the target, ends.
_STAGE_CORRELATION, _FINAL_CORRELATION = 0.4, 0.25
# Jumps give each mode its weight only once the particles have forgotten their first mode.
_FORGOTTEN_CORRELATION = 0.15
# Particles that stay this correlated through a whole round are caught in separate modes.
_STUCK_CORRELATION = 0.7
# Many particles keep the weights of separate modes, which matter in few dimensions. In many, the
# stages are numerous and costly, and a few scouts only have to lead the way.
_CROWD_DIMENSION, _SCOUTS = 50, 256
_FEWEST_PARTICLES, _MOST_PARTICLES, _DRAWS_PER_PARTICLE = 1000, 8000, 4
# Where evaluations are costly and no separate modes are known, this many will do.
_FEWEST_IF_COSTLY = 500
# These give a mode's weight to 0.035, and so a mean to 0.07 sd.
_FEWEST_IF_ROUGH = 200
_MOST_ROUNDS, _ROUNDS_KEPT = 40, 2
# The kernels have tuned themselves after this many rounds, so their pace will not improve.
_TELLING_ROUNDS = 5
# Drift is in units of what chance allows. Beyond the first, the kernel reaches further. The second
# has some slack, since the draws are spread over several rounds.
_FAST_DRIFT, _FINAL_DRIFT = 2.0, 1.3
_FEW_LINES, _NAMED_LINES = 8, 2
# So few elements reach a shared mode one at a time, within the rounds that are run.
_FEW_SPIKES = 8
_DRIFTING = "The particles were still drifting when the bridge ended."
# A round looks quiet by luck too, where mixing is slow. With less than this share of the rounds
# that should follow it, means were up to half an sd off.
_LEAST_RUN_ON = 1 / 3
_CUT_SHORT = "The budget ran out before the particles were seen to have settled."
_MAY_LAG = (
    "That the particles have fully settled, since the budget ran short. A mean can lag by a tenth "
    "of an sd, towards the old posterior."
)
# Over more stages than this, a mode whose particles lag loses much of its weight.
_FEW_STAGES = 2
_CLOSED_MODES = (
    "The particles do not mix between the modes of the posterior, so their weights are unknown."
)

# Given mixed particles' positions, the lines along which they should also jump.
Lookout = Callable[[Array], Sequence[Line]]
Stuck = Callable[[Particles, float], bool]


@dataclass(frozen=True)
class Stage:
    beta: float
    ess_fraction: float
    pareto_k: float
    evaluations: int


@dataclass(frozen=True)
class Crossing:
    """Draws that `log_weights` carry to the target. These are equal unless a line was tilted.

    `log_mean` estimates the log of the ratio's mean at the start.
    """

    points: Array
    log_weights: Array
    efficiency: float
    log_mean: float
    stages: list[Stage]
    findings: Findings
    lines: Sequence[Line]


def cross(
    evaluate: Evaluator,
    points: Array,
    log_base: Array,
    log_ratios: Array,
    shape: tuple[int, int],
    rng: np.random.Generator,
    progress: Progress,
    jump: Jump | None = None,
    lines: Sequence[Line] = (),
    lookout: Lookout | None = None,
    ess: float | None = None,
    is_rough: bool = False,
) -> Crossing:
    """Carry `points`, which `log_base` weights to the start, to (chain, draw) = `shape` draws.

    `jump` is an extra kernel for the target, such as one that crosses to a mirror mode. Jumps along
    `lines` reach the target at once, and take the place of the stages. With `ess`, drawing stops
    there, and each draw may fill several neighbouring places. An answer that `is_rough` needs
    nothing but that ESS.
    """
    count = shape[0] * shape[1]
    size = int(np.clip(count // _DRAWS_PER_PARTICLE, _FEWEST_PARTICLES, _MOST_PARTICLES))
    if ess is not None and is_rough:
        size = min(size, max(_FEWEST_IF_ROUGH, int(ess)))
    elif ess is not None and not lines:
        size = min(size, max(_FEWEST_IF_COSTLY, int(ess / 2)))
    mixer = Mixer(evaluate, rng, jump)

    def needs_jumps(particles: Particles, correlation: float) -> bool:
        return correlation > _STUCK_CORRELATION and bool(lookout and lookout(particles.points))

    particles, stages, log_mean = _temper(
        evaluate,
        None if lines else mixer,
        points,
        log_base,
        log_ratios,
        size,
        rng,
        progress,
        needs_jumps,
    )
    if not lines:
        if stages[-1].beta == 1:
            particles, sweeps, settled = _settle(mixer, particles, progress, needs_jumps)
            may_have_lagged = len(stages) > _FEW_STAGES and not settled.faults
            if may_have_lagged and _has_closed_modes(mixer, particles):
                settled = replace(settled, faults=(_CLOSED_MODES,))
        lines = lookout(particles.points) if lookout else ()
        if stages[-1].beta < 1:
            particles = particles.take(np.arange(size) * len(particles.points) // size)
            stages.append(replace(stages[-1], beta=1.0))
    tilted = Tilted(evaluate.density, [line for line in lines if line.has_rare_variance])
    with evaluate.using(tilted):
        if lines:
            mixer = Mixer(evaluate, rng, jump, lines)
            particles = evaluate(particles.points)
            particles, sweeps, settled = _settle(mixer, particles, progress)
            # The ESS counts whatever correlation is left, so the draws may skimp on sweeps.
            affordable = (evaluate.budget - evaluate.spent) * size // (2 * count * mixer.sweep_cost)
            sweeps = max(1, min(-(-sweeps // 2) if len(lines) > _FEW_LINES else sweeps, affordable))
        # A variance that comes from a rare stretch needs more draws than the means' ESS shows.
        enough = np.inf if ess is None or (tilted.lines and not is_rough) else ess
        draws, last = _draw(mixer, particles, sweeps, shape, enough, progress)
    faults = list(settled.faults)
    if Features(particles, lines).drift(last) > _FINAL_DRIFT and not faults:
        faults.append(_DRIFTING)
    if (lost := np.isneginf(last.values[:, 0]).mean()) > 0:
        faults.append(f"The model's density is zero or undefined at {lost:.1%} of the particles.")
    if not draws.std(axis=0)[~evaluate.discrete].all():
        faults.append("The particles collapsed onto one point.")
    efficiency = _efficiency(draws, shape)
    stages[-1] = replace(stages[-1], evaluations=evaluate.spent)
    log_weights = -tilted.log_tilt(draws)
    findings = replace(settled, faults=tuple(faults))
    return Crossing(draws, log_weights, efficiency, log_mean, stages, findings, lines)


def _temper(
    evaluate: Evaluator,
    mixer: Mixer | None,
    points: Array,
    log_base: Array,
    log_ratios: Array,
    size: int,
    rng: np.random.Generator,
    progress: Progress,
    needs_jumps: Stuck,
) -> tuple[Particles, list[Stage], float]:
    """`size` particles at beta = 1, not yet mixed, or those of a stage that needs jumps.

    Without a mixer there is one stage, which goes as far as the weights can.
    """
    on_the_way = size if points.shape[1] <= _CROWD_DIMENSION else _SCOUTS
    beta, log_mean, particles, stages = 0.0, 0.0, None, []
    log_base = log_base - logsumexp(log_base)
    while True:
        step = tempering_power(log_ratios, _STAGE_ESS, 1 - beta)
        logs = log_base + step * log_ratios
        beta = min(1.0, beta + step + 1e-12) if mixer else 1.0
        log_mean, weights = log_mean + float(logsumexp(logs)), normalise(logs)
        index = systematic_resample(weights, on_the_way if beta < 1 else size, rng)
        particles = evaluate(points[index]) if particles is None else particles.take(index)
        stages.append(
            Stage(beta, kish_ess(weights) / len(logs), fit_tail(logs).shape, evaluate.spent)
        )
        progress.update(0.7 * beta, f"bridge: stage {len(stages)}, beta = {beta:.3g}")
        if mixer is None or beta == 1:
            return particles, stages, log_mean
        particles, _, correlation = mixer.mix(particles, beta, _STAGE_CORRELATION)
        if needs_jumps(particles, correlation):
            return particles, stages, log_mean
        log_base, log_ratios = np.full(on_the_way, -np.log(on_the_way)), particles.values[:, 1]
        log_ratios = np.where(np.isfinite(log_ratios), log_ratios, -np.inf)
        if np.isneginf(log_ratios).all():
            raise ValueError("The model's density is zero or undefined at every draw.")


def _settle(
    mixer: Mixer, particles: Particles, progress: Progress, needs_jumps: Stuck | None = None
) -> tuple[Particles, int, Findings]:
    """Mix at the target until a whole round changes nothing.

    Also gives that round's sweeps. With jumps that mix slowly, nothing may change until the
    particles have forgotten that round.
    """
    hurrying, steady, fault, drifting_rounds = False, None, _DRIFTING, 0
    for round_ in range(_MOST_ROUNDS):
        progress.update(0.75, f"bridge: settling, round {round_ + 1}")
        start, spent = Features(particles, mixer.lines), mixer.evaluate.spent
        particles, sweeps, correlation = mixer.mix(particles, 1.0, _FINAL_CORRELATION)
        drift, cost = start.drift(particles), mixer.evaluate.spent - spent
        if round_ <= 1:
            first = start
        steady = steady or start
        if steady.drift(particles) > 1 or hurrying or round_ == 0:
            steady, drifting_rounds = None, round_ + 1
        elif (
            not mixer.lines
            or (correlation < _FINAL_CORRELATION and steady is start)
            or steady.correlation(particles) < _FORGOTTEN_CORRELATION
        ):
            # Stages leave particles near the target, but jumps start far away.
            more = drifting_rounds if mixer.lines and drifting_rounds > 1 else 0
            particles, correlations = _run_on(mixer, particles, more, cost, progress)
            if len(correlations) < _LEAST_RUN_ON * more:
                return particles, sweeps, Findings((_CUT_SHORT,))
            if _spikes_switch_slowly(mixer, correlations):
                return particles, sweeps, Findings((_unmixed(mixer),))
            unchecked = (_MAY_LAG,) if len(correlations) < more else ()
            return particles, sweeps, Findings(unchecked=unchecked)
        if mixer.lines and correlation >= _FINAL_CORRELATION:
            fault = _unmixed(mixer)
        if needs_jumps and needs_jumps(particles, correlation):
            break
        if mixer.lines and drift <= 1 and _will_not_forget(first.correlation(particles), round_):
            break
        # Draws that have nearly arrived say more than none, so some budget is kept for them.
        if mixer.lines and mixer.evaluate.budget - mixer.evaluate.spent < _ROUNDS_KEPT * cost:
            break
        if mixer.kernel is not None and hurrying != (far := round_ > 1 and drift > _FAST_DRIFT):
            mixer.kernel.hurry(hurrying := far)
    return particles, sweeps, Findings((fault,))


def _run_on(
    mixer: Mixer, particles: Particles, rounds: int, cost: int, progress: Progress
) -> tuple[Particles, list[float]]:
    """Mix for up to `rounds` more, at `cost` each, once the drift is lost in noise.

    Noise hides a drift of about 0.15 sd a round, which is many errors of the final means. Drift
    decays geometrically, so running as long again shrinks it by as much again. Also gives each
    round's correlation with its start.
    """
    correlations = []
    for _ in range(rounds):
        if mixer.evaluate.budget - mixer.evaluate.spent < (1 + _ROUNDS_KEPT) * cost:
            break
        progress.update(0.78, "bridge: letting the last drift die out")
        particles, _, correlation = mixer.mix(particles, 1.0, _FINAL_CORRELATION)
        correlations.append(correlation)
    return particles, correlations


def _spikes_switch_slowly(mixer: Mixer, correlations: Sequence[float]) -> bool:
    """Whether most rounds ran out of sweeps, with many elements that have spikes.

    Such elements may share a mode to which they must all switch together. It fills too slowly for
    the drift to show.
    """
    slow_rounds = sum(correlation >= _FINAL_CORRELATION for correlation in correlations)
    spikes = sum(line.has_spike for line in mixer.lines)
    return spikes > _FEW_SPIKES and slow_rounds > len(correlations) / 2


def _unmixed(mixer: Mixer) -> str:
    parts = ", ".join(line.extent for line in mixer.lines[:_NAMED_LINES])
    return f"The particles do not mix between the parts of the posterior, with {parts}."


def _has_closed_modes(mixer: Mixer, particles: Particles) -> bool:
    """Whether the particles lie in separate modes, and a whole round takes few of them across."""
    if not mixer.mode_jump.sees_modes(particles):
        return False
    return mixer.mix(particles, 1.0, _STUCK_CORRELATION)[2] > _STUCK_CORRELATION


def _will_not_forget(correlation: float, rounds: int) -> bool:
    """Whether, at the pace of these rounds, even twice the most that are allowed would not do."""
    needed = _FORGOTTEN_CORRELATION ** (rounds / (2 * _MOST_ROUNDS))
    return rounds >= _TELLING_ROUNDS and correlation > needed


def _draw(
    mixer: Mixer,
    particles: Particles,
    sweeps: int,
    shape: tuple[int, int],
    enough: float,
    progress: Progress,
) -> tuple[Array, Particles]:
    """Draws `sweeps` apart along each particle's chain, and the chains' last state.

    It stops once they fill `shape`, or their ESS is `enough`.
    """
    size, count = len(particles.points), shape[0] * shape[1]
    states: list[Array] = []

    def laid_out() -> Array:
        chosen = ((np.arange(count) + 0.5) * (size * len(states) / count)).astype(int)
        return np.stack(states, axis=1).reshape(size * len(states), -1)[chosen]

    for state in range(length := -(-count // size)):
        progress.update(0.8 + 0.2 * state / length, "bridge: drawing")
        for _ in range(sweeps):
            particles = mixer.sweep(particles, 1.0, tune=False)
        states.append(particles.points)
        # One state alone could not show that copies of a particle are still alike.
        may_stop = state > 0 and size * len(states) >= enough
        if may_stop and count * _efficiency(laid_out(), shape) >= enough:
            break
    return laid_out(), particles


def _efficiency(draws: Array, shape: tuple[int, int]) -> float:
    return min(1.0, float(relative_efficiency(draws.reshape(*shape, -1)).min()))
