"""A confidence sequence for a mean that may drift."""

import math
from typing import Any

from confseq import _checks
from confseq._backend import Array, Backend
from confseq._checks import HUGE
from confseq._compile import formula
from confseq._engine import Recipe, layout
from confseq._mixture import TANGENT, depth_for, log_mixture, mixture_boundary, subgaussian_scale
from confseq._paths import IntervalPath
from confseq._sequence import INTERVAL_FIELDS, ConfidenceSequence, add_exactly, set_interval

_LAYOUT = layout(
    *INTERVAL_FIELDS,
    "count",
    "total",
    "carry",
    "forecast",
    "squares",  # of the forecast's errors; or the sum of the variance proxies
    "scale",
    "low",  # the averages of the bounds so far
    "high",
    below=TANGENT,
    above=TANGENT,
)


@formula
def _add(xp: Any, s: Any, x: Array, square: Array, fall: Array, rise: Array) -> tuple[Array, ...]:
    """``fall`` and ``rise`` bound how far x could have been below and above its forecast."""
    s.count, s.squares = s.count + 1.0, s.squares + square
    s.total, s.carry = add_exactly(s.total, s.carry, x)
    s.mean = xp.minimum(xp.maximum(s.total / s.count, s.low), s.high)
    below = mixture_boundary(xp, s.below, s.squares, fall, s.scale, s.level)
    above = mixture_boundary(xp, s.above, s.squares, rise, s.scale, s.level)
    share = 1.0 / s.count
    set_interval(xp, s, below * share, above * share, s.low, s.high)
    return s.mean, s.lower, s.upper


@formula
def bounded_mean_step(xp: Any, s: Any, x: Array, low: Array, high: Array) -> tuple[Array, ...]:
    first, share = s.count == 0.0, 1.0 / (s.count + 1.0)
    s.scale = xp.where(first, high - low, s.scale)
    s.low, s.high = s.low + (low - s.low) * share, s.high + (high - s.high) * share
    running = xp.where(first, (low + high) / 2.0, s.forecast)
    forecast = xp.minimum(xp.maximum(running, low), high)
    s.forecast = running + (x - running) / (s.count + 2.0)
    return _add(xp, s, x, (x - forecast) * (x - forecast), forecast - low, high - forecast)


@formula
def subgaussian_mean_step(xp: Any, s: Any, x: Array, variance: Array, zero: Array) -> tuple[Array, ...]:
    s.scale = subgaussian_scale(xp, variance, s.level)
    return _add(xp, s, x, variance, zero, zero)


class MeanCS(ConfidenceSequence):
    """An interval, valid at all times at once, for the running average of the conditional means.

    >>> cs = MeanCS(alpha=0.05, bounds=(0, 1))
    >>> path = cs.extend([0, 1, 1, 1] * 250)
    >>> round(cs.lower, 2), round(cs.upper, 2)
    (0.7, 0.8)

    The values may depend on each other, and their means may drift. If they share one mean, the interval is for
    that. Declare fixed ``bounds``, or a ``variance``, or neither and then bounds with each step.

    Args:
        alpha: The error probability.
        bounds: ``(low, high)``, between which every value lies. The width adapts to the data's variance.
        variance: A sub-Gaussian variance proxy for each value about its conditional mean.
        side: ``"both"``; or ``"lower"`` or ``"upper"``, to spend all of alpha on that end.
        shape: The shape of an array of separate streams.
        backend: ``"numpy"`` or ``"cupy"``. By default, that of the first data.
        threads: How many threads share the streams, on NumPy.
    """

    def __init__(
        self,
        *,
        alpha: float = 0.05,
        bounds: tuple[float, float] | None = None,
        variance: float | None = None,
        side: str = "both",
        shape: int | tuple[int, ...] = (),
        backend: str | None = None,
        threads: int = 1,
    ) -> None:
        super().__init__(alpha, shape, backend, threads)
        self._declare(bounds, variance)
        low, high = self._bounds or (-math.inf, math.inf)
        initial = self._sides(side) | {"lower": low, "upper": high}
        if self._variance is None:
            self._start(Recipe(_LAYOUT, bounded_mean_step, 3), initial)
        else:
            self._start(Recipe(_LAYOUT, subgaussian_mean_step, 3), initial | {"low": low, "high": high})

    def update(self, x: Array, *, bounds: tuple[Array, Array] | None = None) -> None:
        """Take one value. ``bounds``, known before the value was seen, replaces the object's for this step."""
        if bounds is None and self._takes_plain(x):
            if self._bounds and self._bounds[0] <= x <= self._bounds[1]:
                self._step_one(x, *self._bounds)
                return
            if self._variance and -HUGE <= x <= HUGE:
                self._step_one(x, self._variance, 0.0)
                return
        self._take("x", x, bounds)

    def extend(self, xs: Array, *, bounds: tuple[Array, Array] | None = None) -> IntervalPath:
        """Take many values, time on axis 0. Each end of ``bounds`` is one number or one for each value."""
        return self._take("xs", xs, bounds, "steps")

    def _take(self, name: str, values: Any, bounds: Any, *axes: str) -> IntervalPath:
        xp, values = self._data(name, values, *axes)
        if self._variance is not None:
            if bounds is not None:
                raise ValueError("bounds were passed, but this MeanCS was built with variance=; leave them out.")
            _checks.finite(xp, name, values)
            known = (self._variance, 0.0)
        else:
            known = self._step_bounds(xp, bounds, values.shape[0] if axes else None)
            _checks.within(xp, name, values, *known, "bounds")
        return self._advance(xp, (values if axes else values[None, ...], *known))

    def _step_bounds(self, xp: Backend, bounds: Any, steps: int | None) -> tuple[Array, Array]:
        if bounds is None:
            if self._bounds is None:
                raise ValueError("bounds is None; pass bounds=(low, high) here, or bounds= or variance= to MeanCS.")
            return self._bounds
        low, high = (self._beside(xp, "bounds", end, steps) for end in _checks.pair("bounds", bounds))
        for end in (low, high):
            _checks.finite(xp, "bounds", end)
        _checks.require(xp, "The width of bounds", high - low, high - low >= _checks.TINY, "pass low < high")
        return low, high

    def _log_evidence(self, xp: Backend, s: Any, null: Array) -> tuple[Array, Array]:
        excess = (s.mean - null) * s.count
        depth = depth_for(xp, xp.abs(excess) + xp.sqrt(s.squares), s.scale, 40.0)
        return (
            log_mixture(xp, excess, s.squares, s.below.limit, s.scale, depth),
            log_mixture(xp, -excess, s.squares, s.above.limit, s.scale, depth),
        )
