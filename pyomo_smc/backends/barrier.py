"""Large LPs and convex QPs by PIQP's interior-point method.

A master with thousands of dense or block-angular cuts takes the simplex method minutes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_smc.limits import Clock, awaited, in_background
from pyomo_smc.polyhedra import Polyhedron
from pyomo_smc.problem import Array
from pyomo_smc.work import barrier_work

_MOST_ITERATIONS = 80
_FEASIBLE = 1e-9
_NEAR = 1e3
"""The last iterate may miss each tolerance by this factor: callers check the point and duals."""
_DENSE_SHARE = 0.15
_SPARSE_PRICE = 800
"""A nonzero of a sparse system costs about as much as this many dense multiplications."""
_SPARSE_FILL = 12
"""A sparse factorisation takes so many times as long over a dense block."""


class BarrierSolution(NamedTuple):
    point: Array
    duals: Array
    """The cost's derivative by each row's limit."""


def solve_by_barrier(
    cost: Array, region: Polyhedron, gap: float, clock: Clock, curvature: Array | None = None
) -> BarrierSolution | None:
    """Minimise cost·z + ½·zᵀ·curvature·z to within `gap`. None if that fails.

    `curvature` is a dense matrix for the first columns, or their diagonal.
    """
    import piqp

    A, count = region.A, len(cost)
    is_equation = region.row_lower == region.row_upper
    matrices = [_square(curvature, count), A[is_equation], A[~is_equation]]
    is_dense = A.nnz + matrices[0].nnz > _DENSE_SHARE * count * (A.shape[0] + count)
    if is_dense:
        solver, operations = piqp.DenseSolver(), count**2 * (A.shape[0] + count / 3)
        P, equations, inequalities = (each.toarray(order="F") for each in matrices)
    else:
        solver, operations = piqp.SparseSolver(), _SPARSE_PRICE * float(A.nnz + matrices[0].nnz)
        operations += _SPARSE_FILL * matrices[0].nnz ** 1.5 / 3
        P, equations, inequalities = map(sparse.csc_matrix, matrices)
    settings = solver.settings
    settings.max_iter, settings.eps_abs, settings.eps_rel = _MOST_ITERATIONS, _FEASIBLE, _FEASIBLE
    settings.eps_duality_gap_abs = gap
    limits = region.row_lower[~is_equation], region.row_upper[~is_equation]
    rows = equations, region.row_lower[is_equation], inequalities, *limits
    solver.setup(P, cost, *rows, region.lower, region.upper)
    status = awaited(in_background(solver.solve), clock)
    result = solver.result
    clock.count(barrier_work(result.info.iter, operations))
    info = result.info
    is_near = max(info.primal_res, info.dual_res) <= _NEAR * _FEASIBLE
    is_near &= info.duality_gap <= _NEAR * gap
    if not (status == piqp.PIQP_SOLVED or (status == piqp.PIQP_MAX_ITER_REACHED and is_near)):
        return None
    duals = np.zeros(len(is_equation))
    duals[is_equation], duals[~is_equation] = -result.y, result.z_l - result.z_u
    return BarrierSolution(np.array(result.x), duals)


def _square(curvature: Array | None, count: int) -> sparse.csr_array:
    if curvature is None:
        return sparse.csr_array((count, count))
    matrix = sparse.csr_array(sparse.diags_array(curvature) if curvature.ndim == 1 else curvature)
    matrix.resize(count, count)
    return matrix
