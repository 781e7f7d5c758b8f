"""Takes a region certificate's ledger through blocks of steps, all or nothing."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from confseq._backend import Array, Backend, HostArray
from confseq._compile import is_interrupt, lean_kernel
from confseq.adapters._feasible import Ball, Box, Projection, projected
from confseq.adapters._region_constraints import refresh_within
from confseq.adapters._region_ledger import CENTRE, PENDING, Ledger, open_windows
from confseq.adapters._region_solve import refresh
from confseq.adapters._region_steps import DevicePending, add_steps, note_path, run_freely
from confseq.adapters._steps import Steps, frozen, squared_norms
from confseq.adapters._vectors import row_mix

_NUMBERS_PER_CALL = 2**21  # Python sees Ctrl-C between calls
_NOTHING = frozen(np.empty((0, 0, 0)))


@lean_kernel
def _catch_up_spare(spare: Any, ledger: Any) -> bool:
    """Copy all that changes between refreshes; or return False, if there has been a refresh."""
    if spare[0][0].last_refresh != ledger[0][0].last_refresh:
        return False
    spare[0][0], spare[1][PENDING] = ledger[0][0], ledger[1][PENDING]
    for target, source in (
        (spare[2][PENDING], ledger[2][PENDING]),
        (spare[3][PENDING], ledger[3][PENDING]),
        (spare[4], ledger[4]),
    ):
        row_mix(target.size, target, 0, 1.0, source, 0, 0.0, source, 0)
    return True


class Driver:
    """A ledger, with the part of it that lives on a device, and a spare copy to fall back on."""

    def __init__(self, ledger: Ledger, project: Projection | None) -> None:
        self.ledger, self.project = ledger, project
        self.pending: DevicePending | None = None
        self.spare: Ledger | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {"ledger": self.whole_ledger(), "project": self.project, "pending": None, "spare": None}

    def read(self, name: str) -> float:
        value: float = self.ledger.book[name].item()
        return value

    def whole_ledger(self) -> Ledger:
        """A copy, with the device's sums brought home."""
        ledger = Ledger(*(array.copy() for array in self.ledger))
        if self.pending is not None:
            self.pending.copy_into(ledger)
        return ledger

    def consume(self, steps: Steps, path: tuple[HostArray, ...], goal: tuple[float, float]) -> int:
        """Take steps until the bound or the radius meets its goal, or the data refute; return how many."""
        taken: int = self._undoably(lambda: self._consume(steps, path, goal))
        return taken

    def catch_up(self, xp: Backend) -> None:
        """Count the steps since the last refresh."""
        if self.ledger.slots["weight"][PENDING] > 0:
            self._undoably(lambda: self._refresh(xp))

    def nearest(self, xp: Backend, x: HostArray) -> Any:
        """Project a host vector, by a function that may want it on the device."""
        if self.project is None:
            return x
        if isinstance(self.project, Ball | Box):
            return self.project(x)
        return xp.to_host(projected(xp, self.project, xp.put(x)))

    def _undoably(self, work: Callable[[], Any]) -> Any:
        """Half a step, left by Ctrl-C or by a projection that fails, would count evidence that was never seen."""
        spare, pending = self.spare, self.pending and copy.copy(self.pending)
        if spare is None or not _catch_up_spare(tuple(spare), tuple(self.ledger)):
            spare = self.spare = None  # freed first, since long vectors make it large
            spare = self.spare = Ledger(*(array.copy() for array in self.ledger))
        try:
            return work()
        except BaseException as error:
            self.ledger, self.spare, self.pending = spare, None, pending
            if isinstance(error, SystemError) and is_interrupt(error):
                raise KeyboardInterrupt from None
            raise

    def _consume(self, steps: Steps, path: tuple[HostArray, ...], goal: tuple[float, float]) -> int:
        xp, arrays, t, count = steps.xp, tuple(self.ledger), 0, len(steps)
        if not self.read("steps"):
            self._begin(steps)
        if self.pending is None and not xp.is_numpy:
            self.pending = DevicePending(xp, self.ledger)
        block, stride = self._block(steps), max(_NUMBERS_PER_CALL // (steps.size * steps.points.shape[1]), 1)
        while True:
            span = (t, min(t + stride, count))
            if self.pending is None and self.project is None:
                t = run_freely(arrays, block, steps.size, span, path, goal)
            else:
                if self.pending is None:
                    t, due = add_steps(arrays, block, steps.size, span)
                else:
                    t, due = self.pending.add_steps(self.ledger, block, steps.size, span)
                note_path(arrays, path, span[0], t)
                if due:
                    self._refresh(xp)
                    note_path(arrays, path, t - 1, t)
            if t == count or self.read("refuted") or self.read("bound") <= goal[0] or self.read("radius") <= goal[1]:
                return t

    def _begin(self, steps: Steps) -> None:
        book, xp = self.ledger.book, steps.xp
        self.ledger.marks[CENTRE], self.spare = xp.to_host(steps.points[0, :]), None
        if not self.read("G"):  # a larger proxy is valid, and keeps the bet finite
            # With no noise at all, the first gradient is no random quantity and may set the scale.
            proxy = self.read("sigma2") or 1e-16 * float(squared_norms(xp, steps.means[0, :]))
            book["sigma2"] = max(proxy, 1e-60 * self.read("mu"))
        open_windows(tuple(self.ledger))

    def _block(self, steps: Steps) -> tuple[Array, ...]:
        """The points, the means, the norms, and either the gradients or second moments of the ledger's own shape."""
        xp, side, G, gradients, moments = steps.xp, self.ledger.matrices.shape[1], self.read("G"), None, None
        if not G:
            moments = xp.full((len(steps), 1, 1), self.read("sigma2"))
        elif side > 1 and (steps.gradients is not None or steps.moments is not None):
            by_moments = steps.gradients is None or (xp.is_numpy and steps.size >= side)
            gradients, moments = (None, steps.second_moments()) if by_moments else (steps.gradients, None)
        else:
            moments = xp.put(steps.top_eigenvalues()[:, None, None] * np.eye(side))
        norms = np.empty((len(steps), 2))
        norms[:, 0] = G if steps.limits is None else np.maximum(steps.limits, 1e-6 * G)
        norms[:, 1] = norms[:, 0] if steps.longest is None else steps.longest
        block = (steps.points, steps.means, norms, gradients, moments)
        return tuple([_NOTHING if part is None else frozen(part) for part in block]) if xp.is_numpy else block

    def _refresh(self, xp: Backend) -> None:
        if self.pending is not None:
            self.pending.copy_into(self.ledger)
        if self.project is None:
            refresh(tuple(self.ledger))
        else:
            refresh_within(self.ledger, lambda x: self.nearest(xp, x))
        if self.pending is not None:
            self.pending = DevicePending(xp, self.ledger)
