"""The optimum of a small linear or quadratic program over x ≥ 0, in rational arithmetic.

Rounding the data of a degenerate program can change its optimum by any amount, so the constructed one may not hold.
"""

import itertools
from fractions import Fraction

import numpy as np

_rational = np.vectorize(lambda value: Fraction(float(value)), otypes=[object])


def _solved(matrix, rhs):
    """By Gauss-Jordan elimination, or None if the matrix is singular."""
    table = np.column_stack([matrix, rhs])
    for column in range(len(table)):
        if not len(candidates := np.flatnonzero(table[column:, column])):
            return None
        table[[column, column + candidates[0]]] = table[[column + candidates[0], column]]
        pivot = table[column] / table[column, column]
        table -= np.outer(table[:, column], pivot)
        table[column] = pivot
    return table[:, -1]


def least_value(P, cost, A, b):
    """The least of ½xᵀPx + cost·x with Ax = b, over the stationary points of all faces."""
    P, cost, A, b = map(_rational, (P, cost, A, b))
    P, values = (P + P.T) / 2, []
    for count in range(len(b), len(cost) + 1):
        for face in map(list, itertools.combinations(range(len(cost)), count)):
            hessian = P[np.ix_(face, face)]
            matrix = np.block([[hessian, A[:, face].T], [A[:, face], 0 * A[:, : len(b)]]])
            found = _solved(matrix, np.concatenate([-cost[face], b]))
            if found is not None and min(x := found[:count]) >= 0:
                values.append(x @ hessian @ x / 2 + cost[face] @ x)
    return float(min(values, default=np.inf))
