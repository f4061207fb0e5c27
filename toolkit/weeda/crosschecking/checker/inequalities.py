"""One inequality, for a strategy z and any function u.

Let u_i = c_q(i, j) + u_j wherever z switches from i to j. Then r(z) is the long-run average of Lu over the states
in which z runs, so it lies between the least and the greatest value of Lu there.

Let also u_i ≤ c_q(i, j) + u_j everywhere, let u_i never jump down as a positive rate raises the stock, and let
Lu ≥ r(z) where z does not run. Then no strategy is cheaper.

Lu is sampled, as its means over windows that leave no gaps. Between two orders the stock passes each level at most
once. So a rate a spends at most the share λw/a of the time in a window of width w, and an equality that is missed
by ε at some level costs at most λε per unit time.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from functools import cache
from itertools import pairwise, permutations
from typing import Any, NamedTuple

from ...model.tariff import Tariff
from .context import Real
from .curves import Axis, curve_and_primitive
from .generator import Generator, Prices, running_cost
from .laws import Law

#: A height, and −1, 0 or 1 for just below it, on it, or just above it.
Place = tuple[Any, int]
# A share that puts no end of a window on an edge of the solver's, where its errors may cancel.
_ASKEW = Fraction(3819, 10007)
# Inside a window Lu strays further than its mean does.
_MARGIN = 3
_EVEN_WINDOWS, _EVEN_POINTS = 8, 64


class Switch(NamedTuple):
    """A rule of z: from the place ``first`` to the place ``last``, change to the rate with index ``target``."""

    first: Place
    last: Place
    target: int


class Candidate(NamedTuple):
    """A strategy, and the u that is offered for it."""

    tariff: Tariff
    switching_cost: Sequence[Sequence[Fraction]]
    #: For each rate, in increasing order.
    rules: Sequence[Sequence[Switch]]
    #: u from height 0 to the top: the pieces' edges, Legendre coefficients as [rate][piece], values as [rate][edge].
    edges: Sequence[Any]
    series: Sequence[Sequence[Sequence[Any]]]
    points: Sequence[Sequence[Any]]
    #: The r that goes with u. It only serves to continue u into an unlimited backlog.
    cost: Any = None


class Bracket(NamedTuple):
    centre: Real
    radius: Real


class Violation(NamedTuple):
    """What a missed inequality can be worth per unit time, and where."""

    amount: Real
    rate: int
    height: Fraction
    #: The rate that would be better; the same one if it should keep running.
    better: int


class Inequalities:
    """``tick`` is called at each integration."""

    def __init__(self, law: Law, given: Candidate, tick: Callable[[], None] = lambda: None) -> None:
        mp, tariff = law.mp, given.tariff
        self.mp, self.law, self.given, self.tariff, self._tick = mp, law, given, tariff, tick
        self.rates, self.orders = range(len(tariff.rates)), mp.convert(tariff.arrival_rate)
        self.fees = [[mp.convert(fee) for fee in row] for row in given.switching_cost]
        #: The length over which u changes.
        self.length = min(Fraction(mp.nstr(law.mean, 3)), tariff.top)
        ends = {end[0] for rules in given.rules for rule in rules for end in rule[:2]}
        self.levels = sorted({Fraction(0), tariff.top, *(end for end in ends if 0 < end < tariff.top)})
        # A rule may tell shortages apart by their depth. There u follows from the switches alone.
        self.depths = sorted(end for end in ends if -mp.inf < float(end) < 0)
        corners = [*self.depths, *self.levels, *tariff.kinks]
        axis = Axis(mp, [*self.depths, *given.edges], corners)
        self.generators = []
        for i in self.rates:
            series = [*([self._after_shortage(i, (x, 1))] for x in self.depths), *given.series[i]]
            points = [*(self._after_shortage(i, (x, 0)) for x in self.depths), *given.points[i]]
            curves = curve_and_primitive(axis, series, points, self._tail(i))
            data = tariff.rates[i], tariff.arrival_rate, self._prices(i), curves, corners
            self.generators.append(Generator(law, *data, tariff.top / 10 ** (mp.digits - 1)))
        self._accumulated = cache(lambda i, x: (tick(), self.generators[i].accumulated(x))[1])

    def _prices(self, i: int) -> Prices:
        return [(term, term.prices[i]) for term in self.tariff.terms]

    def decision(self, i: int, place: Place) -> int:
        rules = self.given.rules[i]
        k = bisect_right(rules, place, key=lambda rule: rule.first) - 1
        return rules[k].target if k >= 0 and place <= rules[k].last else i

    def _after_shortage(self, i: int, place: Place) -> Real:
        return self._restart(i, self.decision(i, place))

    def _restart(self, i: int, j: int) -> Real:
        """The value of going on at rate j from the floor, after a purchase at rate i."""
        return self.fees[i][j] + self.mp.convert(self.given.points[j][0])

    def _tail(self, i: int) -> list[Real]:
        """u below everything: a constant, or with an unlimited backlog the quadratic that solves Lu = r."""
        mp, law, deepest = self.mp, self.law, (min(self.depths, default=0), -1)
        if self.tariff.catch_up is None:
            return [self._after_shortage(i, deepest)]
        paid = mp.zero
        while (j := self.decision(i, deepest)) != i:
            paid, i = paid + self.fees[i][j], j
        at_floor, deeper = (running_cost(law, self.orders, self._prices(i), Fraction(x))[0] for x in (0, -1))
        drift = mp.convert(self.tariff.rates[i]) - self.orders * law.mean
        square = (deeper - at_floor) / (2 * drift)
        slope = (mp.convert(self.given.cost) - at_floor - self.orders * square * law.moment(2)) / drift
        return [paid + mp.convert(self.given.points[i][0]), slope, square]

    def _stretches(self, i: int, running: bool) -> Iterator[tuple[Fraction, Fraction]]:
        """The longest open intervals in which rate i runs throughout, or switches throughout."""
        start = Fraction(0)
        for low, high in pairwise(self.levels):
            runs = self.decision(i, (low, 1)) == i
            alike = {self.decision(i, (high, side)) == i for side in (0, 1)} == {runs}
            if high == self.tariff.top or not alike:
                if runs == running:
                    yield start, high
                start = high

    def _mean(self, i: int, start: Place, end: Place) -> tuple[Real, Real]:
        """The mean of Lu over a window, and the greatest share of the time that the plant can spend in it."""
        rate, width = self.generators[i], self.mp.convert(end[0] - start[0])
        rise = rate.speed * (rate.value(*end) - rate.value(*start))
        mean = (rise + self._accumulated(i, end[0]) - self._accumulated(i, start[0])) / width
        # At rate 0 the share is no bound but an estimate: orders spread the stock over about their mean size.
        return mean, min(1, width / (rate.speed / self.orders if i else self.mp.convert(self.length)))

    def _idle(self, x: Fraction) -> Real:
        self._tick()
        return self.generators[0].idle(x)

    def bracket(self, growth: int = 2) -> Bracket:
        """Where r(z) lies. Windows are narrowest at the ends of a band, and each is ``growth`` times the last."""
        mp = self.mp
        samples = [(self._idle(x), 1) for x in self.levels if self.decision(0, (x, 0)) == 0]
        for i in self.rates:
            for low, high in self._stretches(i, running=True):
                steps = _growing(self.length * _ASKEW * growth / 4, growth, (high - low) * _ASKEW)
                inner = {low + (high - low) * _ASKEW, *(x for d in steps for x in (low + d, high - d))}
                # A positive rate takes over from the level itself only if it runs there, and passes on likewise.
                first = low, int(self.decision(i, (low, 0)) != i)
                last = high, int(i > 0 and self.decision(i, (high, 0)) == i)
                places = [first, *((x, 0) for x in sorted(inner)), last]
                samples += [self._mean(i, start, end) for start, end in pairwise(places)]
        centre = mp.fdot(samples) / mp.fsum(share for _, share in samples)
        wide = max(abs(mean - centre) for mean, share in samples if share == 1)
        narrow = mp.fsum(abs(mean - centre) * share for mean, share in samples if share < 1)
        missed = max(
            abs(self._saving(i, j, place))
            for place in self._places()
            for i in self.rates
            if (j := self.decision(i, place)) != i
        )
        rounding = max(abs(centre), self.orders * self.generators[0].u.size / 1000) / 10**mp.digits
        return Bracket(centre, _MARGIN * (wide + narrow + self.orders * missed) + rounding)

    def _saving(self, i: int, j: int, place: Place) -> Real:
        return self.generators[i].value(*place) - self.fees[i][j] - self.generators[j].value(*place)

    def _offsets(self, reach: Fraction) -> list[Fraction]:
        """Distances from a threshold. An error of d in it can cost as little as d²."""
        return _growing(self.length * _ASKEW / 10 ** (self.mp.digits // 2 - 1), 6, reach)

    def _places(self, offsets: bool = False) -> list[Place]:
        """The levels, and stocks between them."""
        stocks = {*self.levels, *(self.tariff.top * (k + _ASKEW) / _EVEN_POINTS for k in range(_EVEN_POINTS))}
        for low, high in pairwise(self.levels):
            stocks |= {low + (high - low) * _ASKEW}
            stocks |= {x for d in self._offsets(high - low) if offsets for x in (low + d, high - d)}
        return [(x, 0) for x in sorted(stocks)]

    def worst_violation(self, cost: Real) -> Violation:
        """The most that is left of any optimality inequality, given that r(z) = ``cost``."""
        by_running = (found for i in self.rates for found in self._by_running(cost, i))
        return max(*self._by_switching(), *self._by_idling(cost), *by_running)

    def _backlog(self) -> list[Fraction]:
        """Heights in an unlimited backlog, down to where only the fastest rate matters."""
        return [-d for d in reversed(_growing(self.length, 8, 1000 * self.length)) if self.tariff.catch_up]

    def _by_switching(self) -> Iterator[Violation]:
        for place in [*((x, 0) for x in self._backlog()), *self._places(offsets=True)]:
            u = [rate.value(*place) for rate in self.generators]
            saving, i, j = max((u[i] - self.fees[i][j] - u[j], i, j) for i, j in permutations(self.rates, 2))
            yield Violation(self.orders * saving, i, place[0], j)
        shortages = [(x, side) for x in self.depths for side in (-1, 0)] + [(Fraction(0), -1)]
        for place in shortages if self.tariff.catch_up is None else ():
            for i in self.rates:
                # Rate 0 may not stay after a shortage, by (1.2).
                for j in (j for j in self.rates if i or j):
                    saving = self._after_shortage(i, place) - self._restart(i, j)
                    yield Violation(self.orders * saving, i, place[0], j)

    def _by_idling(self, cost: Real) -> Iterator[Violation]:
        # An atom can land the stock on a level itself, and a density just below it.
        near = self.length / 10 ** (self.mp.digits // 2)
        for x in (level - d for level in self.levels for d in (0, near) if d <= level):
            if self.decision(0, (x, 0)):
                yield Violation(cost - self._idle(x), 0, x, 0)

    def _by_running(self, cost: Real, i: int) -> Iterator[Violation]:
        top, reached = self.tariff.top, self.tariff.top
        runs = [[*self._backlog(), Fraction(0)]]
        for low, high in self._stretches(i, running=False):
            even = [low + (high - low) * k / _EVEN_WINDOWS for k in range(_EVEN_WINDOWS + 1)]
            close = self._offsets(even[1] - low) if i and low else []
            runs.append(sorted({*even, *(low + d for d in close)}))
        if i and self.law.atoms and runs[-1][-1] == top:
            reached = runs[-1][0]
            yield from self._by_running_on(cost, i, runs.pop())
        for start, end in (window for stocks in runs for window in pairwise(stocks)):
            mean, share = self._mean(i, (start, 0), (end, 0))
            yield Violation((cost - mean) * share, i, start, i)
        for x in (level for level in self.levels if i and level <= reached):
            sides = [side for side in (-1, 0, 1) if (0, 0) <= (x, side) <= (top, 0)]
            for below, above in pairwise(self.generators[i].value(x, side) for side in sides):
                yield Violation(self.orders * (below - above), i, x, i)

    def _by_running_on(self, cost: Real, i: int, stocks: list[Fraction]) -> Iterator[Violation]:
        """Above its last band, atoms can make u_i jump down in states that the plant never visits.

        Running on to such a jump gains something. That only counts if the gain reaches back to the band, or pays
        for a switch into rate i.
        """
        gain = self.mp.zero
        for start, end in reversed(list(pairwise(stocks))):
            time = self.mp.convert((end - start) / self.tariff.rates[i])
            gain = max(gain + (cost - self._mean(i, (start, 0), (end, 0))[0]) * time, 0)
            for j in self.rates:
                if j in (self.decision(j, (start, 0)), self.decision(j, (start, -1))):
                    yield Violation(self.orders * (gain + self._saving(j, i, (start, 0))), j, start, i)
        if not stocks[0] and not self.tariff.catch_up:
            saving = self._after_shortage(0, (Fraction(0), -1)) - self._restart(0, i)
            yield Violation(self.orders * (gain + saving), 0, stocks[0], i)


def _growing(first: Fraction, factor: int, limit: Fraction) -> list[Fraction]:
    return [first, *_growing(first * factor, factor, limit)] if first < limit else []
