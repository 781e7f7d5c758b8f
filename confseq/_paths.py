"""What ``extend`` returns: the object's values after each step, time on axis 0."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from confseq._backend import Array, backend_of
from confseq._errors import optional

_MOST_POINTS = 5000


def new_axes(ax: Any) -> Any:
    return optional("matplotlib.pyplot", "all").subplots()[1] if ax is None else ax


def _for_plot(n: Array, stream: Any, *series: Array) -> list[Any]:
    """One stream of each series, on the host and thinned to what a figure can show."""
    if series[0].ndim > 1 and stream is None:
        raise ValueError(f"The path has streams of shape {tuple(series[0].shape[1:])}; choose one with stream=.")
    index = (slice(None), *(() if stream is None else stream if isinstance(stream, tuple) else (stream,)))
    spaced = [space(1, max(len(n), 1), _MOST_POINTS) for space in (np.linspace, np.geomspace)]
    kept = np.unique(np.concatenate(spaced).round().astype(int) - 1)[: len(n)]
    return [n[kept], *(backend_of(values).to_host(values[index])[kept] for values in series)]


@dataclass(frozen=True, eq=False)
class IntervalPath:
    """A confidence sequence after each step.

    Attributes:
        n: The step numbers, as a NumPy array.
        mean: The estimate.
        lower: The lower end.
        upper: The upper end.
    """

    n: Array
    mean: Array
    lower: Array
    upper: Array

    def plot(self, ax: Any = None, *, label: str | None = None, stream: Any = None) -> Any:
        """Draw the interval, of one ``stream`` if there are many, and return the Matplotlib axes."""
        n, mean, lower, upper = _for_plot(self.n, stream, self.mean, self.lower, self.upper)
        ax = new_axes(ax)
        colour = ax.plot(n, mean, label=label)[0].get_color()
        for end in (lower, upper):  # two bands, so that one shows when the other end is infinite
            ax.fill_between(n, mean, end, where=np.isfinite(end), color=colour, alpha=0.25, linewidth=0)
        ax.set(xscale="log", xlabel="observations", ylabel="mean")
        return ax


@dataclass(frozen=True, eq=False)
class SumPath:
    """A supermartingale after each step.

    Attributes:
        n: The step numbers, as a NumPy array.
        sum: The running sum.
        bound: The bound on the sum minus its conditional means.
        p_value: The anytime-valid p-value.
    """

    n: Array
    sum: Array
    bound: Array
    p_value: Array
    _trace: Callable[[], Array] = field(repr=False)

    @cached_property
    def log_e_value(self) -> Array:
        """The logarithm of the supermartingale. It costs far more than the rest, so it is found when first read."""
        return self._trace()

    def plot(self, ax: Any = None, *, label: str | None = None, stream: Any = None) -> Any:
        """Draw the sum and its bound, of one ``stream`` if there are many, and return the Matplotlib axes."""
        n, total, bound = _for_plot(self.n, stream, self.sum, self.bound)
        ax = new_axes(ax)
        ax.plot(n, bound, "--", color=ax.plot(n, total, label=label)[0].get_color())
        ax.set(xlabel="steps", ylabel="sum (solid) and bound (dashed)")
        return ax
