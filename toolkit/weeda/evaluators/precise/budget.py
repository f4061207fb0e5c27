"""What a march will cost: guard digits for the solutions that grow, and a refusal if it would take hours."""

from __future__ import annotations

import math
from fractions import Fraction

from ...errors import AccuracyError
from .tracks import Outline, Span

#: The longest single march that is started, by a rough count of its operations on a present-day core.
MAX_SECONDS = 600


def growth_rate(span: Span, arrival_rate: Fraction, mean_size: float) -> float:
    """A bound on Φ, where a rate below mean demand has solutions that grow like e^(Φs).

    Φ solves aΦ = λ(1 − E e^(−ΦY)). By Jensen's inequality it is largest when all orders have the mean size.
    """
    slowest = min((speed for speed in span.speeds if speed), default=None)
    if slowest is None or slowest >= arrival_rate * mean_size:
        return 0.0
    bound = ceiling = float(arrival_rate / slowest)
    # The iteration falls toward the root, so every step is a bound.
    for _ in range(200):
        bound = -ceiling * math.expm1(-bound * mean_size)
    return bound


def growth_bits(outline: Outline, mean_size: float) -> int:
    """The bits that cancel when the growing solutions are combined into a bounded one."""
    exponent = sum(
        growth_rate(span, outline.arrival_rate, mean_size) * float(span.upper - span.lower)
        for span in outline.spans
    )
    return math.ceil(exponent / math.log(2))


def product_seconds(bits: int) -> float:
    """The time of one multiplication and addition inside a matrix product."""
    return 2e-8 * (1 + (bits / 600) ** 1.6)


def refuse_if_slow(seconds: float, work: str, remedy: str) -> None:
    if seconds > MAX_SECONDS:
        raise AccuracyError(
            f"digits: {work} would take roughly {seconds / 60:,.0f} minutes for each of several passes; {remedy}"
        )
