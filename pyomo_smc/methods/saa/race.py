"""Solvers take turns, and the one that closes the gap gets the most work.

Nothing predicts which will do well. Each gets a share of the counted work, so a seed fixes the
answer, and the loss against the best of them alone is a small factor.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing

from pyomo_smc.limits import Status, Stop
from pyomo_smc.methods.run import Run
from pyomo_smc.methods.saa.plan import Entrant
from pyomo_smc.methods.saa.rounds import Criterion, Round, Rounds
from pyomo_smc.methods.saa.sizes import Sizes, scenario_work
from pyomo_smc.methods.saa.standings import Standings
from pyomo_smc.oracle import CutOracle
from pyomo_smc.problem import Array

GIVING_UP = (Status.SAMPLE_LIMIT, Status.ITERATION_LIMIT, Status.STALLED)
_LEAST_SHARE, _STAGNANT = 1 / 16, 0.8


class _Lane:
    def __init__(self, entrant: Entrant, rounds: Rounds) -> None:
        self.entrant, self.rounds, self.steps = entrant, rounds, rounds.steps()
        self.spent = entrant.delay
        """Its delay and its work so far, each piece divided by the share that it had then."""
        self.next_work = self._work = 0.0
        self._marks = [(0.0, -math.inf)] * 2
        """Its work and its bound, the last two times that its work had doubled."""

    def book(self, work: float, share: float) -> None:
        self.spent, self._work = self.spent + work / share, self._work + work
        if self._work > 2 * self._marks[-1][0]:
            self._marks = [self._marks[-1], (self._work, self.rounds.lower)]

    def shrinkage(self, upper: float) -> float:
        """Its gap as a share of what that was when it had done a fraction of its work."""
        gap, earlier = abs(upper - self.rounds.lower), abs(upper - self._marks[0][1])
        return gap / earlier if 0 < earlier < math.inf else 0.0


def race(
    run: Run,
    oracle: CutOracle,
    entrants: Callable[[Sizes], Sequence[Entrant]],
    criteria: Callable[[], Sequence[Criterion]],
    start: Array,
) -> Round:
    """The first round that satisfies all the criteria. `start` is feasible for the first stage."""
    standings, sizes = Standings(run, oracle), Sizes(run, oracle, scenario_work(run, oracle, start))
    lanes, first_stop = [], None
    with ExitStack() as stack:
        for entrant in entrants(sizes):
            own = sizes.starting_small() if entrant.starts_small else sizes
            own = own if entrant.warms_up else own.without_warm_ups()
            rounds = Rounds(run, oracle, standings, own, entrant.make_solver, criteria(), start)
            lanes.append(_Lane(entrant, rounds))
            stack.enter_context(closing(lanes[-1].steps))
        while any(lane.entrant.is_needed for lane in lanes):
            lane, share = _next_turn(run, lanes)
            before = run.clock.work
            try:
                lane.next_work = next(lane.steps)
            except StopIteration as finish:
                return finish.value
            except Stop as stop:
                if stop.status not in GIVING_UP:
                    raise
                if lane.entrant.is_needed and (
                    first_stop is None or stop.status is not Status.STALLED
                ):
                    first_stop = stop
                lanes.remove(lane)
            lane.book(run.clock.work - before, share)
    assert first_stop is not None
    raise first_stop


def _next_turn(run: Run, lanes: Sequence[_Lane]) -> tuple[_Lane, float]:
    """share = (the least gap of any lane / its own gap)², or 1 while it has none."""
    upper = math.nan if run.best is None else run.best.value
    gaps = [abs(upper - lane.rounds.lower) for lane in lanes]
    least = min((gap for gap in gaps if gap < math.inf), default=0.0)
    shares = [max((least / gap) ** 2, _LEAST_SHARE) if 0 < gap < math.inf else 1.0 for gap in gaps]
    if least in gaps and lanes[0].rounds.sizes.is_listed:
        # An exact solve must close its gap, so a leader that has stopped gaining keeps no favour.
        leading = lanes[gaps.index(least)].shrinkage(upper)
        for k, lane in enumerate(lanes if leading > _STAGNANT else ()):
            shares[k] = 1.0 if lane.shrinkage(upper) < leading else shares[k]
    if least in gaps:  # Until some lane has a bound, none is held back.
        shares = [min(s, lane.entrant.most_share) for s, lane in zip(shares, lanes, strict=True)]

    def due(turn: tuple[_Lane, float]) -> float:
        lane, share = turn
        return lane.spent + lane.next_work / share

    return min(zip(lanes, shares, strict=True), key=due)
