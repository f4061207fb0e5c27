"""A strategy's values at sample points, which is all that improvement and cutting look at.

A panel is sampled just inside both edges and at its Gauss nodes. Between samples, a change of decision is placed
at the root of the polynomial through them, so no threshold is tied to a sample.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from ..evaluators.panels.accuracy import CheckedValues
from ..evaluators.panels.mesh import GAUSS, LIMIT
from ..evaluators.panels.meshing import with_edges
from ..legendre import Interpolation, basis
from ..model.numbers import Flags, Floats, Indices


class Sampling(Interpolation):
    """The sample points of a panel of width 1."""

    def __init__(self, order: int) -> None:
        rule = basis(order)
        super().__init__(np.concatenate([[0], rule.nodes, [1]]))
        self.steps = np.diff(self.nodes)
        #: From a panel's nodes to its samples, and to the slope there.
        self.of_nodes, self.slope_of_nodes = np.zeros((2, order + 2, order + GAUSS))
        self.of_nodes[:, GAUSS:] = rule.at(self.nodes)
        self.slope_of_nodes[:, GAUSS:] = self.of_nodes[:, GAUSS:] @ rule.derivative
        self.of_nodes[:-1] = np.eye(order + GAUSS)[LIMIT:]

    def deflated(self, samples: Floats, end_slope: float) -> Floats:
        """The samples of a function that vanishes at 1, with that root divided out."""
        return np.append((samples[:-1] - samples[-1]) / (1 - self.nodes[:-1]), -end_slope)

    def roots(self, samples: Floats, step: Indices) -> Floats:
        """Where each row's polynomial vanishes between samples ``step`` and ``step + 1``, or else is least."""
        rows = np.arange(step.size)
        low, high = self.nodes[step], self.nodes[step + 1]
        before, after = samples[rows, step], samples[rows, step + 1]
        crosses = np.sign(before) * np.sign(after) < 0
        chord = np.where(crosses, after - before, np.inf) / (high - low)
        position = np.where(np.abs(before) <= np.abs(after), low, high)
        value = np.where(position == low, before, after)
        slope = chord
        for _ in range(12):
            following = np.minimum(np.maximum(position - value / slope, low), high)
            move = following - position
            if np.abs(move).max() < 1e-9:
                return following
            reached = (self.at(following) * samples).sum(axis=1)
            secant = (reached - value) / np.where(move == 0, 1, move)
            slope = np.where(crosses & (secant / chord > 0.05), secant, chord)
            position, value = following, reached
        return position


sampling = cache(Sampling)


@dataclass(frozen=True)
class Profile:
    """Arrays are [panel, sample, rate] or [panel, rate]."""

    edges: Floats
    sampling: Sampling
    value: Floats
    #: v′, for the rates that run.
    slope: Floats
    #: The value of waiting for the next order with the stock held still.
    waiting: Floats
    #: The rate that runs once the strategy has made its switches.
    final: Indices
    #: Values closer than this, as [panel, sample, 1], are tied.
    noise: Floats
    slope_noise: Floats
    #: v at rate 0 with the store full.
    full: float

    @classmethod
    def of(cls, values: CheckedValues) -> Profile:
        grid = values.grid
        mesh, samples = grid.mesh, sampling(grid.mesh.order)
        nodes = mesh.panels(values.at_nodes)
        value, waiting = samples.of_nodes @ nodes, samples.of_nodes @ mesh.panels(values.waiting)
        residual = (values.residual * values.runs).max(axis=1)
        noise = np.empty((*value.shape[:2], 1))
        noise[:] = 2 * (values.rounding * values.runs).max(axis=1, keepdims=True) + values.weighted.max()
        # The last sample is extrapolated. Without atoms, the others are much better than the residual.
        noise[:, 0 if grid.demand.reachable_atoms else -1 :] += 2 * residual[:, None]
        # A running rate's slope follows from its equation. Only rate 0 has to be differentiated.
        runs = np.where(grid.speeds, grid.speeds / grid.demand.rate, 1)
        slope, slope_noise = (value - waiting) / runs, 2 * noise / runs
        widths = mesh.widths[:, None]
        for idle in np.flatnonzero(grid.speeds == 0):
            slope[..., idle] = (
                (nodes[..., idle] - nodes[:, LIMIT, idle, None]) @ samples.slope_of_nodes.T / widths
            )
            slope_noise[..., idle] = values.residual[:, idle] * (mesh.order**2 / widths)
        final = grid.layout.final.T[grid.panel_cell]
        return cls(
            mesh.edges, samples, value, slope, waiting, final, noise, slope_noise, values.at_nodes[-1, 0, 0]
        )

    @property
    def running(self) -> Flags:
        return np.asarray(self.final == np.arange(self.final.shape[1]))

    def restricted(self, edges: Floats) -> Profile:
        """The same functions on more panels."""
        if edges.size == self.edges.size:
            return self
        parent = np.searchsorted(self.edges, edges[:-1], side="right") - 1
        ends = (np.column_stack([edges[:-1], edges[1:]]) - self.edges[parent, None]) / np.diff(self.edges)[
            parent, None
        ]
        split = np.flatnonzero(ends[:, 1] - ends[:, 0] < 1)
        weights = self.sampling.at(
            ends[split, :1] + (ends[split, 1:] - ends[split, :1]) * self.sampling.nodes
        )
        value, slope, waiting = self.value[parent], self.slope[parent], self.waiting[parent]
        for function in (value, slope, waiting):
            function[split] = weights @ function[split]
        noise, slope_noise = self.noise[parent], self.slope_noise[parent]
        noise[split], slope_noise[split] = noise[split, -1:], slope_noise[split, -1:]
        return Profile(
            edges, self.sampling, value, slope, waiting, self.final[parent], noise, slope_noise, self.full
        )


def changes(choice: np.ndarray) -> tuple[Indices, Indices, Indices]:
    """Panel, step and rate wherever ``choice[panel, sample, rate]`` changes inside a panel."""
    panel, step, rate = np.nonzero(choice[:, 1:] != choice[:, :-1])
    return panel, step, rate


def stitched(
    edges: Floats, choice: np.ndarray, where: tuple[Indices, Indices, Indices], position: Floats
) -> tuple[Floats, np.ndarray]:
    """New edges at the ``position`` of each change, and the choice on each new panel."""
    panel, step, rate = where
    stock = edges[panel] + (edges[panel + 1] - edges[panel]) * position
    finer = with_edges(edges, stock, 4e-15 * edges[-1])
    middles = (finer[:-1] + finer[1:]) / 2
    table = choice[np.searchsorted(edges, finer[:-1], side="right") - 1, 0]
    starts, stops = np.searchsorted(middles, stock), np.searchsorted(finer, edges[panel + 1])
    for start, stop, column, entry in zip(starts, stops, rate, choice[panel, step + 1, rate], strict=True):
        table[start:stop, column] = entry
    return finer, table


def admitted(choice: np.ndarray, old: np.ndarray, gain: Floats, allowance: int) -> np.ndarray:
    """``choice``, with only so many new stretches for each rate, those of most ``gain``. The others stay ``old``.

    Any part of a step still lowers the cost. A stretch that only moves an old threshold is not new.
    """
    count = choice.shape[2]
    new, before = (
        np.broadcast_to(array, choice.shape).reshape(-1, count).T for array in (choice, old[:, None])
    )
    begins = np.ones(new.shape, dtype=bool)
    begins[:, 1:] = (new[:, 1:] != new[:, :-1]) | (before[:, 1:] != before[:, :-1])
    if (begins & (new != before)).sum(axis=1).max() <= allowance:
        return choice
    starts = np.flatnonzero(begins)
    rate, wanted, had = starts // new.shape[1], new.ravel()[starts], before.ravel()[starts]
    fresh = wanted != had
    fresh[1:] &= (wanted[1:] != had[:-1]) | (rate[1:] != rate[:-1])
    fresh[:-1] &= (wanted[:-1] != had[1:]) | (rate[1:] != rate[:-1])
    strength = np.maximum.reduceat(gain.reshape(-1, count).T.ravel(), starts)
    ranked = np.flatnonzero(fresh)[np.lexsort((-strength[fresh], rate[fresh]))]
    dropped = ranked[np.arange(ranked.size) - np.searchsorted(rate[ranked], rate[ranked]) >= allowance]
    if not dropped.size:
        return choice
    wanted[dropped] = had[dropped]
    return np.repeat(wanted, np.diff(starts, append=new.size)).reshape(new.shape).T.reshape(choice.shape)
