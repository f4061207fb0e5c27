"""Laws that draw each order from one of several others."""

from __future__ import annotations

from collections.abc import Iterable
from fractions import Fraction
from typing import Any

import numpy as np

from ..limits import MAX_MIXTURE_PARTS
from ..model.numbers import Floats, distribution, listed, positive
from .adapters import adapt
from .base import BuiltInLaw, OrderSize, PhaseForm, atom_arrays, one_of
from .continuous import Exponential


class Mixture(BuiltInLaw):
    """With probability ``weights[k]``, a size from ``laws[k]``."""

    law = "mixture"

    def __init__(self, weights: Any, laws: Iterable[Any]) -> None:
        self.laws = tuple(map(adapt, listed("order_size.laws", laws, most=MAX_MIXTURE_PARTS)))
        self.weights = distribution("order_size.weights", weights, len(self.laws), "law")
        self.parameters = {"weights": self.weights, "laws": self.laws}
        self._parts = [
            (float(weight), law) for weight, law in zip(self.weights, self.laws, strict=True) if weight
        ]
        self.mean = sum(weight * law.mean for weight, law in self._parts)
        self._exact_up_to = min(law._exact_up_to for _, law in self._parts)
        self.kinks = sorted({kink for _, law in self._parts for kink in law.kinks})
        atoms = [(weight, *atom_arrays(law)) for weight, law in self._parts]
        sizes, place = np.unique(np.concatenate([sizes for _, sizes, _ in atoms]), return_inverse=True)
        self.atoms = (
            sizes,
            np.bincount(place, np.concatenate([weight * shares for weight, _, shares in atoms])),
        )

    def survival(self, size: Any) -> Floats:
        return np.asarray(sum(weight * law.survival(size) for weight, law in self._parts))

    def excess(self, stock: Any) -> Floats:
        return np.asarray(sum(weight * law.excess(stock) for weight, law in self._parts))

    def sample(self, generator: np.random.Generator, count: int) -> Floats:
        counts = generator.multinomial(count, [weight for weight, _ in self._parts])
        drawn = [
            law.sample(generator, int(times)) for times, (_, law) in zip(counts, self._parts, strict=True)
        ]
        return generator.permutation(np.concatenate(drawn))

    def phase_form(self) -> PhaseForm | None:
        initial: list[Fraction] = []
        rows: list[list[Fraction]] = []
        for weight, law in zip(self.weights, self.laws, strict=True):
            form = phase_form_of(law)
            if form is None:
                return None
            rows += [[Fraction(0)] * len(initial) + row for row in form[1]]
            initial += [weight.exact * share for share in form[0]]
        return initial, [row + [Fraction(0)] * (len(initial) - len(row)) for row in rows]


def phase_form_of(law: OrderSize) -> PhaseForm | None:
    return law.phase_form() if isinstance(law, BuiltInLaw) else None


class Hyperexponential(Mixture):
    """A mixture of exponentials, from ``weights`` and one of ``means``, ``scales`` and ``rates``."""

    law = "hyperexponential"

    def __init__(self, weights: Any, means: Any = None, *, scales: Any = None, rates: Any = None) -> None:
        key, given = one_of(self.law, means=means, scales=scales, rates=rates)
        values = [positive(f"order_size.{key}", value) for value in listed(f"order_size.{key}", given)]
        shares = distribution("order_size.weights", weights, len(values), f"entry of {key}")
        super().__init__(shares, [Exponential(**{key[:-1]: value}) for value in values])
        self.parameters = {"weights": self.weights, "means": tuple(law.mean for law in self.laws)}
