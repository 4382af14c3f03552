"""What it means to solve a sample, for the rounds and the gap bound that ask for it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypeAlias

from pyomo_smc.limits import Status, Stop
from pyomo_smc.methods.saa.duality import checked_gap
from pyomo_smc.methods.saa.passes import Passes
from pyomo_smc.problem import Array


class SampleUnbounded(Exception):
    """The sample's mean cost falls without limit, chiefly along this column of x."""


def no_integer_decision() -> Stop:
    return Stop(Status.INFEASIBLE, "No integer decision meets every stage's constraints.")


class SampleSolver(ABC):
    """A *sample problem* is to minimise the weighted mean cost of some fixed scenarios.

    Its solver closes in on that minimum from both sides, a step at a time, so that the caller
    decides how near is near enough. It evaluates decisions through `passes`, which keeps the
    incumbent, and keeps to `run.region`, which may gain rows between calls. Any method may raise
    `Stop` or `SampleUnbounded`.
    """

    activity: str
    """What a step does, in words for the log."""
    next_work = 0.0
    """The work of the next step, if that is known to be long."""
    master_work = 0.0
    """Of a tree on the cuts, its next step included. A larger sample would not add to it."""

    def __init__(self, passes: Passes, start: Array, first_decrease: float | None = None) -> None:
        """`first_decrease` is a guess at how much `start` costs above the minimum."""
        self.passes, self._start, self._first_decrease = passes, start, first_decrease
        self._run, self._oracle, self._columns = passes.run, passes.oracle, passes.oracle.columns
        self.lower = -math.inf
        """What this solver has proved: no decision's mean cost is less."""

    @property
    @abstractmethod
    def stalled(self) -> bool:
        """True once further steps would bring nothing."""

    @abstractmethod
    def step(self, goal: float) -> None:
        """Do the next piece of work, such as one pass. `goal` is the gap that would do."""

    def tighten(self, goal: float) -> float:
        """Bring `lower` up to date without solving scenarios, and return the gap."""
        return checked_gap(self.passes.upper, self.passes.lower, self.passes.magnitude)

    def replicates(self, first_decrease: float) -> list[SampleSolver]:
        """A solver for each replicate on its own, which starts from all that this one knows."""
        return [type(self)(own, self._start, first_decrease) for own in self.passes.replicates()]

    @property
    def guide(self) -> Passes:
        """The passes that set the scale and fill the log: at first a relaxation's."""
        return self.passes

    @property
    def replicate_bounds(self) -> Array | None:
        """A lower bound for each replicate, if the solver keeps them as it goes."""
        return None

    def describe_cut(self) -> tuple[Array, str] | None:
        """For the log: the last step's trial decision and cut, if the solver shows those."""
        return None

    def close(self) -> None:  # noqa: B027
        """Let go of any search that waits in another process."""

    def _prove(self, bound: float) -> None:
        self.lower = max(self.lower, bound)
        self.passes.lower = max(self.passes.lower, bound)


SolverMaker: TypeAlias = Callable[[Passes, Array, float | None], SampleSolver]
