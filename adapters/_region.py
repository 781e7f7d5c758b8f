"""The region certificate."""

import math
from typing import Any

import numpy as np

from confseq import _checks, _storage
from confseq._backend import Array, HostArray
from confseq._errors import AssumptionError
from confseq.adapters._certificate import Certificate
from confseq.adapters._feasible import (
    Ball,
    Box,
    Projection,
    checked_projection,
    describe_projection,
    projected,
    require_feasible,
    restore_projection,
)
from confseq.adapters._intake import checked_points
from confseq.adapters._noise import BoundedGradients, Noise, noise_from
from confseq.adapters._region_constraints import refresh_within
from confseq.adapters._region_ledger import BOOK, CENTRE, PENDING, POINT, Ledger, empty_ledger, open_windows
from confseq.adapters._region_solve import REFUTATIONS, ROUNDING, refresh
from confseq.adapters._region_steps import DevicePending, add_steps, note_path, run_freely
from confseq.adapters._steps import Steps, frozen, squared_norms

_WIDEST_MATRIX = 200  # past this dimension, the eigenvalues cost more than the gradients that they save
_NUMBERS_PER_CALL = 2**21  # Python sees Ctrl-C between calls
_NOTHING = frozen(np.empty((0, 0, 0)))
_AIMED_SHARE = 0.9  # of alpha, when there is a target


class RegionCertificate(Certificate):
    """Bounds ``f(point) - f*`` and the distance to the optimum, for any optimiser, at all times at once.

    >>> import numpy as np
    >>> from confseq.adapters import SubGaussianNoise
    >>> rng, x = np.random.default_rng(0), np.ones(3)
    >>> cert = RegionCertificate(mu=1, noise=SubGaussianNoise(1), tol=0.01)
    >>> while cert.bound > 0.01:
    ...     gradients = x + rng.normal(size=(32, 3))  # of f(x) = |x|^2 / 2
    ...     cert.update(x, gradients)
    ...     x = x - gradients.mean(axis=0) / (cert.n + 1)
    >>> bool(cert.point @ cert.point / 2 < cert.bound), bool(x @ x < cert.squared_distance(x))
    (True, True)

    The points and the batch sizes may be chosen in any way from the past. Given the past, a batch's gradients
    must be independent, each with the mean ``grad f(x)``. Both bounds hold on one event of probability
    ``1 - alpha``. They are solved anew when the number of gradients has grown by 2% or more. The construction
    is this project's own: docs/region.md has its proof.

    If no optimum fits the data, `update` raises `AssumptionError`, and nothing is certified from then on.

    Args:
        mu: The strong-convexity constant.
        noise: What is known about the gradients.
        alpha: The error probability.
        radius: r_1, a bound on ``|x_1 - x*|``. It only speeds up the start.
        tol: The suboptimality that you mean to stop at, if you know it. Most of alpha is then spent near there.
        project: The projection on the feasible set. The bound levels off without it, if the optimum is on the
            boundary.
        wide: Keep one number in place of each d x d matrix: looser, but O(d). By default, when d > 200.
        backend: ``"numpy"`` or ``"cupy"``. By default, that of the first point.
    """

    def __init__(
        self,
        *,
        mu: float,
        noise: Noise,
        alpha: float = 0.01,
        radius: float | None = None,
        tol: float | None = None,
        project: Projection | None = None,
        wide: bool | None = None,
        backend: str | None = None,
    ) -> None:
        super().__init__(mu, noise, alpha, backend)
        radius = None if radius is None else _checks.positive("radius", radius, or_zero=True)
        tol = None if tol is None else _checks.positive("tol", tol)
        if wide not in (None, True, False):
            raise ValueError(f"wide is {wide!r}; pass True, False, or None to choose by dimension.")
        self._settings |= {"radius": radius, "tol": tol, "wide": None if wide is None else bool(wide)}
        self._project = checked_projection(project)
        self._pending: DevicePending | None = None
        self._book = book = np.zeros(1, BOOK)
        self._ledger = empty_ledger(book, 0, wide=True)

        level, reach = -math.log(self._alpha), math.inf if radius is None else radius
        if isinstance(noise, BoundedGradients):
            book["G"], book["noise"] = noise.G, noise.G**2
            book["least_radius"] = ROUNDING * min(reach or math.inf, noise.G / self._mu)
            reach = max(min(reach, noise.G / self._mu), book["least_radius"][0])
        else:
            book["sigma2"] = noise.sigma2
        book["mu"], book["bound"], book["radius"] = self._mu, math.inf, reach
        book["first_opening"] = 2 * level / self._mu / reach / reach if reach else 0.0
        book["level"] = level if tol is None else level - math.log(1 - _AIMED_SHARE)
        book["aimed_level"] = level - math.log(_AIMED_SHARE)
        book["aimed_opening"] = math.inf if tol is None else 0.4 * level / tol
        book["tol"] = tol or 0.0

    @property
    def point(self) -> Array:
        """The point that `bound` is for: a weighted average of recent points. None while there is no bound."""
        return self._xp.put(self._ledger.marks[POINT].copy()) if self.bound < math.inf else None

    @property
    def centre(self) -> Array:
        """The centre of the ball that holds the optimum. None before the first step."""
        return self._xp.put(self._ledger.marks[CENTRE].copy()) if self.n else None

    def squared_distance(self, x: Array) -> float:
        """A bound on ``|x - x*|**2``, for any x at all. It is least at `centre`."""
        xp = self._backend_for(x)
        point = checked_points(xp, "x", x, self._dimension, many=False)[0, :]
        if not self.n:
            return math.inf
        reach = math.sqrt(squared_norms(xp, point - xp.put(self._ledger.marks[CENTRE]))) + self._radius
        return reach * reach

    @property
    def _radius(self) -> float:
        return float(self._book["radius"][0])

    @property
    def _point_norm(self) -> float:
        return float(np.linalg.norm(self._ledger.marks[POINT]))

    def _is_wide(self, dimension: int) -> bool:
        wide = self._settings["wide"]
        return not isinstance(self._noise, BoundedGradients) or (dimension > _WIDEST_MATRIX if wide is None else wide)

    def _intake(self, x: Any, gradients: Any, *, many: bool) -> Steps:
        steps = super()._intake(x, gradients, many=many)
        if self._project is not None and len(steps):
            require_feasible(steps.xp, self._project, "xs" if many else "x", steps.points, x)
        return steps

    def _take(
        self, steps: Steps, step_size: Any, *, stop_at: float = -1.0, measure: str = "", detail: bool = False
    ) -> dict[str, Array]:
        self._stop_if_refuted()
        xp, count, dimension = steps.xp, len(steps), steps.points.shape[1]
        path = (np.empty(count), np.empty(count), *np.empty((2, count, dimension if detail else 0)))
        goal = (-1.0, math.sqrt(stop_at) * (1 - 1e-15)) if measure == "distance" and stop_at > 0 else (stop_at, -1.0)
        taken = self._consume(steps, path, goal) if count else 0
        bounds, radii = path[0][:taken], path[1][:taken]
        if not detail:
            return {"bound": radii * radii if measure == "distance" else bounds}
        path[2][bounds == math.inf] = math.nan
        return {"bound": bounds, "point": xp.put(path[2]), "centre": xp.put(path[3]), "radius": radii}

    def _consume(self, steps: Steps, path: tuple[HostArray, ...], goal: tuple[float, float]) -> int:
        self._settle(steps)
        block, arrays, t = self._block(steps), tuple(self._ledger), 0
        stride = max(_NUMBERS_PER_CALL // (steps.size * self._dimension), 1)
        while t < len(steps) and not (t and (self.bound <= goal[0] or self._radius <= goal[1])):
            span = (t, min(t + stride, len(steps)))
            if self._pending is None and self._project is None:
                t = run_freely(arrays, block, steps.size, span, path, goal)
            else:
                if self._pending is None:
                    t, due = add_steps(arrays, block, steps.size, span)
                else:
                    t, due = self._pending.add_steps(self._ledger, block, steps.size, span)
                note_path(arrays, path, span[0], t)
                if due:
                    self._refresh()
                    note_path(arrays, path, t - 1, t)
            self._stop_if_refuted()
        return t

    def _settle(self, steps: Steps) -> None:
        """Take the dimension, the first ball's centre and the device from the first steps."""
        xp = steps.xp
        if not self.n:
            self._dimension = steps.points.shape[1]
            self._ledger = empty_ledger(self._book, self._dimension, self._is_wide(self._dimension))
            self._ledger.marks[CENTRE] = xp.to_host(steps.points[0, :])
            if not self._book["G"][0] and not self._book["sigma2"][0]:
                # With no noise, any proxy is valid and the first gradient is no random quantity.
                self._book["sigma2"] = max(1e-16 * float(squared_norms(xp, steps.means[0, :])), 1e-100)
            open_windows(tuple(self._ledger))
        if self._pending is None and not xp.is_numpy:
            self._pending = DevicePending(xp, self._ledger)
        self._xp, self._follows_arrays = xp, False

    def _block(self, steps: Steps) -> tuple[Array, ...]:
        """The points, the means, the norms, and either the gradients or second moments of the ledger's own shape."""
        xp, side, gradients, moments = steps.xp, self._ledger.matrices.shape[1], None, None
        if not isinstance(self._noise, BoundedGradients):
            moments = xp.full((len(steps), 1, 1), self._book["sigma2"][0])
        elif side > 1 and (steps.gradients is not None or steps.moments is not None):
            by_moments = steps.gradients is None or (xp.is_numpy and steps.size >= side)
            gradients, moments = (None, steps.second_moments()) if by_moments else (steps.gradients, None)
        else:
            steps.exact = False
            moments = xp.put(steps.top_eigenvalues()[:, None, None] * np.eye(side))
        norms = np.empty((len(steps), 2))
        norms[:, 0] = self._book["G"][0] if steps.limits is None else steps.limits
        norms[:, 1] = norms[:, 0] if steps.longest is None else steps.longest
        block = (steps.points, steps.means, norms, gradients, moments)
        return tuple(_NOTHING if part is None else frozen(part) for part in block) if xp.is_numpy else block

    def _refresh(self) -> None:
        if self._pending is not None:
            self._pending.copy_into(self._ledger)
        try:
            if self._project is None:
                refresh(tuple(self._ledger))
            else:
                refresh_within(self._ledger, self._project_on_host)
        finally:
            if self._pending is not None:
                self._pending = DevicePending(self._xp, self._ledger)

    def _catch_up(self) -> None:
        """Count the steps since the last refresh, when no more will come."""
        if self._ledger.slots["weight"][PENDING] > 0:
            self._refresh()
            self._stop_if_refuted()

    def _feasible_centre(self) -> Array:
        """Projecting the centre brings it no further from the optimum."""
        centre = self._ledger.marks[CENTRE].copy()
        return self._xp.put(centre if self._project is None else self._project_on_host(centre))

    def _project_on_host(self, x: HostArray) -> Any:
        assert self._project is not None
        if isinstance(self._project, Ball | Box):
            return self._project(x)
        return self._xp.to_host(projected(self._xp, self._project, self._xp.put(x)))

    def _stop_if_refuted(self) -> None:
        if reason := int(self._book["refuted"][0]):
            self._book["bound"] = self._book["radius"] = math.inf
            raise AssumptionError(
                f"At step {self.n}, no optimum fits the gradients: {REFUTATIONS[reason]}. Most likely mu = {self._mu} "
                "is overstated. Or radius or the noise is understated, or the gradients are biased or dependent "
                f"(clipping, shuffled epochs). By chance alone this has probability at most {self._alpha}. "
                "Nothing is certified; mend the cause and start a new certificate."
            )

    def _arrays(self, ledger: Ledger) -> _storage.Arrays:
        records = _storage.fields_of(ledger.book, "book") | _storage.fields_of(ledger.slots, "slots")
        return records | {"vectors": ledger.vectors, "matrices": ledger.matrices, "marks": ledger.marks}

    def _export(self) -> tuple[dict[str, Any], _storage.Arrays]:
        ledger = Ledger(*(array.copy() for array in self._ledger))
        if self._pending is not None:
            self._pending.copy_into(ledger)
        return self._settings | {"project": describe_projection(self._project)}, self._arrays(ledger)

    @classmethod
    def _import(cls, settings: dict[str, Any], arrays: _storage.Arrays, **supplied: Any) -> "RegionCertificate":
        project = restore_projection(settings["project"], supplied.pop("project", None))
        settings["noise"], settings["project"] = noise_from(settings["noise"]), project
        restored = cls(**settings, **supplied)
        if dimension := arrays["marks"].shape[-1]:
            restored._dimension = dimension
            restored._ledger = empty_ledger(restored._book, dimension, restored._is_wide(dimension))
        _storage.fill(restored._arrays(restored._ledger), arrays)
        return restored
