"""Closed forms for exponential order sizes, f(y) = μ e^(−μy), by way of an ordinary differential equation.

Written as ∫ w(x) f(s − x) dx, the convolution is a multiple of e^(−μs) times a plain integral, so the
operator d/ds + μ removes it. What is left is of first order in w′. The operator also wipes out any multiple of
e^(−μs); the original equation at the lowest stock puts that information back.

Where a cost has a kink, as at 0 with a backlog, this is done on each stretch in turn.
"""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate
from typing import Any

import sympy as sp

from .abbreviations import CoefficientNames, Glossary, define
from .boundary_problems import CONSTANT, BoundaryProblem
from .derivation import DerivationError, Step, difference, require_zero
from .exponential_sums import factored, integrate, monomials, simplify
from .linear_equation import substitute_back
from .notation import s, x, y
from .order_sizes import OrderSize
from .readable import Decay, readable, tidy_coefficient

_ZERO = sp.S.Zero


def rate_of(law: OrderSize) -> sp.Expr | None:
    """μ, if the law is exponential."""
    if law.atoms or [stretch[:2] for stretch in law.stretches] != [(0, sp.oo)]:
        return None
    density = law.stretches[0][2]
    rate = sp.simplify(-density.diff(y) / density)
    return None if rate.has(y) else rate


@dataclass
class Reduction:
    """The way from an integral equation to its solution. ``tag`` is the subscript of Φ and Ω."""

    problem: BoundaryProblem
    tag: str = ""
    names: CoefficientNames = field(default_factory=lambda: CoefficientNames("A"))

    def __post_init__(self) -> None:
        self.linear, self.law = self.problem.linear, self.problem.law
        self.w = self.linear.unknown
        self.mu: Any = rate_of(self.law)
        self.slope, self.own = (self.law.substitute(each) for each in (self.linear.slope, self.linear.own))
        self.forced, self.free = (sp.Function(letter + self.tag) for letter in ("Phi", "Omega"))

    @property
    def applies(self) -> bool:
        """Whether the law is exponential and the differential equation has no term in w itself."""
        return (
            self.mu is not None and simplify(self.own.diff(s) + self.mu * (self.own + self.linear.jump)) == 0
        )

    @cached_property
    def _stretches(self) -> list[tuple[sp.Expr, sp.Expr]]:
        """The lower end of each, and the source on it."""
        floor, pieces = self.linear.floor, {_ZERO: _ZERO} | self.linear.source_pieces(self.law)
        try:
            starts = sorted(pieces)
        except TypeError:
            raise DerivationError(
                f"cannot tell in which order the kinks at the heights {list(pieces)} come"
            ) from None
        sources = accumulate(pieces[start].xreplace({x: s - floor - start}) for start in starts)
        return [(floor + start, source) for start, source in zip(starts, sources, strict=True)]

    def _by_stretch(self, values: list[sp.Expr]) -> sp.Expr:
        ends = [s < low for low, _ in self._stretches[1:]]
        return sp.Piecewise(*zip(values, [*ends, True], strict=True))

    def _convolution(self, stock: sp.Expr) -> sp.Expr:
        return sp.Integral(
            self.w(x) * self.mu * sp.exp(-self.mu * (stock - x)), (x, self.linear.floor, stock)
        )

    def _remainder(self, source: sp.Expr, convolution: sp.Expr) -> sp.Expr:
        return self.slope * self.w(s).diff(s) + self.own * self.w(s) + self.linear.jump * convolution + source

    @cached_property
    def _odes(self) -> tuple[sp.Expr, list[sp.Expr]]:
        """θ, and on each stretch R, in w″ + θ w′ = R; without production it is w′ = R."""
        w, integral = self.w, sp.Function("I")
        rights = []
        for _, source in self._stretches:
            remainder = self._remainder(source, self.mu * sp.exp(-self.mu * s) * integral(s))
            ode = (remainder.diff(s) + self.mu * remainder).subs(
                integral(s).diff(s), w(s) * sp.exp(self.mu * s)
            )
            markers = sp.symbols("second first", cls=sp.Dummy)
            ode = ode.subs(w(s).diff(s, 2), markers[0]).subs(w(s).diff(s), markers[1])
            second, first = (simplify(ode.diff(marker)) for marker in markers)
            rest = simplify(ode.subs(dict.fromkeys(markers, 0)))
            require_zero(sp.Add(*rest.atoms(integral), *(rest.atoms(w) & {w(s)})), "the integral cancels")
            rights.append(-rest / (second if second != 0 else first))
        if second == 0:
            return _ZERO, rights
        return sp.factor(first / second - self.mu) + self.mu, rights

    def _opening(self, decay: Decay, glossary: Glossary) -> list[Step]:
        w, step = self.w, self.problem.step
        convolution = next((each for each in self.linear.equation.atoms(sp.Integral) if each.has(w)), None)
        marker = sp.Dummy()
        left, right = (
            sp.Add(*map(self._term, sp.Add.make_args(side.xreplace({convolution: marker})))).xreplace(
                {marker: self._convolution(s)}
            )
            for side in self.linear.equation.args
        )
        operator = w(s).diff(s, 2) + decay.symbol * w(s).diff(s) if self.slope != 0 else w(s).diff(s)
        rights = [
            sp.collect(sp.expand(each), s, sp.factor) if each.is_polynomial(s) else factored(each)
            for each in self._odes[1]
        ]
        return [
            step(
                "integral equation",
                left,
                right,
                f"Put the exponential law into {self.problem.source}, with `x = s − y`.",
            ),
            step(
                "differential equation",
                operator,
                self._by_stretch(rights),
                "Add `μ` times the equation to its derivative: the integral cancels.",
                glossary=glossary,
            ),
        ]

    def _term(self, term: sp.Expr) -> sp.Expr:
        known, rest = term.as_independent(self.w, as_Add=False)
        return tidy_coefficient(self.law.substitute(known)) * self.law.substitute(rest)

    def _lost_condition(self, number: int) -> Step:
        low, source = self._stretches[number]
        w = self.w
        subject = w(s).diff(s) if self.slope != 0 else w(s)
        remainder = self._remainder(source, _ZERO)
        value = (-remainder.xreplace({subject: 0}) / remainder.diff(subject)).subs(s, low)
        value = sp.collect(simplify(value), sorted(value.atoms(w), key=str), tidy_coefficient)
        if number:
            value -= sp.factor(self.linear.jump / remainder.diff(subject)) * self._convolution(low)
        left = sp.Subs(subject, s, low) if self.slope != 0 else w(low)
        reason = (
            "Differentiating forgot the integral equation's value at the lowest stock, so impose that again."
        )
        if number:
            reason = "Likewise where the cost has its kink." + " The solution is continuous there." * (
                self.slope != 0
            )
        return self.problem.step("lost condition" + f" {number + 1}" * bool(number), left, value, reason)

    def steps(self) -> list[Step]:
        theta, rights = self._odes
        if theta.has(s) or not all(
            sp.denom(sp.together(each)).diff(s) == 0 or each.has(sp.exp) for each in rights
        ):
            return self._by_quadrature()
        decay = Decay(theta)
        opening = self._opening(decay, Glossary(decay.definitions))
        generals, solved = self._solve(decay)

        def written(name: sp.Function, parts: list[sp.Expr]) -> sp.Expr:
            pairs = zip(parts, self._stretches, strict=True)
            body = self._by_stretch([readable(part, [s], self.names, decay, low) for part, (low, _) in pairs])
            if self.slope == 0 or not body.has(s):
                return body
            definitions.append(define(name(s), body))
            return name(s)

        definitions: list[sp.Eq] = []
        free = [part.diff(CONSTANT) for part in solved]
        forced = [-part.xreplace({CONSTANT: 0}) for part in solved]
        scale = sp.S.One
        if self.slope != 0:
            constant = tidy_coefficient(
                monomials(free[0].subs(s, s + self.linear.floor), s).get((0, _ZERO), sp.S.One), decay
            )
            scale = decay.without_lambda(
                sp.denom(constant) * (-1 if constant.could_extract_minus_sign() else 1)
            )
        if simplify(free[0].diff(s)) == 0 and self.slope != 0:
            shift = (
                monomials(forced[-1], s).get((0, _ZERO), _ZERO)
                if all(simplify(each - 1) == 0 for each in free)
                else 0
            )
            forced = [part - shift for part in forced]
        if self.slope == 0:
            general = written(self.forced, solved)
        else:
            general = CONSTANT * written(self.free, [scale * part for part in free]) - written(
                self.forced, forced
            )
        glossary = Glossary([*definitions, *self.names.definitions, *decay.definitions])
        self._check(Glossary([*definitions, *self.names.definitions]).expand(general), decay)

        step, w = self.problem.step, self.w
        steps = [
            *opening,
            step("general solution", w(s), self._by_stretch(generals), "Integrate.", decay.valid, glossary),
            *map(self._lost_condition, range(len(generals))),
        ]
        if self.slope != 0:
            steps.append(
                step(
                    "family of solutions",
                    w(s),
                    general,
                    "Solve for the other constants.",
                    decay.valid,
                    glossary,
                )
            )
        check = f"Substituted back, it satisfies {self.problem.source} identically."
        return steps + self.problem.conclusion(general, glossary, decay.valid, check)

    def _solve(self, decay: Decay) -> tuple[list[sp.Expr], list[sp.Expr]]:
        """On each stretch: the general solution as it is shown, and the one that has only C left."""
        w, theta, generals, solved = self.w, decay.symbol, [], list[sp.Expr]()
        at_floor, below = (
            w(self.linear.floor),
            _ZERO,
        )  # ``below`` is the convolution at the stretch's lower end
        for number, ((low, source), right) in enumerate(zip(self._stretches, self._odes[1], strict=True)):
            right = decay.without_lambda(right)
            basis = [sp.S.One]
            if self.slope != 0:
                basis.append(sp.exp(-theta * (s - low)) if theta != 0 else s - low)
                right = _primitive(right * sp.exp(theta * s)) * sp.exp(-theta * s)
            particular = _primitive(right)
            constants = [sp.Symbol(f"C_{len(basis) * number + k + 1}") for k in range(len(basis))]
            homogeneous = sp.Add(*(constant * each for constant, each in zip(constants, basis, strict=True)))
            generals.append(homogeneous + readable(particular, [s], self.names, decay, low))
            general = homogeneous + particular

            lost = decay.without_lambda(self._remainder(source, below))
            lost = lost.xreplace({w(s).diff(s): general.diff(s), w(s): general}).subs(s, low)
            start = (solved[0] if number else general).subs(s, self.linear.floor)
            if general.has(at_floor):
                raise DerivationError(f"{at_floor} does not drop out of the differential equation")
            conditions = [simplify(lost.xreplace({at_floor: start}))]
            if self.slope != 0 and number:
                conditions.append(simplify((general - solved[-1]).subs(s, low)))
            elif self.slope != 0:
                conditions.append(constants[1 if conditions[0].has(constants[0]) else 0] - CONSTANT)
            matrix = sp.Matrix(conditions).jacobian(constants)
            known = sp.Matrix(conditions).xreplace(dict.fromkeys(constants, _ZERO))
            values = -matrix.adjugate(method="berkowitz") * known / sp.factor(matrix.det(method="berkowitz"))
            solved.append(simplify(general.xreplace(dict(zip(constants, values, strict=True)))))
            for high, _ in self._stretches[number + 1 : number + 2]:
                added = integrate(solved[-1] * self.mu * sp.exp(-self.mu * (high - s)), s, low, high)
                below = below * sp.exp(-self.mu * (high - low)) + added
        return generals, solved

    def _check(self, general: sp.Expr, decay: Decay) -> None:
        linear, pieces, previous = self.linear, {}, _ZERO
        for low, _ in self._stretches:
            tests = {test: test.subs(s, low) for test in general.atoms(sp.Rel)}
            here = decay.without_lambda(general.xreplace(tests))
            pieces[low - linear.floor], previous = (here - previous).xreplace({s: low + x}), here
        substitute_back(linear.of(decay.without_lambda(linear.equation)), self.law, pieces)

    def _by_quadrature(self) -> list[Step]:
        """If θ depends on the stock, an integrating factor leaves integrals that are done numerically."""
        (theta, (right, *others)), w, floor = self._odes, self.w, self.linear.floor
        if others or right.has(w) or self.slope == 0:
            raise DerivationError(
                "no closed form when a coefficient depends on the stock and a cost has a kink"
            )
        partial = sp.apart(theta, s) if theta.is_rational_function(s) else sp.expand(theta)
        factor = sp.Mul(*(_exponential_of_integral(term, floor) for term in sp.Add.make_args(partial)))
        lost = self._lost_condition(0)
        first_slope = difference(sp.Eq(0, -lost.equation.rhs, evaluate=False)).xreplace(
            {self.problem.in_full(w(floor)): CONSTANT}
        )
        growth, inner = sp.Function("E"), sp.Function("J")
        rate = sp.Function("theta")
        definitions = [
            define(self.forced(s), sp.Integral(inner(x) / growth(x), (x, floor, s))),
            define(
                inner(x),
                -first_slope.subs(CONSTANT, 0)
                + sp.Integral(-factored(right).subs(s, y) * growth(y), (y, floor, x)),
            ),
            define(self.free(s), 1 + first_slope.diff(CONSTANT) * sp.Integral(1 / growth(x), (x, floor, s))),
            define(growth(s), factor),
            define(rate(s), theta),
        ]
        glossary = Glossary(definitions)
        general = CONSTANT * (self.free(s) if first_slope.has(CONSTANT) else 1) - self.forced(s)

        # The equation's residual ρ has ρ′ + μρ = the ODE's residual, so it vanishes if that does and ρ(floor) = 0.
        plain = Glossary(definitions[:3]).expand(general)
        derivative = plain.diff(s)
        ode = (derivative.diff(s) + theta * derivative - right).subs(growth(s).diff(s), theta * growth(s))
        require_zero(sp.simplify(factor.diff(s) / factor - theta), "E is an integrating factor")
        require_zero(
            sp.cancel(ode.xreplace({each: sp.Dummy() for each in ode.atoms(sp.Integral)})),
            "the integrals solve the ODE",
        )
        at_floor = self._remainder(self._stretches[0][1], _ZERO).xreplace(
            {w(s).diff(s): derivative, w(s): plain, w(floor): CONSTANT}
        )
        at_floor = at_floor.replace(
            lambda e: isinstance(e, sp.Integral) and e.limits[0][2] == s, lambda _: _ZERO
        )
        require_zero(sp.simplify(glossary.expand(at_floor).subs(s, floor)), "the lost condition holds")

        opening = self._opening(Decay(rate(s)), glossary)
        reason = "This is of first order in the derivative, with the integrating factor `E`. Integrate twice."
        steps = [
            *opening,
            lost,
            self.problem.step("family of solutions", w(s), general, reason, (), glossary),
        ]
        speed = sp.factor(self.slope / self.linear.jump)
        keeps_its_sign = (
            [sp.Gt(speed.subs(s, self.problem.top) / speed.subs(s, floor), 0)] if speed.has(s) else []
        )
        check = "Substituted back, it satisfies the differential equation and both conditions identically."
        return steps + self.problem.conclusion(general, glossary, keeps_its_sign, check)


def _primitive(expression: sp.Expr) -> sp.Expr:
    """An integral in s, without a constant term."""
    low = sp.Dummy()
    return sp.Add(*(term for term in sp.Add.make_args(integrate(expression, s, low, s)) if not term.has(low)))


def _exponential_of_integral(term: sp.Expr, low: sp.Expr) -> sp.Expr:
    """exp ∫ term ds from ``low``, written so that it is real."""
    top, bottom = sp.fraction(sp.factor(term))
    if not top.has(s) and bottom.has(s) and not bottom.diff(s).has(s):
        return sp.factor(bottom / bottom.subs(s, low)) ** sp.factor(top / bottom.diff(s))
    return sp.exp(integrate(term, s, low, s))
