"""Polynomials on [0, 1], held as their values at Gauss–Legendre nodes."""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from .model.numbers import Floats


def legendre_values(position: Floats, count: int) -> Floats:
    """P₀ … P_{count−1} at positions in [0, 1], along a new first axis."""
    x = 2 * position - 1
    values = np.empty((count, *x.shape))
    values[0], values[1] = 1, x
    for degree in range(2, count):
        np.multiply(values[degree - 1], x, out=values[degree])
        values[degree] *= (2 * degree - 1) / degree
        values[degree] -= (degree - 1) / degree * values[degree - 2]
    return values


class Basis:
    """The polynomials of degree below ``size``. Each matrix acts on a column of nodal values."""

    def __init__(self, size: int) -> None:
        self.size = size
        roots, _ = legendre.leggauss(size)
        self.nodes: Floats = (roots + 1) / 2
        values = legendre_values(self.nodes, size)
        #: Legendre coefficients.
        self.to_series: Floats = np.linalg.inv(values.T)
        self.weights: Floats = self.to_series[0]
        #: The values at 0 and at 1.
        self.left, self.right = self.at(np.array([0.0, 1.0]))
        #: Legendre coefficients of the derivative.
        self.to_derivative_series: Floats = np.vstack([2 * legendre.legder(self.to_series), np.zeros(size)])
        self.derivative: Floats = values.T @ self.to_derivative_series
        #: v − v(1) from −v′. It is the discontinuous Galerkin inverse, which damps a layer too thin to resolve.
        self.from_right: Floats = np.linalg.inv(
            np.outer(self.right / self.weights, self.right) - self.derivative
        )

    def at(self, position: Floats) -> Floats:
        """Interpolation weights for each position, along a new last axis."""
        return np.tensordot(legendre_values(position, self.size), self.to_series, (0, 0))

    def tail(self, values: Floats) -> Floats:
        """The size of the last two Legendre coefficients: what the polynomial fails to resolve."""
        return np.asarray(np.abs(values @ self.to_series[-2:].T).sum(axis=-1))


@cache
def basis(size: int) -> Basis:
    return Basis(size)
