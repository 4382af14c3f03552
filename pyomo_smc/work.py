"""Work: a count of pivots, nodes and scenarios, weighted so that one unit takes about a second.

Solvers take turns by their work and never by the time, so a seed fixes the answer on any machine.
The weights are rough fits to measured times. An error in one shifts effort between solvers, and
cannot change what is proved.
"""

from __future__ import annotations

STEP = 4e-3
"""Python's own share of one step of a sample solver."""
MIP_START = 5e-3
"""Handing a MIP to HiGHS, and its presolve."""
STAGE_PROGRAM = 2e-3
"""Building one stage's LP with its cuts, and finding its reference basis."""


def simplex_work(pivots: float, size: float) -> float:
    """An LP solve in HiGHS. Its `size` is nonzeros plus rows plus columns."""
    return 3e-4 + 2e-7 * size + pivots * (2e-5 + 1.2e-9 * size)


def barrier_work(iterations: float, operations: float) -> float:
    """An interior-point solve, each of whose factorisations takes so many multiplications."""
    return 2e-3 + iterations * 1e-10 * operations


def kernel_work(scenarios: float, size: float, operations: float) -> float:
    """A batch in the compiled simplex, whose pivots wrote so many numbers."""
    return 1e-4 + 3e-8 * scenarios * size + 3e-9 * operations


def batch_work(entries: float) -> float:
    """Drawing a batch with so many random numbers, and summing its results."""
    return 3e-4 + 4e-8 * entries


def appsi_work(size: float) -> float:
    """One scenario through APPSI."""
    return 1e-3 + 1e-6 * size


def root_work(size: float) -> float:
    """SCIP's presolve, cuts and heuristics before it first branches."""
    return 2e-4 * size


def tree_work(pivots: float, nodes: float, size: float) -> float:
    """Branch-and-cut in SCIP."""
    return 3e-4 * nodes + pivots * (4e-5 + 4e-9 * size)


def mip_events(size: float) -> tuple[float, float]:
    """HiGHS's work between two of its checks of the limits: at the root, and in the tree."""
    return 2e-3 + 5e-6 * size, 1e-4 + 4e-7 * size
