"""Any built-in law, by quadrature: v is a polynomial on each panel, and obeys the equation at Gauss's nodes."""

from __future__ import annotations

from bisect import bisect_right
from fractions import Fraction

from flint import arb_mat

from .balls import ball, stacked, unit_row
from .budget import growth_bits, product_seconds, refuse_if_slow
from .convolution import PanelFunction
from .kernel import Kernel
from .mesh import Mesh, Panel
from .tracks import Equation, Form, Outline, Stretch, Track


class Collocation:
    """A kernel and a mesh."""

    def __init__(self, kernel: Kernel, outline: Outline, mesh: Mesh) -> None:
        self.kernel, self.mesh = kernel, mesh
        self.bits = kernel.bits + growth_bits(outline, kernel.law.mean)
        refuse_if_slow(
            self._seconds(outline),
            f"quadrature on {sum(map(len, mesh.panels.values())):,} panels at {self.bits:,} bits",
            "ask for fewer digits, round the order sizes if they are discrete, or use a phase-type law",
        )

    def _seconds(self, outline: Outline) -> float:
        law, terms, columns = self.kernel.law, self.kernel.most_terms, outline.unknowns
        moment_cost = sum(part.moment_cost for _, part in law.parts)
        products, overhead, shapes = float(columns**3), 0.0, set()
        for stretch, panels in self.mesh.panels.items():
            for lower, width, degree in panels:
                atoms = bisect_right(law.sizes, lower)
                products += len(stretch.speeds) * (atoms + 3) * degree**2 * columns
                overhead += len(stretch.speeds) * atoms * 1e-4
                if law.parts:
                    products += len(stretch.speeds) * terms**2 * (40 + 6 * columns)
                shapes.add((width, degree))
        setup = sum(degree**2 * (10 * moment_cost + 8 * degree) for _, degree in shapes)
        return (
            overhead + products * product_seconds(self.bits) + setup * product_seconds(2 * self.kernel.bits)
        )

    def track(self, equation: Equation) -> Track:
        return _PanelTrack(equation, self)


class _PanelTrack(Track):
    def __init__(self, equation: Equation, scheme: Collocation) -> None:
        super().__init__(equation)
        self._kernel, self._mesh, self._law = scheme.kernel, scheme.mesh, scheme.kernel.law
        self._columns = equation.constant.ncols()
        self._function = PanelFunction(scheme.kernel, self._columns)
        self._inner_marks: list[tuple[Fraction, int]] = []

    def run(self, stretch: Stretch) -> None:
        equation, kernel = self.equation, self._kernel
        lead, wait = equation.speed / equation.arrival_rate, ball(1 / equation.arrival_rate)
        last_row = self.marks[stretch.lower, 1] if lead else arb_mat(1, self._columns)
        self._inner_marks = []
        for panel in self._mesh.panels[stretch]:
            if self._law.atoms and panel.lower > stretch.lower:
                if lead:
                    last_row += self.leap(panel.lower)
                else:
                    self._mark_idle(panel.lower)
            centre = panel.lower + panel.width / 2
            level = equation.forcing(centre) * wait + self._atoms_running_out(centre, 0)
            slope = equation.slope * wait
            if equation.purchase is not None:
                slope -= equation.purchase * ball(self._law.atom_survival(centre))
            given = kernel.vandermonde(panel.degree, 2) * stacked(level, slope * ball(panel.width / 2))
            for size, weight in self._law.atoms[: bisect_right(self._law.sizes, panel.lower)]:
                given += self._function.shifted(panel, size) * ball(weight)
            given += self._from_densities(panel)
            coefficients = (kernel.inverse(panel.width, panel.degree, lead) * stacked(given, last_row)).mid()
            self._function.append(panel, coefficients)
            if lead:
                last_row = self._function.at(panel.upper, -1)

    def leap(self, stock: Fraction) -> Form:
        equation, law = self.equation, self._law
        if equation.impulse is None or not equation.speed:
            return super().leap(stock)
        level, weight = equation.impulse
        mass = law.atom_survival(stock - level, inclusive=True) - law.atom_survival(stock - level)
        return weight * ball(-mass * equation.arrival_rate / equation.speed)

    def _mark_idle(self, stock: Fraction) -> None:
        """At rate 0 atoms carry each jump of v upward, and the stock can rest exactly on one."""
        if stock in self._mesh.breaks:
            for side in (0, 1):
                self.marks[stock, side] = self.idle_value(stock, side)
                self._inner_marks.append((stock, side))

    def follow(self, stretch: Stretch, leader: Track, charge: Form) -> None:
        assert isinstance(leader, _PanelTrack)
        panels = self._mesh.panels[stretch]
        for panel, coefficients in zip(panels, leader._function.coefficients[-len(panels) :], strict=True):
            self._function.append(panel, coefficients + unit_row(0, panel.degree + 1).transpose() * charge)
        for place in leader._inner_marks:
            self.marks[place] = leader.marks[place] + charge

    def _atoms_running_out(self, stock: Fraction, side: int) -> Form:
        """The part of E v(s − Y) from atoms that take the stock below 0."""
        total, law = arb_mat(1, self._columns), self._law
        if law.atoms:
            for level, closed, height in self.equation.steps:
                total += height * ball(law.atom_survival(stock - level, side < (closed and level < 0)))
            if self.equation.purchase is not None:
                total += self.equation.purchase * ball(law.atom_excess(stock))
        return total

    def _from_densities(self, target: Panel) -> arb_mat:
        """The densities' part of E v(s − Y) at the target's nodes, from what is known of v so far."""
        if not self._law.parts:
            return arb_mat(target.degree, self._columns)
        equation = self.equation
        sources = [("survival", step.level, step.height) for step in equation.steps]
        if equation.purchase is not None:
            sources.append(("excess", Fraction(0), equation.purchase))
        if equation.impulse is not None:
            sources.append(("density", *equation.impulse))
        total = self._function.convolved(target)
        for function, level, form in sources:
            total += self._kernel.source(function, target.lower - level, target.width, target.degree) * form
        return total

    def expectation(self, stock: Fraction, side: int) -> Form:
        total = self._atoms_running_out(stock, side) + self._from_densities(Panel(stock, Fraction(0), 1))
        for size, weight in self._law.atoms:
            if (stock - size, side) < (0, 0):
                break
            total += self.value(stock - size, side) * ball(weight)
        return total

    def derivative(self, stock: Fraction, side: int) -> Form:
        below = self._function.panel_ending_at(stock)
        if (
            self.equation.speed
            or side < 0
            or below is None
            or not any(part.rough for _, part in self._law.parts)
        ):
            return super().derivative(stock, side)
        # Graded panels are too narrow to give a slope. Where v is continuous the densities' part of E v has
        # the same slope on both sides, so it is taken from the panel below.
        equation, degree = self.equation, below.degree
        series = self._kernel.vandermonde(degree, degree).solve(
            self._from_densities(below), algorithm="approx"
        )
        slope = arb_mat([list(range(degree))]) * series * ball(2 / below.width)
        for size, weight in self._law.atoms[: bisect_right(self._law.sizes, stock)]:
            slope += self._piece(stock - size, 1, True) * ball(weight)
        if equation.purchase is not None:
            slope -= equation.purchase * ball(self._law.atom_survival(stock))
        return slope + equation.slope * ball(1 / equation.arrival_rate)

    def _piece(self, stock: Fraction, side: int, derivative: bool) -> Form:
        return self._function.at(stock, side, derivative)
