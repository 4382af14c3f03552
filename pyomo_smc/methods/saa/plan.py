"""The one place that chooses: from a problem's shape, the solvers and the criteria that apply."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from pyomo_smc.methods.run import Run
from pyomo_smc.methods.saa import criteria
from pyomo_smc.methods.saa.branch_and_cut.solver import BranchAndCut
from pyomo_smc.methods.saa.contract import SolverMaker
from pyomo_smc.methods.saa.exchanges import Choices, Exchanges
from pyomo_smc.methods.saa.extensive import Extensive, ExtensiveForm
from pyomo_smc.methods.saa.integer.envelopes import Envelopes
from pyomo_smc.methods.saa.integer.lifting import LiftingSolver
from pyomo_smc.methods.saa.integer.stages import RelaxationFirst
from pyomo_smc.methods.saa.integer.tree import BoxTree
from pyomo_smc.methods.saa.local import LocalSearch
from pyomo_smc.methods.saa.lshaped import LShaped
from pyomo_smc.methods.saa.replicated import Replicated
from pyomo_smc.methods.saa.requirements import LevelsConfirmed, RequirementsMet
from pyomo_smc.methods.saa.sizes import Sizes
from pyomo_smc.methods.saa.textbook import TextbookLShaped
from pyomo_smc.options import Options
from pyomo_smc.oracle import CutOracle
from pyomo_smc.problem import Array, Problem

if TYPE_CHECKING:
    from pyomo_smc.methods.saa.rounds import Criterion

_LARGEST_FORM = 1e7
"""In nonzeros, rows and columns. HiGHS would take gigabytes for more."""
_TINY_FORM = 20_000
_QUICK_FORM = 4.0
"""The work of an extensive form's LP under which samples of its scenarios are of no help."""
_BISECTED_COLUMNS = 3
"""The boxes that a tree needs grow as a power of the columns that it bisects."""
_DECOMPOSITION_DELAY, _SMALL_SAMPLES_DELAY, _EXCHANGES_DELAY = 0.1, 0.5, 1.0
"""Work that each waits for. An extensive form that takes less than the first is done before
decomposition is under way, and most solves are over before the others."""
_LINEAR_PATIENCE = 4
"""With no integers, decomposition seldom needs small samples, so they wait and get less work."""


class Entrant(NamedTuple):
    make_solver: SolverMaker
    delay: float = 0.0
    """It starts once the others have done this much work."""
    starts_small: bool = False
    """Whether its samples grow from a few scenarios."""
    is_needed: bool = True
    """False for one that only helps: the race ends when all the others have given up."""
    warms_up: bool = True
    most_share: float = 1.0


def solvers_for(
    run: Run, oracle: CutOracle, form: ExtensiveForm, starts: Sequence[Array], sizes: Sizes
) -> list[Entrant]:
    strategy = run.options.strategy
    if not is_convex(oracle):
        return [Entrant(partial(LocalSearch, starts=list(starts)))]
    if strategy == "lshaped":
        return [Entrant(TextbookLShaped)]
    decomposition = _decomposition(run, oracle)
    if strategy == "decomposition" or oracle.penalties is not None:
        return [Entrant(decomposition)]
    extensive, replicated = partial(Extensive, form=form), partial(Replicated, form=form)
    if strategy == "extensive":
        # Where HiGHS finds no optimum, decomposition can name the row or the Var at fault.
        chosen = replicated if oracle.has_integers and not sizes.is_listed else extensive
        return [
            Entrant(chosen, warms_up=not sizes.is_listed),
            Entrant(decomposition, delay=math.inf),
        ]
    entrants = [Entrant(decomposition, _DECOMPOSITION_DELAY)]
    # Each trial takes a pass, so it is left out where the warm-ups show that those are dear.
    if len(sizes.warm_ups) <= 1 and len((choices := Choices.of(run.region, oracle)).row):
        exchanges = partial(Exchanges, choices=choices)
        entrants.append(
            Entrant(exchanges, _EXCHANGES_DELAY, is_needed=False, warms_up=False, most_share=0.5)
        )
    if sizes.is_listed and form.size(oracle.support_size)[1] <= _LARGEST_FORM:
        entrants.append(Entrant(extensive, warms_up=False))
        if form.expected_work(oracle.support_size) < _QUICK_FORM:
            return entrants
    if sizes.starting_small().warm_ups:
        is_needed = oracle.has_integers and not sizes.is_listed
        is_linear = not (oracle.has_integers or oracle.columns.integer.any())
        patience = _LINEAR_PATIENCE if is_linear else 1
        entrants.append(
            Entrant(
                replicated,
                patience * _SMALL_SAMPLES_DELAY,
                True,
                is_needed,
                most_share=patience**-2,
            )
        )
    return entrants


def usual_passes(problem: Problem, options: Options) -> int:
    """About how often each scenario will be solved, for the choice of engine."""
    nonzeros = min(problem.uncertainty.support_size, _TINY_FORM) * (
        1 + problem.W.nnz + problem.T.nnz
    )
    is_direct = options.strategy == "extensive" or (
        options.strategy == "auto" and nonzeros < _TINY_FORM
    )
    return 3 if is_direct and not problem.integer_recourse else 20


def criteria_for(oracle: CutOracle, has_costs: bool, checks: bool = True) -> list[Criterion]:
    """Without `checks`, the rounds end with a bound, for a method that has its own decisions."""
    if oracle.penalties is not None:
        return [
            RequirementsMet(oracle.penalties, is_convex(oracle), has_costs),
            criteria.WarmedUp(),
            criteria.TailsReached(),
            LevelsConfirmed(is_convex(oracle)),
        ]
    bounding = criteria.SupportSolved(), criteria.TailsReached(), criteria.GapBounded()
    return [criteria.WarmedUp(), *bounding, *[criteria.FreshlyChecked()] * checks]


def is_convex(oracle: CutOracle) -> bool:
    """Whether cuts bound the requirements. Integer Vars alone are left to the trees."""
    penalties = oracle.penalties
    return penalties is None or not (penalties.is_chance.any() or oracle.has_integers)


def _decomposition(run: Run, oracle: CutOracle) -> SolverMaker:
    columns = oracle.columns
    relaxation: SolverMaker = BranchAndCut if columns.integer.any() else LShaped
    if not oracle.has_integers:
        return relaxation
    is_bisected = oracle.parts.uses(columns) & (
        run.region.upper - run.region.lower > columns.integer
    )
    is_forced = run.options.strategy != "auto"
    later: list[type[LiftingSolver]] = []
    if is_bisected.sum() > 1 and oracle.tenders is not None and not is_forced:
        later.append(Envelopes)
    if is_bisected.sum() <= _BISECTED_COLUMNS or is_forced:
        later.append(BoxTree)
    return partial(RelaxationFirst, relaxation=relaxation, later=later)
