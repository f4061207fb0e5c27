"""Any law, by quadrature: v is a polynomial on each panel, and obeys the equation in its Legendre coefficients.

The densities' part of E v is projected exactly, which is Galerkin's method. The atoms' part is sampled at
Gauss's nodes.
"""

from __future__ import annotations

import math
from bisect import bisect_left, bisect_right
from fractions import Fraction

from flint import arb, arb_mat

from ..precise.balls import ball, stacked, unit_row
from ..precise.budget import growth_bits, product_seconds, refuse_if_slow
from ..precise.mesh import GradedMesh, Panel, too_many_sums
from ..precise.polynomials import from_nodes, from_powers
from ..precise.tracks import DENSITY, Equation, Form, Outline, Span, Track
from .convolution import AtomSums, PanelFunction
from .integrals import PanelIntegrals
from .seams import seamless

#: The time of adding one atom's share to one panel, and a panel's own overhead counted in those.
_VISIT_SECONDS, _PANEL_IN_ATOMS = 1e-5, 50
#: About a minute for each march, of which ``solve`` takes ten. More comes only of sizes in too fine a unit.
_MOST_VISITS = 4_000_000


class Quadrature:
    """A law's integrals and a mesh."""

    def __init__(self, integrals: PanelIntegrals, outline: Outline, mesh: GradedMesh, bits: int = 0) -> None:
        self.integrals, self.mesh = integrals, mesh
        self.tail_bits = max(integrals.bits, bits + 64)
        self.bits = self.tail_bits + growth_bits(outline, integrals.law.mean)
        refuse_if_slow(
            self._seconds(outline),
            f"quadrature on {sum(map(len, mesh.panels.values())):,} panels at {self.bits:,} bits",
            "ask for fewer digits, or use a phase-type law",
        )

    def _seconds(self, outline: Outline) -> float:
        """A rough count of the march's multiplications, and of those for each new shape of panel."""
        law, terms, columns = self.integrals.law, self.integrals.most_terms, outline.unknowns
        moment_cost = sum(part.moment_cost for _, part in law.parts)
        products, visits, shapes = float(columns**3), 0, set()
        for span, panels in self.mesh.panels.items():
            for lower, width, degree in panels:
                atoms = bisect_right(law.sizes, lower)
                products += len(span.speeds) * (4 * atoms + 6 * degree) * degree * columns
                visits += len(span.speeds) * (atoms + _PANEL_IN_ATOMS)
                if law.parts:
                    products += len(span.speeds) * terms**2 * (40 + 6 * columns)
                shapes.add((width, degree))
        setup = sum(20 * degree * moment_cost + (20 if law.parts else 8) * degree**3 for _, degree in shapes)
        marching = products * product_seconds(self.bits)
        if law.atoms and visits > _MOST_VISITS:
            raise too_many_sums(outline.spans[-1].upper)
        return visits * _VISIT_SECONDS + marching + setup * product_seconds(2 * self.integrals.bits)

    def track(self, equation: Equation) -> Track:
        return _PanelTrack(equation, self)


class _PanelTrack(Track):
    def __init__(self, equation: Equation, scheme: Quadrature) -> None:
        super().__init__(equation)
        self._scheme, self._integrals, self._law = scheme, scheme.integrals, scheme.integrals.law
        self._columns = equation.zero.ncols()
        self._function = PanelFunction(scheme.integrals, self._columns)
        self._atoms = AtomSums(self._law)
        self._inner_marks: list[tuple[Fraction, int]] = []

    def run(self, span: Span) -> None:
        lead = self.equation.speed / self.equation.arrival_rate
        start = self.marks[span.lower, 1] if lead else self.equation.zero
        self._inner_marks = []
        for panel in self._scheme.mesh.panels[span]:
            if self._law.atoms and panel.lower > span.lower:
                if lead:
                    start = start + self.leap(panel.lower)
                else:
                    self._mark_idle(panel.lower)
            given = self._from_forcing(panel) + self._from_atoms(panel) + self._from_densities(panel)
            inverse = self._integrals.inverse(panel.width, panel.degree, lead)
            self._function.append(panel, (inverse * stacked(given, start)).mid())
            if lead:
                start = self._function.at(panel.upper, -1)

    def leap(self, stock: Fraction) -> Form:
        equation, law, total = self.equation, self._law, self.equation.zero
        for level, power, weight, _ in equation.tails:
            if power == DENSITY and equation.speed:
                mass = law.atom_shortage(stock - level, 0, True) - law.atom_shortage(stock - level, 0)
                total = total - weight * ball(mass * equation.arrival_rate / equation.speed)
        return total

    def _mark_idle(self, stock: Fraction) -> None:
        """At rate 0 atoms carry each jump of v upward, and the stock can rest exactly on one."""
        if stock in self._scheme.mesh.breaks:
            for side in (0, 1):
                self.marks[stock, side] = self.idle_value(stock, side)
                self._inner_marks.append((stock, side))

    def follow(self, span: Span, leader: Track, charge: Form) -> None:
        assert isinstance(leader, _PanelTrack)
        panels = self._scheme.mesh.panels[span]
        for panel, coefficients in zip(panels, leader._function.coefficients[-len(panels) :], strict=True):
            self._function.append(panel, coefficients + unit_row(0, panel.degree + 1).transpose() * charge)
        for place in leader._inner_marks:
            self.marks[place] = leader.marks[place] + charge

    def _atom_tails(self, stock: Fraction, side: int, order: int = 0) -> Form:
        """The atoms' part of the tails, or of their Taylor coefficient of some order. They are quadratics."""
        total = self.equation.zero
        for level, power, weight, closed in self.equation.tails if self._law.atoms else ():
            if order <= power and (stock >= level or not order):
                inclusive = side < (closed and level < 0)
                moment = self._law.atom_shortage(max(stock - level, Fraction(0)), power - order, inclusive)
                total = total + weight * ball(moment * math.comb(power, order) * (-1) ** order)
        return total

    def _from_forcing(self, target: Panel) -> arb_mat:
        """The forcing over λ and the atoms' tails. Like the next two, it gives Legendre coefficients."""
        equation, half = self.equation, target.width / 2
        centre, wait = target.lower + half, ball(1 / equation.arrival_rate)
        quadratic = stacked(
            self._atom_tails(centre, 0) + equation.forcing(centre) * wait,
            (self._atom_tails(centre, 0, 1) + equation.slope(centre) * wait) * ball(half),
            self._atom_tails(centre, 0, 2) * ball(half**2),
        )
        return from_powers(target.degree, 3) * quadratic

    def _from_atoms(self, target: Panel) -> arb_mat:
        total, (lower, width, degree) = arb_mat(target.degree, self._columns), target
        count = bisect_right(self._law.sizes, lower)
        if not count:
            return total
        landings = self._atoms.landings(
            lower, count, (width, degree), lambda x: self._function.sampled(Panel(x, width, degree))
        )
        return from_nodes(degree) * sum(landings, total)

    def _from_densities(self, target: Panel) -> arb_mat:
        """The densities' part of E v(s − Y), from what is known of v so far."""
        if not self._law.parts:
            return arb_mat(target.degree, self._columns)
        total, (lower, width, degree) = self._function.convolved(target), target
        for level, power, weight, _ in self.equation.tails:
            total += (
                self._integrals.tail(power, lower - level, width, degree, self._scheme.tail_bits) * weight
            )
        return total

    def expectation(self, stock: Fraction, side: int) -> Form:
        total = self._atom_tails(stock, side) + self._from_densities(Panel(stock, Fraction(0), 1))
        count = (bisect_left if side < 0 else bisect_right)(self._law.sizes, stock)
        return sum(self._atoms.landings(stock, count, side, lambda x: self.value(x, side)), total)

    def derivative(self, stock: Fraction, side: int) -> Form:
        below = self._function.panel_ending_at(stock)
        if self.equation.speed or side < 0 or below is None or not self._law.is_rough:
            return super().derivative(stock, side)
        # Graded panels are too narrow to give a slope. Where v is continuous the densities' part of E v has
        # the same slope on both sides, so it is taken from the panel below.
        legendre_slopes = arb_mat([[j * (j + 1) for j in range(below.degree)]]) * ball(1 / below.width)
        slope = legendre_slopes * self._from_densities(below) + self._atom_tails(stock, 1, 1)
        for size, weight in self._law.atoms[: bisect_right(self._law.sizes, stock)]:
            slope += self._piece(stock - size, 1, True) * ball(weight)
        return slope + self.equation.slope(stock) * ball(1 / self.equation.arrival_rate)

    def seamless(self, stock: Fraction, side: int, unknowns: arb_mat, digits: int) -> arb:
        value = super().seamless(stock, side, unknowns, digits)
        return seamless(self._function, stock, value, unknowns, digits)

    def _piece(self, stock: Fraction, side: int, derivative: bool) -> Form:
        return self._function.at(stock, side, derivative)
