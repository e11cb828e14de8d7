"""How a solve is getting on, from the residuals of its tests. An eager solve computes all of this in NumPy."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jax.typing import DTypeLike

from jadmm._core import Numeric, epsilon, namespace, select
from jadmm._optimality._scales import ROUNDING

SHORTEST_WINDOW = 25
SHORTEST_WAIT = 100
PROGRESS = 0.9  # a residual has fallen if it is below this fraction of an earlier one
TRIAL_SHARE = 0.2  # a plateau may end at any time, so a method seems to need at most its iterations so far over this


class Mark(NamedTuple):
    iteration: Numeric
    residual: Numeric


class Monitor(NamedTuple):
    """The record of the running method. Its windows and waits grow from the iteration at which it `began`.

    Attributes:
        window: The end of the last window. One with too little progress calls for the certificates.
        windows: How many have ended.
        progress: Where the residual last fell.
        rate: Where the rate of convergence was last measured.
    """

    began: Numeric
    window: Mark
    windows: Numeric
    progress: Mark
    rate: Mark

    @staticmethod
    def start(iteration: Numeric, precision: DTypeLike) -> Monitor:
        mark = Mark(iteration, np.dtype(precision).type(np.inf))
        return Monitor(iteration, mark, np.int32(0), mark, mark)

    def ends_window(self, now: Mark) -> Numeric:
        length = now.iteration - self.window.iteration
        return (length >= SHORTEST_WINDOW) & (8 * length >= self.window.iteration - self.began)

    def is_slow(self, now: Mark) -> Numeric:
        """Whether a window ends here with too little progress."""
        return self.ends_window(now) & (self.has_waited(now) | (now.residual > PROGRESS * self.window.residual))

    def has_waited(self, now: Mark) -> Numeric:
        wait = now.iteration - self.progress.iteration
        return ~self._is_progress(now) & (wait > SHORTEST_WAIT) & (3 * wait > now.iteration - self.began)

    def after(self, now: Mark) -> Monitor:
        window, windows = select(self.ends_window(now), (now, self.windows + 1), (self.window, self.windows))
        return self._replace(
            window=window, windows=windows, progress=select(self._is_progress(now), now, self.progress)
        )

    def extrapolated(self, work: Numeric, aim: Numeric) -> tuple[Monitor, Numeric]:
        """The iterations to `aim` at the latest rate, once the `work` done has grown by half; and until then 0."""
        xp, least, span = namespace(self), self.progress.residual, work - self.rate.iteration
        is_due = (span >= SHORTEST_WINDOW) & (2 * span >= self.rate.iteration - self.began)
        to_go, gone = xp.log(xp.stack([least / aim, self.rate.residual / least]))
        remaining = xp.fmin(span.astype(aim.dtype) * to_go / gone, (work - self.began).astype(aim.dtype) / TRIAL_SHARE)
        return self._replace(rate=select(is_due, Mark(work, least), self.rate)), xp.where(is_due, remaining, 0)

    def _is_progress(self, now: Mark) -> Numeric:
        """At the level of rounding, a smaller residual is only luck."""
        least = self.progress.residual
        return (now.residual < PROGRESS * least) & (least > ROUNDING * epsilon(least.dtype))
