"""A strategy's values at sample points, which is all that improvement and cutting look at.

A panel is sampled just inside both edges and at its Gauss nodes. Between samples, a change of decision is placed
at the root of the polynomial through them, so no threshold is tied to a sample.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ..legendre import Interpolation, basis
from ..model.numbers import Flags, Floats, Indices
from .piecewise.mesh import GAUSS, LIMIT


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
        #: From the samples inside a panel to the slope at its top.
        self.slope_at_top = self.slope_of_nodes[-1, GAUSS:]
        self.of_nodes[:-1] = np.eye(order + GAUSS)[LIMIT:]

    def of_panels(self, nodes: Floats) -> Floats:
        """The samples of functions given at the nodes, as [panel, node, rate]."""
        return np.asarray(self.of_nodes @ nodes)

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
    #: v with the store full, by rate; and just after a shortage, as [depth, rate].
    full: Floats
    short: Floats
    #: The most by which v exactly on an edge, where an order may land, exceeds v just above it.
    spike: float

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
        finer = {
            "value": value,
            "slope": slope,
            "waiting": waiting,
            "noise": noise,
            "slope_noise": slope_noise,
        }
        return replace(self, edges=edges, final=self.final[parent], **finer)  # type: ignore[arg-type]
