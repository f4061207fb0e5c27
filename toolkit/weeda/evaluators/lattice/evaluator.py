"""Which lattice, which offsets and which degree; and the averages that the stationary distribution gives."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache, cached_property
from itertools import count

import numpy as np

from ...model.layout import Layout
from ...model.levels import with_edges
from ...model.numbers import Floats
from ...model.tariff import Tariff
from ..piecewise.demand import Demand
from ..piecewise.evaluator import PiecewiseEvaluator
from ..piecewise.grid import float_levels
from ..piecewise.mesh import no_wider
from ..protocol import Account, Accuracy
from .grid import LatticeGrid, LatticeMesh, offsets_of
from .units import Lattice, best_unit
from .values import LatticeValues

#: A draft's unit is at most this share of the mean order, and the store has at least so many cells. Coarser, and its
#: optimum is no close start; finer, and the many steps that find the shape of the strategy are dear.
_COARSEST_SHARE, _FEWEST_CELLS = 1 / 2, 100
#: Each draft is at most this much coarser than the next. With more, the next needs a further step of its own.
_DRAFT_RATIO = 10
#: At most so many orders are due while production crosses a piece. More need a higher degree, and lose digits.
_WIDEST_SPAN = 1.0
#: Three nodes hold a piece's parabola. Past the highest number, the powers of the Taylor series lose digits.
_LOWEST_ORDER, _HIGHEST_ORDER = 3, 12
#: The first degree is chosen for this many times the tolerance, since many sizes make v smoother than one could.
_HOPE = 300
#: The largest residual may be this many times the tolerance, since r is off only by its average.
_SLACK = 15
#: Pieces in all: more take over a minute. Each band may add an offset to every cell.
_MOST_PIECES = 3_000_000
#: An average's relative error is taken to be so many times that of the cost, but at least that for each order stored.
_AVERAGES_MARGIN, _LEAST_ERROR = 10, 1e-14


class LatticeEvaluator(PiecewiseEvaluator):
    def __init__(self, demand: Demand, tariff: Tariff, switching: Floats) -> None:
        super().__init__(demand, tariff, switching)
        self._unit, self._lattice = (
            cache(lambda tolerance: best_unit(demand, self.speeds.size, tolerance)),
            cache(lambda unit: Lattice(demand, unit)),
        )
        self.unit, self.split_share = self._unit(0)
        self._coarsest = max(
            1, int(min(demand.mean * _COARSEST_SHARE, demand.reach / _FEWEST_CELLS) / self.unit)
        )
        self.drafts = max(1, math.ceil(math.log(self._coarsest, _DRAFT_RATIO)))
        #: The nodes that the last evaluation at each accuracy needed beyond the first guess.
        self._more_nodes: dict[Accuracy, int] = {}

    @cached_property
    def most_bands(self) -> int:
        return max(4 * self.speeds.size, int(_MOST_PIECES * self.unit / self.demand.reach) // 10)

    def offsets(self, layout: Layout, lattice: Lattice | None = None, more: Sequence[float] = ()) -> Floats:
        lattice = lattice or self._lattice(self.unit)
        offsets = offsets_of(lattice, np.concatenate([float_levels(layout), self.kinks(), more]))
        return no_wider(offsets, _WIDEST_SPAN * self._slowest_run(layout))

    def _slowest_run(self, layout: Layout) -> float:
        """The least a/λ of a positive rate that runs."""
        return float(
            self.speeds[layout.running.any(axis=1) & (self.speeds > 0)].min(initial=np.inf) / self.demand.rate
        )

    def values(self, layout: Layout, accuracy: Accuracy, more: Sequence[float] = ()) -> LatticeValues:
        coarseness = round(self._coarsest ** (min(accuracy.draft, self.drafts) / self.drafts))
        lattice = self._lattice(
            self.unit * coarseness if accuracy.draft else self._unit(accuracy.tolerance)[0]
        )
        levels, offsets, tolerance = (
            float_levels(layout),
            self.offsets(layout, lattice, more),
            accuracy.tolerance,
        )
        edges = with_edges(levels[levels >= 0], np.append(self.kinks(), more), self.demand.snap)
        if not lattice.exact:
            tolerance = max(tolerance, self.split_share * (lattice.unit / self.demand.mean) ** 2 / 1e4)
        span = np.diff(offsets).max() / self._slowest_run(layout)
        guess = next(
            n for n in count(_LOWEST_ORDER) if (span / 2) ** n / math.factorial(n) <= _HOPE * tolerance
        )
        for order in count(min(guess + self._more_nodes.get(accuracy, 0), _HIGHEST_ORDER)):
            grid = LatticeGrid(
                self.speeds, layout, levels, LatticeMesh(lattice, offsets, edges, order), tolerance / 10
            )
            values = LatticeValues(grid, self.costs(grid), self.tariff.floor, accuracy.iterating)
            if (
                accuracy.draft
                or order == _HIGHEST_ORDER
                or values.truncation <= _SLACK * tolerance * values.cost
            ):
                break
        self._more_nodes[accuracy] = max(order - guess, 0)
        values.blur = lattice.unit * (coarseness > 1 and not lattice.exact)
        values.terms = self.cost_terms + [
            term._replace(prices=tuple(-values.cost * np.array(term.prices))) for term in self.clock_terms
        ]
        return values

    def averages(
        self, layout: Layout, accounts: Sequence[Account], tolerance: float
    ) -> tuple[Floats, Floats]:
        terms = [self.above_floor(account.terms) for account in accounts]
        values = self.values(
            layout, Accuracy(tolerance), self.kinks([term for own in terms for term in own]).tolist()
        )
        occupation = values.occupation
        averages = np.array(
            [
                (occupation.weights * values.grid.priced(own).T).sum()
                + (0 if account.charges is None else (occupation.entries * account.charges).sum())
                for own, account in zip(terms, accounts, strict=True)
            ]
        )
        scales = np.maximum(np.abs(averages), [account.scale for account in accounts])
        return averages, scales * self._relative_error(values, self.kinks())

    def shares(self, layout: Layout, heights: Floats, tolerance: float) -> tuple[Floats, float]:
        values = self.values(layout, Accuracy(min(tolerance, Accuracy().tolerance)))
        error = self._relative_error(values, heights[:0])
        if not values.grid.lattice.exact:
            error += max(
                values.near_levels(heights[k : k + 1]) for k in {0, heights.size // 2, heights.size - 1}
            )
            error += float(values.grid.mesh.panels(values.occupation.weights.T).sum(axis=(1, 2)).max())
        return values.occupation.shares(heights), error

    def _relative_error(self, values: LatticeValues, kinks: Floats) -> float:
        """Of the stationary distribution: by how much it misses a total of 1 and the cost, and what splitting moves."""
        total = values.occupation.average(values.costs.clock[..., None])[0]
        missed = abs(total - 1) + (values.error / values.cost if values.cost > values.error else 0)
        error = _AVERAGES_MARGIN * missed + _LEAST_ERROR * (
            _AVERAGES_MARGIN + self.demand.reach / self.demand.mean
        )
        if values.grid.lattice.exact:
            return float(error)
        return float(error + values.near_levels(np.append(values.grid.levels[:-1], kinks)))
