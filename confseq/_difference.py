"""A confidence sequence for the difference between two arms' means."""

import math
from typing import Any

from confseq import _checks
from confseq._backend import Array, Backend
from confseq._checks import HUGE
from confseq._compile import formula
from confseq._engine import Recipe, layout
from confseq._exponents import psi
from confseq._mixture import TOP_BET, log_weight, rung_bet, rung_of, subgaussian_scale
from confseq._paths import IntervalPath
from confseq._sequence import INTERVAL_FIELDS, ConfidenceSequence, add_exactly, set_interval

_ARM = layout("count", "total", "carry", "forecast", "squares")
# ``limit`` is the width of the bounds and ``variance`` the declared proxy; the one not in use is 0.
_LAYOUT = layout(*INTERVAL_FIELDS, "limit", "variance", "scale", "reach", control=_ARM, treatment=_ARM)


@formula
def _add(xp: Any, s: Any, arm: Any, x: Array, chosen: Array) -> None:
    square = xp.where(s.limit > 0.0, (x - arm.forecast) * (x - arm.forecast), s.variance)
    total, carry = add_exactly(arm.total, arm.carry, x)
    arm.total, arm.carry = xp.where(chosen, total, arm.total), xp.where(chosen, carry, arm.carry)
    arm.squares = xp.where(chosen, arm.squares + square, arm.squares)
    arm.count = xp.where(chosen, arm.count + 1.0, arm.count)
    arm.forecast = xp.where(chosen, arm.forecast + (x - arm.forecast) / (arm.count + 1.0), arm.forecast)


@formula
def _arm_cost(xp: Any, s: Any, arm: Any, stake: Array) -> Array:
    """A cost such that the arm's log mixture is at least ``stake * (error of its mean) - cost``.

    It comes from the two rungs next to ``stake / count``, in shares that average to that bet.
    """
    bet = stake / xp.maximum(arm.count, 1.0)
    k = xp.maximum(xp.floor(rung_of(xp, bet, s.scale)), 0.0)
    larger, smaller = rung_bet(xp, k, s.scale), rung_bet(xp, k + 1.0, s.scale)
    share = xp.minimum(xp.maximum((bet - smaller) / (larger - smaller), 1e-16), 1.0 - 2e-16)
    first = psi(xp, larger, s.limit) * arm.squares + xp.log(share) - log_weight(xp, k)
    second = psi(xp, smaller, s.limit) * arm.squares + xp.log1p(-share) - log_weight(xp, k + 1.0)
    return share * first + (1.0 - share) * second


@formula
def _noise(xp: Any, s: Any) -> tuple[Array, Array]:
    """About the variance of the estimate, and the smaller arm's size."""
    first, second = xp.maximum(s.control.count, 1.0), xp.maximum(s.treatment.count, 1.0)
    return s.control.squares / (first * first) + s.treatment.squares / (second * second), xp.minimum(first, second)


@formula
def _stake_and_cost(xp: Any, s: Any, inverse_stake: Array, size: Array) -> tuple[Array, Array]:
    # Every stake is valid at once, so it may be chosen after the fact.
    stake = 1.0 / xp.maximum(inverse_stake + 0.8 * s.limit / size, s.scale / (TOP_BET * size))
    return stake, _arm_cost(xp, s, s.control, stake) + _arm_cost(xp, s, s.treatment, stake)


@formula
def _stake_for_interval(xp: Any, s: Any) -> tuple[Array, Array]:
    noise, size = _noise(xp, s)
    return _stake_and_cost(xp, s, xp.sqrt(noise / (2.0 * (s.level + 5.5))), size)


@formula
def difference_step(xp: Any, s: Any, x: Array, arm: Array, zero: Array) -> tuple[Array, ...]:
    _add(xp, s, s.control, x, arm == 0.0)
    _add(xp, s, s.treatment, x, arm == 1.0)
    seen = (s.control.count > 0.0) & (s.treatment.count > 0.0)
    control = s.control.total / xp.maximum(s.control.count, 1.0)
    treatment = s.treatment.total / xp.maximum(s.treatment.count, 1.0)
    s.mean = xp.where(seen, treatment - control, 0.0)
    stake, cost = _stake_for_interval(xp, s)
    radius = xp.where(seen, (s.level + cost) / stake + 1e-15 * xp.abs(control), math.inf)
    set_interval(xp, s, radius, radius, -s.reach, s.reach)
    return xp.where(seen, s.mean, math.nan), s.lower, s.upper


class DifferenceCS(ConfidenceSequence):
    """An interval, valid at all times at once, for the mean of arm 1 minus the mean of arm 0.

    >>> cs = DifferenceCS(alpha=0.05, bounds=(0, 1))
    >>> _ = cs.extend([0, 0, 0, 1] * 500, arm=0)
    >>> _ = cs.extend([0, 1] * 400, arm=1)
    >>> cs.mean, cs.lower > 0, cs.test(0).p_value < 0.001
    (0.25, True, True)

    The arms may differ in size and arrive in any order, if each value's arm is settled before the value is seen.
    The means may drift: each arm's is then the average of the conditional means of its own values.

    Args:
        alpha: The error probability.
        bounds: ``(low, high)``, between which every value lies.
        variance: In place of bounds, a sub-Gaussian variance proxy for each value.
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
        initial = self._sides(side)
        if self._bounds:
            low, high = self._bounds
            initial |= dict.fromkeys(("limit", "scale", "reach"), high - low)
            initial |= dict.fromkeys(("control.forecast", "treatment.forecast"), (low + high) / 2)
        elif self._variance:
            scale = subgaussian_scale(math, self._variance, initial["level"])
            initial |= {"variance": self._variance, "scale": scale, "reach": math.inf}
        else:
            raise ValueError("bounds and variance are both None; pass bounds=(low, high) or variance=.")
        ends = {"lower": -initial["reach"], "upper": initial["reach"]}
        self._start(Recipe(_LAYOUT, difference_step, 3), initial | ends)

    @property
    def mean(self) -> Array:
        """Arm 1's sample mean minus arm 0's; NaN until both have data."""
        s = self._streams.view()
        return self._shaped(self._xp.where(s.control.count * s.treatment.count > 0, s.mean, math.nan))

    def update(self, x: Array, *, arm: Array) -> None:
        """Take one value, from ``arm`` 0 or 1."""
        low, high = self._bounds or (-HUGE, HUGE)
        if self._takes_plain(x) and self._takes_plain(arm) and low <= x <= high and arm in (0, 1):
            self._step_one(x, arm, 0.0)
        else:
            self._take("x", x, arm)

    def extend(self, xs: Array, *, arm: Array) -> IntervalPath:
        """Take many values, time on axis 0. ``arm`` is 0 or 1, for all of them or for each."""
        return self._take("xs", xs, arm, "steps")

    def _take(self, name: str, values: Any, arm: Any, *axes: str) -> IntervalPath:
        xp, values = self._data(name, values, *axes)
        arm = self._beside(xp, "arm", arm, values.shape[0] if axes else None)
        _checks.require(xp, "arm", arm, (arm == 0) | (arm == 1), "pass 0 or 1 (False or True)")
        if self._bounds:
            _checks.within(xp, name, values, *self._bounds, "bounds")
        else:
            _checks.finite(xp, name, values)
        return self._advance(xp, (values if axes else values[None, ...], arm, 0.0))

    def _log_evidence(self, xp: Backend, s: Any, null: Array) -> tuple[Array, Array]:
        noise, size = _noise(xp, s)
        seen = s.control.count * s.treatment.count > 0

        def against(excess: Array) -> Array:
            # The stake that suits this excess, or the interval's own, so that the two never disagree.
            suited = _stake_and_cost(xp, s, noise / xp.maximum(excess, xp.sqrt(noise) + _checks.TINY), size)
            values = [stake * excess - cost for stake, cost in (suited, _stake_for_interval(xp, s))]
            return xp.where(seen, xp.maximum(*values), -math.inf)

        return against(s.mean - null), against(null - s.mean)
