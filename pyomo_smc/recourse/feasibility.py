"""Feasibility cuts, for second stages that some decisions leave without a solution.

The rays come from the elastic second stage, which may break any row at a price. Its optimal duals
are a Farkas ray of the real one, its value says how bad a scenario is, and every engine solves it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_smc.errors import RecourseError
from pyomo_smc.limits import Clock, Status, Stop
from pyomo_smc.options import Options
from pyomo_smc.oracle import InfeasibleDecision
from pyomo_smc.presolve.integrality import relaxed_recourse
from pyomo_smc.presolve.units import Units
from pyomo_smc.problem import Array, Problem, RandomEntries, Target
from pyomo_smc.recourse.scenarios import Costs, ScenarioSolver, describe, is_defined

_TAILS = (1e-5, 1e-10, 1e-15)
"""Ever further quantiles, which stand in for the ends of a distribution that has none."""
_BEYOND = np.array([0.0, 10.0, 100.0])
"""Steps past the last of those, in multiples of its distance from the first."""
_SLOWING = 0.4
"""A cut has no limit while each move is at least this share of the one before."""
_VIOLATED, _CLEARLY_VIOLATED = 1e-9, 1e-5
_RESIDUE, _LEAST_SLOPE = 1e-11, 1e-2
"""An entry under this share of its cut's largest, or of this slope in natural units, is zero."""
_ONLY_FRACTIONS = "the second stage can hold only if its integer Vars take fractional values"
_ADVICE = (
    " If falling short is possible at a price, add a slack variable to the constraint and "
    "penalise it in the second-stage objective."
)


class Feasibility:
    def __init__(self, real: ScenarioSolver, options: Options) -> None:
        self._problem = _elastic(relaxed_recourse(real.problem), real.units)
        self._has_integers = bool(real.problem.integer_recourse)
        problem = real.problem
        self._is_switch = problem.integer & (problem.x_lower >= 0) & (problem.x_upper <= 1)
        self._solver = ScenarioSolver(self._problem, options, real.solves, merge_blocks=False)
        self._hardest = np.zeros((0, len(real.problem.uncertainty.names)))

    def cuts(self, x: Array, outcomes: Array, clock: Clock) -> InfeasibleDecision:
        """One cut for each violated block, from the worst outcome that can be found for it."""
        violations = self._violations(x, outcomes, clock)
        parts = np.flatnonzero(violations.max(axis=0) > _VIOLATED)
        if not len(parts) and self._has_integers:
            cause = f"{_ONLY_FRACTIONS}{describe(self._problem, outcomes[0])}"
            return InfeasibleDecision(sparse.csr_array((0, len(x))), np.zeros(0), cause)
        if not len(parts):
            raise RecourseError(
                f"The second stage is on the very edge of feasibility"
                f"{describe(self._problem, outcomes[0])}, and the LP solver cannot tell on "
                "which side. Look for coefficients of very different sizes."
            )
        worst = outcomes[violations[:, parts].argmax(axis=0)]
        pushed = self._pushed(x, worst, parts, clock)
        rays = [self._solver.solve(x, batch, clock, duals=True) for batch in pushed]
        rows, amounts = zip(*(self._cuts(costs, parts) for costs in rays), strict=True)
        slopes, amount = rows[-1], amounts[-1]
        for k in _without_limit(rows, amounts):
            limit = self._limit(x, pushed[0][k], pushed[-1][k], parts[k], clock)
            if limit is None and slopes[k, self._is_switch].any():
                seen = np.vstack([outcomes[violations[:, parts[k]] > _VIOLATED], pushed[0][k]])
                pushed[-1][k], limit = self._switching_cut(x, seen, parts[k], clock)
            if limit is None:
                raise Stop(
                    Status.INFEASIBLE,
                    f"No decision can serve every outcome: {self._rows(rays[-1], k, parts[k])} can "
                    "fail whatever is decided, because a distribution has no bound."
                    + self._advice(x, pushed[-1][k], parts[k], clock),
                )
            slopes[k], amount[k] = limit
        k = int(amount.argmax())
        cuts = sparse.csr_array(slopes)
        cause = self._cause(x, pushed[-1][k], self._rows(rays[-1], k, parts[k]), parts[k], clock)
        return InfeasibleDecision(cuts, cuts @ x - amount, cause)

    def quick_cuts(self, x: Array, outcomes: Array, clock: Clock) -> InfeasibleDecision | None:
        """For large LPs: a cut for each block that these outcomes clearly violate, if any do."""
        if not len(outcomes):
            return None
        costs = self._solver.solve(x, outcomes, clock, duals=True)
        scenarios, parts = np.nonzero(costs.by_part > _CLEARLY_VIOLATED)
        if not len(parts):
            return None
        worst = costs.by_part[:, np.unique(parts)].argmax(axis=0)
        self._hardest = np.unique(np.vstack([self._hardest, outcomes[worst]]), axis=0)
        slopes, amounts = self._cuts(costs, parts, scenarios)
        s, part = scenarios[amounts.argmax()], parts[amounts.argmax()]
        cuts = sparse.csr_array(slopes)
        cause = self._cause(x, outcomes[s], self._rows(costs, s, part), part, clock)
        return InfeasibleDecision(cuts, cuts @ x - amounts, cause)

    def screen(self, x: Array, clock: Clock) -> InfeasibleDecision | None:
        """`quick_cuts` from the outcomes that were its worst so far: they often fail again."""
        return self.quick_cuts(x, self._hardest, clock)

    def _cause(self, x: Array, outcome: Array, rows: str, part: int, clock: Clock) -> str:
        when, advice = describe(self._problem, outcome), self._advice(x, outcome, part, clock)
        return f"No decision can serve every outcome: {rows} cannot hold{when}.{advice}"

    def explain(self, x: Array, outcome: Array, clock: Clock) -> str:
        costs = self._solver.solve(x, outcome[None], clock, duals=True)
        if self._has_integers and costs.by_part.max(initial=0.0) <= _VIOLATED:
            return _ONLY_FRACTIONS
        return f"{self._rows(costs, 0, int(costs.by_part[0].argmax()))} cannot hold"

    def _switching_cut(
        self, x: Array, outcomes: Array, part: int, clock: Clock
    ) -> tuple[Array, tuple[Array, float]]:
        """The worst outcome that binaries can switch off, or else the mildest, with its cut.

        A big-M serves all but negligible outcomes, so a cut from the tail's end would be false.
        """
        costs = self._solver.solve(x, outcomes, clock, duals=True)
        slopes, amounts = self._cuts(costs, np.full(len(outcomes), part))
        reliefs = (slopes * x - np.minimum(slopes, 0.0))[:, self._is_switch].sum(axis=1)
        order = [k for k in np.argsort(-amounts).tolist() if amounts[k] > _VIOLATED]
        k = next((k for k in order if amounts[k] <= reliefs[k]), order[-1])
        return outcomes[k], (slopes[k], amounts[k])

    def _limit(
        self, x: Array, near: Array, far: Array, part: int, clock: Clock
    ) -> tuple[Array, float] | None:
        """The cut's slope and value where it comes to rest beyond every quantile, if it does.

        A bounded function of an unbounded Param, such as exp(−z), nears its limit only slowly.
        """
        step = np.subtract(far, near, out=np.zeros(len(far)), where=far != near)
        costs = self._solver.solve_far(x, far + np.outer(_BEYOND, step), clock, duals=True)
        if not np.isfinite(costs.totals).all():
            return None
        slopes, amounts = self._cuts(costs, np.full(len(_BEYOND), part))
        first, second = np.diff(amounts)
        return (slopes[-1], amounts[-1]) if 0 <= second < _SLOWING * first else None

    def _advice(self, x: Array, outcome: Array, part: int, clock: Clock) -> str:
        """No slack is the cure for a demand or a capacity that was never meant to be negative."""
        uncertainty = self._problem.uncertainty
        negative = np.flatnonzero((outcome < 0) & (uncertainty.mean > 0) & ~uncertainty.bounded)
        if not len(negative):
            return _ADVICE
        trials = np.tile(outcome, (len(negative) + 2, 1))
        trials[1:, negative] = 0.0
        trials[2 + np.arange(len(negative)), negative] = outcome[negative]
        before, without, *alone = self._violations(x, trials, clock)[:, part]
        column = negative[np.argmax(alone)]
        chance = uncertainty.chance_negative(column)
        if without > _VIOLATED * (1 + before) or not chance > 0:
            return _ADVICE
        return (
            f" That happens when {uncertainty.names[column]} is negative, which its distribution "
            f"allows with a chance of {chance:.2g}. If it cannot be, truncate the distribution at "
            "zero, as in stats.truncnorm(-mean / sd, math.inf, mean, sd), or use a gamma or a "
            "lognormal one."
        )

    def _violations(self, x: Array, outcomes: Array, clock: Clock) -> Array:
        """Scenarios × parts. An outcome at which the model has no value violates nothing."""
        violations = np.zeros((len(outcomes), self._solver.parts.size))
        defined = np.flatnonzero(is_defined(self._problem, outcomes))
        for start in range(0, len(defined), self._solver.batch_size):
            batch = defined[start : start + self._solver.batch_size]
            violations[batch] = self._solver.solve(x, outcomes[batch], clock).by_part
        return violations

    def _pushed(self, x: Array, worst: Array, parts: Array, clock: Clock) -> list[Array]:
        """For each of `_TAILS`, each part's outcome with every source at its worst extreme.

        Cuts from the edge of the support serve all of it; those from a sample never quite do.
        """
        uncertainty = self._problem.uncertainty
        sources = list(zip(*(uncertainty.extremes(tail) for tail in _TAILS), strict=True))
        pushed = [worst.copy() for _ in _TAILS]
        for base in np.unique(worst, axis=0):
            sharing = np.flatnonzero((worst == base).all(axis=1))
            before = self._violations(x, base[None], clock)[0, parts[sharing]]
            trials = self._trials(x, base, [source[-1] for source in sources], clock)
            for source, violations in zip(sources, trials, strict=True):
                after = violations[:, parts[sharing]]
                gains = after.max(axis=0) > before * (1 + _VIOLATED)
                for batch, (columns, values) in zip(pushed, source, strict=True):
                    batch[np.ix_(sharing[gains], columns)] = values[after.argmax(axis=0)[gains]]
        # Sources were tried one at a time, and together they may help each other instead.
        own = np.arange(len(parts)), parts
        reached = self._violations(x, pushed[-1], clock)[own]
        milder = reached < self._violations(x, worst, clock)[own]
        return [np.where(milder[:, None], worst, batch) for batch in pushed]

    def _trials(
        self, x: Array, base: Array, sources: list[tuple[Array, Array]], clock: Clock
    ) -> Iterator[Array]:
        """For each source in turn, the violations when it alone goes to each of its extremes."""
        waiting: list[Array] = []
        for number, (columns, values) in enumerate(sources, 1):
            waiting.append(np.tile(base, (len(values), 1)))
            waiting[-1][:, columns] = values
            ends = np.cumsum([len(trial) for trial in waiting])
            if ends[-1] >= self._solver.batch_size or number == len(sources):
                yield from np.split(self._violations(x, np.vstack(waiting), clock), ends[:-1])
                waiting = []

    def _cuts(
        self, costs: Costs, parts: Array, scenarios: Array | None = None
    ) -> tuple[Array, Array]:
        """The slope and value of each part's violation in its scenario: the k-th's, by default."""
        scenarios = np.arange(len(parts)) if scenarios is None else scenarios
        layout, slopes = self._solver.parts, self._solver.slopes(costs)[scenarios]
        rows = np.zeros((len(parts), len(layout.c)))
        for k, part in enumerate(parts):
            slots = layout.slot_part == part
            rows[k, layout.slot_column[slots]] = slopes[k, slots]
        # Entries that should cancel leave a residue, which would wreck the master's scaling.
        sizes = np.abs(rows) * self._solver.units.x
        rows[sizes < _RESIDUE * sizes.max(axis=1, keepdims=True, initial=_LEAST_SLOPE)] = 0.0
        return rows, costs.by_part[scenarios, parts]

    def _rows(self, costs: Costs, scenario: int, part: int, most: int = 4) -> str:
        """Name the constraints in a ray, the random ones first."""
        family = self._solver.family
        in_part = family.block_part[family.row_block] == part
        rows = np.flatnonzero(in_part & (np.abs(costs.duals[scenario]) > _VIOLATED))
        rows = rows[np.argsort(~np.isin(rows, family.row), kind="stable")]
        first, *others = (self._problem.second_rows[row] for row in rows)
        more = f" and {len(others) - most} more" if len(others) > most else ""
        return first + (f" (together with {', '.join(others[:most])}{more})" if others else "")


def _without_limit(rows: tuple[Array, ...], amounts: tuple[Array, ...]) -> Array:
    """The cuts that keep their slope and move on, hardly slowing, as the tail goes further."""
    near, middle, far = amounts
    same_slope = np.isclose(rows[1], rows[2], rtol=1e-9, atol=0).all(axis=1)
    return np.flatnonzero(
        same_slope & (far - middle > np.maximum(_SLOWING * (middle - near), 1e-6))
    )


def _elastic(problem: Problem, units: Units) -> Problem:
    """The second stage with a priced slack on each side of each row, and no other cost.

    Bounds that can cross become rows, so that every scenario has a solution.
    """
    random = problem.random
    of_lower, of_upper = random.of(Target.y_lower), random.of(Target.y_upper)
    crossed = np.setdiff1d(
        np.flatnonzero(problem.y_lower > problem.y_upper), random.column[of_upper]
    )
    floored, capped = random.column[of_lower], np.append(random.column[of_upper], crossed)
    bounded = np.append(floored, capped)
    lower, upper = problem.y_lower.copy(), problem.y_upper.copy()
    lower[floored], upper[capped] = -np.inf, np.inf

    target, row, column = random.target.copy(), random.row.copy(), random.column.copy()
    moved = np.append(of_lower, of_upper)
    target[moved], column[moved] = Target.h, -1
    row[moved] = len(problem.h) + np.arange(len(moved))
    kept = np.flatnonzero(np.isin(target, (Target.h, Target.T, Target.W)))

    W = sparse.vstack([problem.W, sparse.eye_array(len(lower), format="csr")[bounded]])
    slack = sparse.diags_array(np.append(units.row, units.y[bounded]))
    slacks = 2 * W.shape[0]
    return replace(
        problem,
        c=np.zeros_like(problem.c),
        q=np.append(np.zeros_like(problem.q), np.ones(slacks)),
        W=sparse.hstack([W, slack, -slack], format="csr"),
        T=sparse.vstack(
            [problem.T, sparse.csr_array((len(bounded), len(problem.c)))], format="csr"
        ),
        h=np.concatenate([problem.h, problem.y_lower[floored], problem.y_upper[capped]]),
        second_senses=np.array(
            [*problem.second_senses, *[">="] * len(floored), *["<="] * len(capped)]
        ),
        y_lower=np.append(lower, np.zeros(slacks)),
        y_upper=np.append(upper, np.full(slacks, np.inf)),
        random=RandomEntries(target, row, column, random.values).only(kept),
        second_rows=(*problem.second_rows, *(f"a bound of {problem.y_names[j]}" for j in bounded)),
    )
