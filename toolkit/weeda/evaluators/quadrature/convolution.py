"""A piecewise polynomial that grows panel by panel, and its convolution with F."""

from __future__ import annotations

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Hashable, Iterator
from fractions import Fraction

from flint import arb, arb_mat, arb_poly

from ..precise.balls import ball, exponential_series, padded, powers
from ..precise.laws import PreciseLaw
from ..precise.mesh import Panel
from ..precise.polynomials import from_powers, to_moments
from ..precise.tracks import Form
from .integrals import PanelIntegrals

#: Of v at the places where orders land. So many take about 100 MB.
_KEPT_ENTRIES = 1_000_000


class AtomSums:
    """The atoms' part of E v. Sizes with a common unit land on the same places again and again, so those are kept."""

    def __init__(self, law: PreciseLaw) -> None:
        self._unit = Fraction(1, math.lcm(*(size.denominator for size in law.sizes)))
        self._atoms = [(int(size / self._unit), ball(weight)) for size, weight in law.atoms]
        self._kept: dict[Hashable, dict[int, arb_mat]] = {}
        self._entries = 0

    def landings(
        self, stock: Fraction, count: int, kind: Hashable, read: Callable[[Fraction], arb_mat]
    ) -> Iterator[arb_mat]:
        """P(Y = y) · read(stock − y) for the ``count`` least sizes y. Equal ``kind``s mean the same ``read``."""
        if self._entries > _KEPT_ENTRIES:
            self._kept, self._entries = {}, 0
        units, offset = divmod(stock, self._unit)
        kept = self._kept.setdefault((offset, kind), {})
        for size, weight in self._atoms[:count]:
            found = kept.get(units - size)
            if found is None:
                found = kept[units - size] = read(stock - size * self._unit)
                self._entries += found.nrows() * found.ncols()
            yield found * weight


class PanelFunction:
    """v from stock 0 up to the last panel appended. Each coefficient is a form of ``columns`` entries.

    Panels are grouped in clusters of 2, 4, 8, … neighbours, so that a convolution visits few of them.
    """

    def __init__(self, integrals: PanelIntegrals, columns: int) -> None:
        self._integrals, self._columns = integrals, columns
        self.panels: list[Panel] = []
        self.coefficients: list[arb_mat] = []
        self.ends = [Fraction(0)]
        self._moments: dict[tuple[int, int], list[list[arb]]] = {}

    def append(self, panel: Panel, coefficients: arb_mat) -> None:
        self.panels.append(panel)
        self.coefficients.append(coefficients)
        self.ends.append(panel.upper)

    def panel_ending_at(self, stock: Fraction) -> Panel | None:
        index = bisect_left(self.ends, stock)
        return self.panels[index - 1] if index and self.ends[index] == stock else None

    def at(self, stock: Fraction, side: int, derivative: bool = False) -> Form:
        index = min((bisect_left if side < 0 else bisect_right)(self.ends, stock), len(self.panels)) - 1
        lower, width, degree = self.panels[index]
        basis = powers(ball(2 * (stock - lower) / width - 1), degree + 1)
        if derivative:
            scale = ball(2 / width)
            basis = [arb(0), *(basis[k] * scale * (k + 1) for k in range(degree))]
        return arb_mat([basis]) * self.coefficients[index]

    def sampled(self, target: Panel) -> arb_mat:
        """v at the target's nodes, which must all lie on panels."""
        lower, total = target.lower, arb_mat(target.degree, self._columns)
        for index in range(bisect_right(self.ends, lower) - 1, bisect_left(self.ends, lower + target.width)):
            source = self.panels[index]
            sampling = self._integrals.sampling(
                lower - source.lower, target.width, target.degree, source.width, source.degree + 1
            )
            total += sampling * self.coefficients[index]
        return total

    def convolved(self, target: Panel) -> arb_mat:
        """∫ v(x) f(s − x) dx over the panels so far, in Legendre coefficients on the target."""
        integrals, columns = self._integrals, self._columns
        total = arb_mat(target.degree, columns)
        derivatives: list[arb] = []
        count = min(bisect_left(self.ends, target.upper), len(self.panels))
        clusters = [(0, 1 << count.bit_length())]
        while clusters:
            first, length = clusters.pop()
            if first + length <= count:
                lower = self.ends[first]
                offset, width = target.lower - lower, self.ends[first + length] - lower
                far = integrals.far(offset, target.width, width)
                if far is not None:
                    if far.source_terms:
                        rows = self._cluster_moments(first, length)[: far.source_terms]
                        entries = (far.matrix() * arb_mat(rows)).entries()
                        derivatives += [arb(0)] * (len(entries) - len(derivatives))
                        derivatives[: len(entries)] = map(arb.__add__, derivatives, entries)
                    continue
                if length == 1:
                    terms = self.panels[first].degree + 1
                    near = integrals.near(offset, target.width, target.degree, width, terms)
                    total += near * self.coefficients[first]
                    continue
            if first < count:
                clusters += [(first, length // 2), (first + length // 2, length // 2)]
        if derivatives:
            terms = -(-len(derivatives) // (8 * columns)) * 8
            scales = exponential_series(ball(target.width / 2), terms)
            series = [entry * scales[k // columns] for k, entry in enumerate(derivatives)]
            expansion = arb_mat(terms, columns, padded(series, terms * columns))
            total += from_powers(target.degree, terms) * expansion
        return total

    def _cluster_moments(self, first: int, length: int) -> list[list[arb]]:
        """Row k is ∫ v(x) (centre − x)ᵏ/k! dx."""
        if (first, length) not in self._moments:
            make = self._panel_moments(first) if length == 1 else self._merged_moments(first, length // 2)
            self._moments[first, length] = make
        return self._moments[first, length]

    def _panel_moments(self, index: int) -> list[list[arb]]:
        half = ball(self.panels[index].width / 2)
        rows = (
            to_moments(self._integrals.most_terms, self.panels[index].degree + 1) * self.coefficients[index]
        ).tolist()
        scales = (half * scale for scale in exponential_series(-half, len(rows)))
        return [[entry * scale for entry in row] for row, scale in zip(rows, scales, strict=True)]

    def _merged_moments(self, first: int, half: int) -> list[list[arb]]:
        count = self._integrals.most_terms
        lower, middle, upper = (self.ends[first + k * half] for k in range(3))
        sums = [arb_poly() for _ in range(self._columns)]
        for start, shift in ((first, (upper - middle) / 2), (first + half, (lower - middle) / 2)):
            recentre = arb_poly(exponential_series(ball(shift), count))
            for column, moments in enumerate(zip(*self._cluster_moments(start, half), strict=True)):
                sums[column] += arb_poly(list(moments)) * recentre
        return [list(row) for row in zip(*(padded(total.coeffs(), count) for total in sums), strict=True)]
