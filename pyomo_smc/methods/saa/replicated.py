"""A sample's replicates as extensive forms of their own: the textbook form of the method.

Each is small enough for HiGHS's MIP solver, which sees the rows that cuts would hide from it. Their
dual bounds give the gap bound, and their decisions are candidates for the whole sample.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_smc.methods.saa.contract import SampleSolver
from pyomo_smc.methods.saa.extensive import Extensive, ExtensiveForm
from pyomo_smc.methods.saa.passes import Passes
from pyomo_smc.methods.saa.standings import is_adjustable
from pyomo_smc.problem import Array

_MOST_NODES = 500
"""With integer recourse. Its solve then ends, and says that its MIPs are too hard."""
_MEAN_VALUE_GAP = 2e-3
_OF_BIAS = 0.25
"""A replicate is solved until its gap is this share of what the incumbent loses to its own best
decision. From there on, only a larger sample closes the gap bound."""


class Replicated(SampleSolver):
    activity = "the replicates' extensive forms"

    def __init__(
        self, passes: Passes, start: Array, first_decrease: float | None, form: ExtensiveForm
    ) -> None:
        super().__init__(passes, start, first_decrease)
        self._form, self._has_rounded, self._has_averaged = form, False, False
        self._tries_mean_value = first_decrease is None and is_adjustable(self._oracle)
        self._parts: list[Extensive] = []
        self._turns = np.zeros(len(passes.members))

    @property
    def stalled(self) -> bool:
        return self._has_averaged

    @property
    def replicate_bounds(self) -> Array | None:
        return np.array([part.lower for part in self._parts]) if self._parts else None

    def step(self, goal: float) -> None:
        passes = self.passes
        if not self._parts:
            passes.at_rounded(self._start)
            arguments = (
                self._start,
                None,
                self._form,
                _MOST_NODES if self._oracle.has_integers else None,
            )
            self._parts = [Extensive(own, *arguments) for own in passes.replicates()]
        elif self._tries_mean_value:
            self._try_mean_value()
        elif not self._has_rounded and all(
            part.relaxed_decision is not None for part in self._parts
        ):
            self._has_rounded = True
            self._try_mean([part.relaxed_decision for part in self._parts])
        elif unsolved := self._unsolved(goal):
            turn = min(unsolved, key=self._turns.__getitem__)
            # A good decision needs one MIP solved well, so the first gets as much as the rest.
            self._turns[turn] += 1 if turn or not self._has_rounded else 1 / (len(self._parts) - 1)
            self._step_part(self._parts[turn], goal)
        else:
            self._has_averaged = True
            self._try_mean([own.x for part in self._parts if (own := part.passes.incumbent)])
        self.next_work = max(part.next_work for part in self._parts)

    def replicates(self, first_decrease: float) -> list[SampleSolver]:
        return list(self._parts)

    def close(self) -> None:
        for part in self._parts:
            part.close()

    def _unsolved(self, goal: float) -> list[int]:
        bias = self.passes.upper - sum(
            part.passes.share * part.passes.upper for part in self._parts
        )
        enough = max(goal if goal < math.inf else 0.0, _OF_BIAS * bias if bias < math.inf else 0.0)
        parts = enumerate(self._parts)
        return [k for k, part in parts if not (part.stalled or part.tighten(goal) <= enough)]

    def _step_part(self, part: Extensive, goal: float) -> None:
        if (incumbent := self.passes.incumbent) is not None:
            part.passes.at(incumbent.x)  # A start for HiGHS.
        part.basis = part.basis or self._parts[0].basis  # Their LPs differ only in the scenarios.
        part.step(goal)
        self._prove(sum(each.passes.share * each.lower for each in self._parts))
        if (own := part.passes.incumbent) is not None:
            self.passes.at(own.x)

    def _try_mean_value(self) -> None:
        """One scenario's MIP is quick. Its integers often serve, once the rest is fitted."""
        self._tries_mean_value, run = False, self._run
        gap = _MEAN_VALUE_GAP * self.passes.magnitude
        if (x := self._form.mean_value_decision(run.region, gap, run.clock)) is not None:
            self.passes.at(x)

    def _try_mean(self, decisions: Sequence[Any]) -> None:
        """Each replicate's decision follows its own noise, and their mean much less."""
        if decisions:
            x = np.mean(decisions, axis=0).clip(self._run.region.lower, self._run.region.upper)
            if not self._oracle.has_integers:
                self.passes.at(x)  # Even a fractional one helps a larger sample's relaxation.
            self.passes.at_rounded(x)
