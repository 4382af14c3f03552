"""Why a solve ends, and the clock that can end it."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from enum import Enum
from typing import Any, TypeVar

T = TypeVar("T")


class Status(Enum):
    """Why a solve ended."""

    OPTIMAL = "optimal"
    LOCALLY_OPTIMAL = "locally_optimal"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    TIME_LIMIT = "time_limit"
    ITERATION_LIMIT = "iteration_limit"
    SAMPLE_LIMIT = "sample_limit"
    INTERRUPTED = "interrupted"
    STALLED = "stalled"


class Stop(Exception):
    """Ends a solve before it has reached the accuracy asked for."""

    def __init__(self, status: Status, message: str) -> None:
        super().__init__(status, message)
        self.status, self.message = status, message

    @classmethod
    def interrupted(cls) -> Stop:
        return cls(Status.INTERRUPTED, "Interrupted by the user.")

    @classmethod
    def of(cls, error: BaseException) -> Stop:
        """For one of `STOPS`."""
        return error if isinstance(error, Stop) else cls.interrupted()

    @classmethod
    def unbounded_along(cls, name: str) -> Stop:
        return cls(
            Status.UNBOUNDED,
            f"The objective improves without limit as {name} moves on. "
            "Look for a missing bound or a cost with the wrong sign.",
        )

    @classmethod
    def unreachable(cls, levels: str) -> Stop:
        return cls(Status.INFEASIBLE, f"A requirement cannot be met. At best, {levels}.")


class NoPlan(Stop):
    """A search found no decision that meets the requirements, and no proof that there is none."""

    def __init__(self, levels: str) -> None:
        message = "The search found no plan that meets the requirements, though there may be one."
        super().__init__(Status.STALLED, f"{message} In the nearest, {levels}.")


STOPS = (Stop, KeyboardInterrupt)


class Clock:
    """The time limit, which workers poll, and the work done so far, as `work.py` counts it."""

    def __init__(self, seconds: float | None = None, parent: Clock | None = None) -> None:
        """A clock with a `parent` counts its own work, and stops when that does."""
        self.work, self._parent = 0.0, parent
        self.restart(seconds)

    def count(self, work: float) -> None:
        self.work += work

    def restart(self, seconds: float | None) -> None:
        self._deadline = time.monotonic() + (math.inf if seconds is None else seconds)
        self.reserved = 0.0

    def reserve(self, seconds: float) -> None:
        """Reach the limit so much sooner, to leave time for what follows a stop."""
        self._deadline, self.reserved = self._deadline + self.reserved - seconds, seconds

    @property
    def remaining(self) -> float:
        if self._parent is not None:
            return self._parent.remaining
        return self._deadline - time.monotonic()

    def check(self) -> None:
        if self.remaining <= 0:
            raise Stop(Status.TIME_LIMIT, "The time limit was reached.")


def awaited(future: Future[T], clock: Clock) -> T:
    """Another thread's result. The time limit and Ctrl-C are heard meanwhile."""
    while not wait([future], timeout=0.1).done:
        clock.check()
    return future.result()


def in_background(function: Callable[..., T], *arguments: Any) -> Future[T]:
    """Not an executor's thread, since Python would wait for that at exit."""
    future: Future[T] = Future()

    def call() -> None:
        try:
            future.set_result(function(*arguments))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=call, name="pyomo_smc", daemon=True).start()
    return future
