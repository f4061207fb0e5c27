"""The relative values v_i(s), one curve for each rate."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes

from ..errors import AccuracyError
from ..model.numbers import Flags, Floats
from ..model.problem import index_of
from ..policy.results import Evaluation
from .canvas import FEW_RATES, axes_or_new, rate_colours, rate_key, require, short_names, swatch
from .stock_axis import StockAxis

_POINTS, _PRECISE_POINTS = 800, 60
# A step between neighbouring points is a jump if it is so much larger than the steps beside it.
_JUMP = 4
_WIDE_RANGE = 1e3
_LARGEST = 1e150


def relative_values(
    result: Evaluation,
    *,
    baseline: float | None = None,
    stock: tuple[float, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """v_i(s) for each rate: solid where the rate runs, dashed where it switches, and broken where it jumps.

    ``baseline`` is a rate whose values are subtracted from all, which sets close curves apart, and ``stock``
    is the range to draw. Like ``result.relative_value``, this raises :class:`AccuracyError` if the values
    are out of the reach of double precision and the result has no ``digits``.
    """
    require("result", result, Evaluation, "the result of solve or evaluate")
    axis, rates = StockAxis.of(result.problem, result.strategy, stock), result.problem.rates
    base = None if baseline is None else index_of(result.problem, baseline)
    try:
        # A picture needs no more than doubles, and they are far quicker.
        curves = _curves(dataclasses.replace(result, digits=None), axis, _POINTS, base)
    except AccuracyError:
        if result.digits is None:
            raise
        curves = _curves(result, axis, _PRECISE_POINTS, base)
    ax = axes_or_new(ax)
    axis.draw(ax)
    width = 1.7 if len(rates) <= FEW_RATES else 1
    for rate, colour, (stocks, values, running) in zip(rates, rate_colours(len(rates)), curves, strict=True):
        runs, switches = np.where(running, values, np.nan), np.where(running, np.nan, values)
        ax.plot(stocks, runs, color=colour, linewidth=width, zorder=3, label=f"rate {rate} running")
        ax.plot(stocks, switches, "--", color=colour, linewidth=0.6 * width, label=f"rate {rate} switching")
        alone = _alone(values) & running
        ax.plot(stocks[alone], values[alone], "o", color=colour, markersize=2.5 * width, zorder=4)
    ax.set_ylabel(
        "Relative value v(s)" if base is None else f"v(s), less that of rate {short_names(rates)[base]}"
    )
    ax.ticklabel_format(axis="y", scilimits=(-4, 9), useOffset=False)
    _compress(ax, [np.nanmax(np.abs(values), initial=0) for _, values, _ in curves])
    rate_key(ax, rates, "rate", [swatch("running"), swatch("switching", linewidth=1, linestyle="--")])
    return ax


def _compress(ax: Axes, sizes: list[float]) -> None:
    """A rate that can trap the plant has values that would flatten all the others."""
    least, most = min(filter(None, sizes), default=0), max(sizes)
    if most > _WIDE_RANGE * least:
        ax.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(least)), linscale=np.log10(most / least) / 2)
        ax.set_ylabel(f"{ax.get_ylabel()},\nlogarithmic far from 0")


def _cells(axis: StockAxis, points: int) -> Iterator[tuple[int, Floats]]:
    """Each cell of the layout in the picture, with stock levels inside it."""
    span = min(axis.high, axis.max_stock) - axis.low
    for cell in range(2 * axis.levels.size):
        lower, upper = axis.ends(cell, cell)
        ends = axis.visible(lower, min(upper, axis.max_stock))
        if ends and cell % 2:
            yield cell, np.array(ends[:1])
        elif ends and ends[0] < ends[1]:
            length = ends[1] - ends[0]
            shares = np.linspace(1e-6, 1 - 1e-6, 4 + int(points * length / span))
            yield cell, ends[0] + length * shares


def _curves(
    result: Evaluation, axis: StockAxis, points: int, base: int | None
) -> list[tuple[Floats, Floats, Flags]]:
    """For each rate: stocks, values with a NaN at every break, and whether the rate runs there."""
    cells, pieces = zip(*_cells(axis, points), strict=True)
    stocks, cell_of = np.concatenate(pieces), np.repeat(cells, [piece.size for piece in pieces])
    table = np.array([result.relative_value(rate, stocks) for rate in result.problem.rates])
    table = table if base is None else table - table[base]
    curves = []
    for index, row in enumerate(table):
        values = np.array([float(value) if abs(value) < _LARGEST else np.nan for value in row])
        decision = axis.layout.action[index, cell_of]
        breaks = 1 + np.flatnonzero((np.diff(decision) != 0) | _jumps(values, np.diff(cell_of) != 0))
        curves.append(
            (
                np.insert(stocks, breaks, np.nan),
                np.insert(values, breaks, np.nan),
                np.insert(decision == index, breaks, False),
            )
        )
    return curves


def _jumps(values: Floats, at_level: Flags) -> Flags:
    """Which steps to leave open. With atoms in F, v jumps between the strategy's levels too."""
    steps = np.abs(np.diff(values))
    beside = np.pad(steps, 1)
    visible = steps > 1e-3 * np.nansum(steps)
    return visible & (at_level | (steps > _JUMP * np.maximum(beside[:-2], beside[2:])))


def _alone(values: Floats) -> Flags:
    """The points that no line reaches."""
    gaps = np.pad(np.isnan(values), 1, constant_values=True)
    return gaps[:-2] & gaps[2:] & ~gaps[1:-1]
