"""Local search for decisions that assign things to independent blocks, as cases to rooms.

The relaxation pools the blocks, so a tree finds good assignments only by chance. Moving one thing
or swapping two finds them soon. That proves nothing, and leaves the bound to other solvers.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from pyomo_smc.methods.saa.contract import SampleSolver
from pyomo_smc.methods.saa.duality import Pass
from pyomo_smc.methods.saa.passes import Passes
from pyomo_smc.oracle import CutOracle
from pyomo_smc.polyhedra import Polyhedron
from pyomo_smc.problem import Array
from pyomo_smc.work import STEP

_TRIALS_A_STEP = 8


class Choices(NamedTuple):
    """The entries of the rows Σ x = 1 whose binaries each stand in one part of the cost."""

    row: Array
    column: Array
    part: Array

    @classmethod
    def of(cls, region: Polyhedron, oracle: CutOracle) -> Choices:
        A, parts, count = region.A.tocoo(), oracle.parts, len(region.lower)
        part = np.zeros(count, int)
        part[parts.slot_column] = parts.slot_part
        is_option = oracle.columns.integer & (region.lower == 0) & (region.upper == 1)
        is_option &= np.bincount(parts.slot_column, minlength=count) == 1
        is_choice = (region.row_lower == 1) & (region.row_upper == 1) & (parts.size > 1)
        is_choice[A.row[(A.data != 1) | ~is_option[A.col]]] = False
        rows, columns = A.row[is_choice[A.row]], A.col[is_choice[A.row]]
        return cls(rows, columns, part[columns])


class Exchanges(SampleSolver):
    activity = "moves and swaps"

    def __init__(
        self, passes: Passes, start: Array, first_decrease: float | None, choices: Choices
    ) -> None:
        super().__init__(passes, start, first_decrease)
        self._choices, self._rng = choices, np.random.default_rng(0)
        self._centre: Pass | None = None
        self._untried: Iterator[Array] = iter(())

    @property
    def stalled(self) -> bool:
        """Never: at a local optimum it waits ever longer for a better decision from elsewhere."""
        return False

    def step(self, goal: float) -> None:
        passes = self.passes
        if (leader := self._run.best) is not None:
            passes.at(leader.x)
        if (centre := passes.incumbent) is not None and centre is not self._centre:
            self._centre, self._untried = centre, self._neighbours(centre)
        neighbours = list(islice(self._untried, _TRIALS_A_STEP))
        self.next_work = 0.0 if neighbours else 2 * self.next_work + STEP
        trials = passes.of_kind(passes.kind)  # A tree would take every failure as cuts.
        for x in neighbours:
            if trials.value(trials.at(x)) < passes.upper:
                passes.at(x)
                return

    def _neighbours(self, centre: Pass) -> Iterator[Array]:
        """In random order, those in the region that the centre's own cut does not rule out."""
        (row, column, part), gradient = self._choices, centre.gradient(self._oracle.parts)
        chosen = np.zeros(row.max() + 1, int)
        chosen[row[centre.x[column] == 1]] = np.flatnonzero(centre.x[column] == 1)
        left = chosen[row]
        change = gradient[column] - gradient[column[left]]
        for move in self._rng.permutation(np.flatnonzero(part != part[left])).tolist():
            is_return = (part == part[left[move]]) & (part[left] == part[move])
            for moves in [[move], *([move, other] for other in np.flatnonzero(is_return[:move]))]:
                if change[moves].sum() < 0:
                    x = centre.x.copy()
                    x[column[left[moves]]], x[column[moves]] = 0.0, 1.0
                    if self.passes.is_inside(x):
                        yield x
