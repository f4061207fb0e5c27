"""The running equation on one band, for many right-hand sides at once:

    (a/λ) v′ + Kv − v + forcing = 0,

with v known below the band and, if a > 0, at its top. Orders look down and production looks up, so a long band
is solved a chunk at a time from below, each chunk in terms of the value at its own top. That value's
coefficients are probabilities, so nothing grows as it does when shooting upwards.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from ...legendre import basis
from ...model.numbers import Floats
from ..piecewise.mesh import GAUSS, LIMIT, Mesh
from .kernel import Kernel

CHUNK_NODES = 130
_STIFF = 4


@cache
def _from_top(order: int) -> Floats:
    """v − v(top) at all the nodes of a panel of width 1, from −v′ at its Gauss nodes."""
    integral = np.zeros((order + GAUSS, order + GAUSS))
    integral[:GAUSS, GAUSS:], integral[GAUSS:, GAUSS:] = basis(order).weights, basis(order).from_right
    return integral


@cache
def _to_slopes(order: int) -> Floats:
    """The inverse of ``_from_top``, at the Gauss nodes."""
    return np.asarray(np.linalg.inv(basis(order).from_right), dtype=float)


def solve_band(
    mesh: Mesh, kernel: Kernel, nodes: slice, run: float, values: Floats, forcing: Floats, top: int
) -> None:
    """Fill ``values[nodes]``, which must be zero, as must all above. ``run`` is a/λ.

    ``forcing`` begins at the band's first panel. Column ``top`` becomes the coefficient of the value at the top.
    """
    stride = mesh.stride
    bottom, end = nodes.start // stride * stride, nodes.stop // stride * stride
    step = max(1, CHUNK_NODES // stride) * stride
    for start in range(bottom, end if run else nodes.stop, step):
        stop = min(start + step, end if run else nodes.stop)
        known = kernel.product(start, stop, values) + forcing[start - bottom : stop - bottom]
        block = kernel.block(start, stop)
        block.reshape(-1)[:: stop - start + 1] -= 1
        # A band that is open below leaves out its first edge.
        skip = max(nodes.start - start, 0)
        if not run:
            values[start + skip : stop] = np.linalg.solve(-block[skip:, skip:], known[skip:])
            continue
        block[:, LIMIT] += known[:, top]
        known[:, top] = 0
        matrix, known = _integrated(
            mesh, mesh.widths[start // stride : stop // stride] / run, block, known, top
        )
        values[start + skip : stop] = np.linalg.solve(matrix[skip:, skip:], known[skip:])
        if start > bottom:
            below = values[nodes.start : start]
            reaches = below[:, top, None].copy()
            below[:, top] = 0
            below += reaches * values[start + LIMIT]
    if run and nodes.stop > end:
        values[end, top] = 1


def _integrated(mesh: Mesh, spans: Floats, block: Floats, known: Floats, top: int) -> tuple[Floats, Floats]:
    """The equations v − v(next edge) = ∫ (λ/a)(Kv − v + forcing) of a chunk, for panels of these widths·λ/a."""
    count, stride, size = spans.size, mesh.stride, len(block)
    integral = spans[:, None, None] * _from_top(mesh.order)
    onward = np.ones((count, stride))
    # Where production barely moves the stock, that integral cancels and magnifies rounding. There the equation
    # stays in differential form, and the polynomial gives the edge.
    stiff = np.flatnonzero(spans > _STIFF)
    if stiff.size:
        integral[stiff] = np.diag(np.arange(stride) >= GAUSS)
        onward[stiff, :GAUSS] = 0
        onward[stiff, GAUSS:] = _to_slopes(mesh.order).sum(axis=1) / spans[stiff, None]
    matrix = -(integral @ block.reshape(count, stride, size))
    known = integral @ known.reshape(count, stride, -1)
    panels = np.arange(count - 1)
    matrix[panels, :, (panels + 1) * stride + LIMIT] -= onward[:-1]
    known[-1, :, top] += onward[-1]
    diagonal = np.ones((count, stride))
    for panel in stiff:
        own = matrix[panel, :, panel * stride + GAUSS : (panel + 1) * stride]
        own[:GAUSS] -= mesh.basis.left
        own[GAUSS:] += _to_slopes(mesh.order) / spans[panel]
        diagonal[panel, GAUSS:] = 0
    matrix.reshape(-1)[:: size + 1] += diagonal.ravel()
    return matrix.reshape(size, size), known.reshape(size, -1)
