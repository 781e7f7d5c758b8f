"""A confidence sequence for one fixed mean of bounded data."""

from typing import Any

from confseq import _checks
from confseq._backend import Array, Backend
from confseq._compile import formula
from confseq._engine import Recipe, layout
from confseq._errors import AssumptionError
from confseq._paths import IntervalPath
from confseq._sequence import INTERVAL_FIELDS, ConfidenceSequence, add_exactly
from confseq._wealth import BETTOR, deposit, log_wealth, raise_floor

# ``below`` bets on the distance from the lower bound, and ``above`` on that from the upper one.
_LAYOUT = layout(*INTERVAL_FIELDS, "count", "total", "carry", "due", "refuted_at", below=BETTOR, above=BETTOR)


@formula
def betting_step(xp: Any, s: Any, x: Array, low: Array, high: Array) -> tuple[Array, ...]:
    width = high - low
    s.count = s.count + 1.0
    s.total, s.carry = add_exactly(s.total, s.carry, x)
    s.mean = xp.minimum(xp.maximum(s.total / s.count, low), high)
    deposit(xp, s.below, (x - low) / width)
    deposit(xp, s.above, (high - x) / width)
    if xp.anywhere(s.count >= s.due):  # the interval is nested, so the last one stands between solves
        s.due = s.count + xp.ceil(s.count / 64.0)
        steps, sound = xp.largest(s.count), s.refuted_at == 0.0
        raise_floor(xp, s.below, s.level, steps, sound & (s.has_lower > 0.0))
        raise_floor(xp, s.above, s.level, steps, sound & (s.has_upper > 0.0))
        s.refuted_at = xp.where(sound & (s.below.floor + s.above.floor >= 1.0), s.count, s.refuted_at)
        sound = s.refuted_at == 0.0
        lower, upper = low + width * s.below.floor, high - width * s.above.floor
        s.lower = xp.where(sound, xp.maximum(lower - 1e-15 * (xp.abs(lower) + xp.abs(low)), low), low)
        s.upper = xp.where(sound, xp.minimum(upper + 1e-15 * (xp.abs(upper) + xp.abs(high)), high), high)
    return s.mean, s.lower, s.upper


class BettingCS(ConfidenceSequence):
    """Nested intervals, valid at all times at once, for one fixed mean of bounded data.

    >>> cs = BettingCS(alpha=0.05, bounds=(0, 1))
    >>> path = cs.extend([0, 1, 1, 1] * 250)
    >>> round(cs.lower, 2), round(cs.upper, 2)
    (0.7, 0.8)

    Every value must have the same mean given the past, as independent draws from one population do. In return
    the interval is tighter than `MeanCS`'s, above all for rare events. It is solved anew after each of the
    first 64 values, and then whenever their number has grown by 1/64.

    If the data rule out every mean, one stream raises `AssumptionError` and takes no more data. Among many
    streams, that one is marked in `refuted` and the rest go on. Either way its interval goes back to ``bounds``.

    Args:
        alpha: The error probability.
        bounds: ``(low, high)``, between which every value lies.
        side: ``"both"``; or ``"lower"`` or ``"upper"``, to spend all of alpha on that end.
        shape: The shape of an array of separate streams.
        backend: ``"numpy"`` or ``"cupy"``. By default, that of the first data.
        threads: How many threads share the streams, on NumPy.
    """

    def __init__(
        self,
        *,
        alpha: float = 0.05,
        bounds: tuple[float, float],
        side: str = "both",
        shape: int | tuple[int, ...] = (),
        backend: str | None = None,
        threads: int = 1,
    ) -> None:
        super().__init__(alpha, shape, backend, threads)
        self._low, self._high = self._settings["bounds"] = _checks.interval("bounds", bounds)
        self._start(Recipe(_LAYOUT, betting_step, 3), self._sides(side) | {"lower": self._low, "upper": self._high})

    @property
    def refuted(self) -> Array:
        """Whether the data have ruled out every fixed mean, for each stream."""
        return self._read("refuted_at") > 0

    def update(self, x: Array) -> None:
        """Take one value."""
        if self._takes_plain(x) and self._low <= x <= self._high:
            self._stop_if_refuted(self._streams)
            self._step_one(x, self._low, self._high)
            self._stop_if_refuted(self._streams)
        else:
            self._take("x", x)

    def extend(self, xs: Array) -> IntervalPath:
        """Take many values, time on axis 0."""
        return self._take("xs", xs, "steps")

    def _take(self, name: str, values: Any, *axes: str) -> IntervalPath:
        self._stop_if_refuted(self._streams)
        xp, values = self._data(name, values, *axes)
        _checks.within(xp, name, values, self._low, self._high, "bounds")
        values, streams = values if axes else values[None, ...], self._trial(xp)
        mean, lower, upper = self._run(xp, streams, (values, self._low, self._high))
        if not self._shape and (last := int(streams.read("refuted_at")[0])):
            # Stop at the very value at which update would have stopped.
            values, streams = values[: last - self._n], self._trial(xp)
            self._run(xp, streams, (values, self._low, self._high))
        n = self._commit(xp, streams, values.shape[0])
        self._stop_if_refuted(streams)
        return IntervalPath(n, mean, lower, upper)

    def _stop_if_refuted(self, streams: Any) -> None:
        if not self._shape and (last := int(streams.read("refuted_at")[0])):
            raise AssumptionError(
                f"After {last} values, no fixed mean fits the data (a true one would let this happen with "
                f"probability at most alpha = {self._alpha}). If the mean drifts or the data are sorted, use MeanCS."
            )

    def _log_evidence(self, xp: Backend, s: Any, null: Array) -> tuple[Array, Array]:
        low, high = self._low, self._high
        _checks.require(xp, "null", null, (null >= low) & (null <= high), f"pass a mean within bounds {low, high}")
        return (
            log_wealth(xp, s.below, (null - low) / (high - low), self._n)[0],
            log_wealth(xp, s.above, (high - null) / (high - low), self._n)[0],
        )

    def _p_value(self, xp: Backend, s: Any, null: Array, from_e_value: Array) -> Array:
        # A null that the nested interval has left behind had an e-value of 1/alpha at some earlier time.
        left_behind = (null < s.lower) | (null > s.upper) | (s.refuted_at > 0.0)
        return xp.where(left_behind, xp.minimum(from_e_value, self._alpha), from_e_value)
