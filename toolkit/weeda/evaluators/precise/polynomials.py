"""Matrices for polynomials on a panel, at the current precision.

On a panel ξ runs from −1 to 1. A solution is held in powers of ξ, and an equation is met in its first
``degree`` Legendre coefficients.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from fractions import Fraction
from functools import cache, lru_cache, wraps
from typing import Any

import numpy as np
from flint import arb, arb_mat, ctx, fmpq

from .balls import ball, identity, powers


def _kept(make: Callable[..., arb_mat]) -> Callable[..., arb_mat]:
    """Cache a matrix for each precision. A mesh has a few dozen degrees."""
    cached = lru_cache(256)(lambda _, *arguments: make(*arguments))
    return wraps(make)(lambda *arguments: cached(ctx.prec, *arguments))


def _matrix(rows: int, columns: int, entry: Callable[[int, int], Any]) -> arb_mat:
    return arb_mat(rows, columns, [entry(j, k) for j in range(rows) for k in range(columns)])


@cache
def nodes(degree: int) -> tuple[Fraction, ...]:
    """Gauss's nodes on (0, 1). Rounding them costs no accuracy, as ``from_nodes`` is exact for the rounded ones."""
    roots, _ = np.polynomial.legendre.leggauss(degree)
    return tuple(Fraction(round((1 + root) * 2**47), 2**48) for root in roots.tolist())


@_kept
def from_nodes(degree: int) -> arb_mat:
    """From values at the nodes to Legendre coefficients."""
    at_nodes = arb_mat([powers(ball(2 * node - 1), degree) for node in nodes(degree)])
    return (from_powers(degree, degree) * at_nodes.solve(identity(degree), algorithm="approx")).mid()


@_kept
def from_powers(degree: int, terms: int) -> arb_mat:
    """From the coefficients of the powers of ξ to Legendre coefficients."""
    entries = [arb(0)] * (degree * terms)
    for j in range(degree):
        entry = arb(fmpq(2**j, math.comb(2 * j, j)))
        for k in range(j, terms, 2):
            entries[j * terms + k] = entry
            entry = entry * ((k + 1) * (k + 2)) / ((k + 2 - j) * (k + 3 + j))
    return arb_mat(degree, terms, entries).mid()


@_kept
def by_parts(degree: int, end: int) -> arb_mat:
    """From a function's first, second, … integrals at ξ = ``end`` to that end's part of its Legendre coefficients."""

    def entry(j: int, k: int) -> fmpq:
        derivative = math.comb(j + k, k) * math.perm(j, k)
        return fmpq((2 * j + 1) * derivative * ((-1) ** k if end > 0 else -((-1) ** j)), 2 ** (k + 1))

    return _matrix(degree, degree, entry)


@_kept
def derivatives_at(terms: int, end: int, scale: Fraction) -> arb_mat:
    """From the coefficients of the powers of ξ to the derivatives at ξ = ``end``, the k-th times scaleᵏ."""
    scales = powers(ball(scale), terms)
    return _matrix(terms, terms, lambda k, m: scales[k] * (math.perm(m, k) * end ** (m + k)) if m >= k else 0)


@_kept
def differentiation(terms: int) -> arb_mat:
    return _matrix(terms, terms, lambda j, k: k * (k == j + 1))


@_kept
def to_moments(count: int, terms: int) -> arb_mat:
    """From the coefficients of the powers of ξ to ∫ v ξᵏ dξ, for k below ``count``."""
    integrals = [(arb(2 * (1 - k % 2)) / (k + 1)).mid() for k in range(count + terms)]
    return arb_mat([integrals[k : k + terms] for k in range(count)])
