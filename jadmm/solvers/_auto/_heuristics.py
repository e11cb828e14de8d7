"""The numbers that Auto's ADMM is tuned by. They change its speed, and never its fixed points."""

from __future__ import annotations

import dataclasses


@dataclasses.dataclass(frozen=True)
class Heuristics:
    # Scaling
    probe_noise: float = 0.7  # the log-deviation that a few probes show on a uniform diagonal, which is ignored
    ruiz_rounds: int = 5  # at most. Each halves the logarithms of a Hessian's imbalance
    settled_range: float = 16  # of one round's factors, which ends them: the probes' noise alone spans about 6
    sinkhorn_rounds: int = 30  # at most, for a matrix whose entries are known
    probed_rounds: int = 3  # for one that is probed, since the errors add up from round to round
    settled_scale: float = 0.3  # Sinkhorn's iteration ends when no row changes by more, in logarithms
    largest_probe: int = 30_000_000  # entries of the temporary array that forming AAᴴ from products may take
    few_columns: int = 32  # up to this size a block's operator is made dense, to join it with another block's

    # First penalties
    first_penalty: float = 0.5  # of a multiplier's size over a variable's: a low start keeps early iterates sparse
    free_weight: float = 1e-2  # a free block should follow the others, but a lighter one leaves a projection singular
    steepest: float = 1e6  # the most that a steep function raises its own penalty
    proximal_weight: float = 1e-3  # a block that nothing weighs takes proximal steps this much longer than the natural

    # Updates of the penalties
    shortest_wait: int = 4  # iterations, which a movement needs to mean anything
    wait_divisor: int = 6  # later the wait is this share of all iterations so far, so acceleration can gather speed
    warm_wait: int = 16  # a penalty that came with a warm start is probably right
    last_update: int = 100_000  # from here on it is the plain method, whose convergence is guaranteed
    damping: float = 0.7  # the share of the imbalance, in logarithms, that one update removes without overshooting
    most_carried: float = 1.5  # of the last change, in logarithms, into the next. More overshoots
    climb: int = 30  # iterations in which a change is carried. Later the penalties only swing further for it
    largest_imbalance: float = 30  # one side may not have moved at all
    size_weight: float = 0.15  # the convergence test is relative, so the iterates' sizes count beside their movements
    largest_size_imbalance: float = 1e4
    kept_precision: float = 1e-5  # of multipliers and variables alike: a tenth of single precision's default tol
    smallest_change: float = 2  # a smaller factor is not worth the accelerator's memory
    spread: float = 1e3  # a penalty whose constraint has settled would run off, and is held this near the others
    single_spread: float = 10  # in single precision, where a wider one makes projections singular
    runaway: float = 6e7  # a penalty that has changed by this factor suggests that there is no solution
    largest_log_penalty: float = 25  # which keeps its square within single precision

    # Cycles of the penalties in a slow tail
    first_cycle: int = 100  # a solve that ends sooner has no tail
    dual_leads: tuple[float, float] = (20, 300)  # the ratios of the residuals at which a cycle starts and ends
    largest_lead: float = 5e3  # they drop by that ratio, up to this: one residual may have all but vanished
    cycle_growth: float = 3  # a larger step leaves errors that neither of its ends damps
    cycle_steps: int = 10  # at most, from one drop to the next
    cycle_wait: tuple[int, int] = (20, 24)  # iterations on a step: at least this many, and this share of all so far
    cycle_gain: float = 0.7  # of the residual, which a cycle must reach for another to follow

    # Linearised smooth parts
    largest_curvature: float = 1.5  # of the metric's. The map stays averaged up to 2
    fastest_shrink: float = 0.25  # of the Lipschitz factor in one update
    worthwhile_shrink: float = 0.6  # a milder one is not worth the accelerator's memory
    first_measurement: int = 24  # a solve that has ended by this iteration did not need a better metric
    distortion: float = 10  # how far the curvatures of two entries must have drifted apart for a new metric to pay
    measurement_gaps: tuple[float, float] = (1.2, 2)  # factors on the iteration, after a new metric and after none

    # Anderson acceleration
    memory: tuple[int, int] = (2, 10)  # the fewest and the most differences
    coupled_memory: int = 24  # several penalties or a smooth part make for more slow modes, which each need one
    smooth_memory: int = 6  # the fewest with a smooth part
    cached_entries: int = 2**19  # past this many, differences cost more to read than they save
    short_memory: int = 7  # up to this many rows are added one by one, which fuses with what follows
    rejected_growth: float = 1.5  # an extrapolation that makes the residual this much larger is undone
    total_growth: float = 100  # and so is one that leaves it this much above its least
    ridge: float = 1e-10  # keeps the least squares regular when differences are parallel
    drift_ridge: float = 1e-4  # of the squared residual, so that a steady drift is not taken for a slow decay

    # Halpern's iteration
    smooth_reflection: float = 1.4  # a linearised smooth part leaves the map only 2/3-averaged, so less than 2
    restart_decays: tuple[float, float] = (0.2, 0.6)  # of the residual: enough, and enough once it has begun to rise


HEURISTICS = Heuristics()
