"""e^A times a state, in balls. python-flint's own exponential cannot be interrupted, and may take many seconds."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

from flint import arb, arb_mat, ctx

from ..precise.balls import identity, working_precision

#: From this many rows on, a few dozen squarings cost more than a thousand products with a narrow state.
_LARGE = 20


def _norm(matrix: arb_mat) -> arb:
    """A bound on the largest row sum."""
    return max(sum(map(abs, row), arb(0)).abs_upper() for row in matrix.tolist())


def _series(matrix: arb_mat, state: arb_mat) -> arb_mat:
    """Taylor's series with a bound on its remainder, and with as many more bits as its terms cancel."""
    norm = _norm(matrix)
    with working_precision(ctx.prec + 3 * math.ceil(float(norm))):
        total = term = state
        bound, negligible, k = arb(1), arb(2) ** -ctx.prec, 0
        # From there on each term is at most half the one before, so the rest is at most the last.
        while not (bound < negligible and 2 * norm < k):
            k += 1
            term, bound = matrix * term * (arb(1) / k), bound * norm / k
            total = total + term
        rest = [
            bound * _norm(arb_mat([column]).transpose()) * arb(0, 1) for column in state.transpose().tolist()
        ]
        return total + arb_mat([rest] * state.nrows())


def propagator(matrix: arb_mat) -> Callable[[arb_mat], arb_mat]:
    """The function that multiplies a state by e^matrix."""
    norm = float(_norm(matrix))
    if matrix.nrows() >= _LARGE and norm < ctx.prec:
        return partial(_series, matrix)
    # Scaling and squaring. A term of the series is cheaper than a squaring, since the matrix is sparse.
    squarings = max(0, math.frexp(norm)[1] + math.ceil(math.sqrt(ctx.prec) / 3))
    with working_precision(ctx.prec + 2 * squarings):
        exponential = _series(matrix * arb(2) ** -squarings, identity(matrix.nrows()))
        for _ in range(squarings):
            exponential *= exponential
    return lambda state: exponential * state
