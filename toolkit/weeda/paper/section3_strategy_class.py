"""The strategies for which the recursions (3.13) and (3.14) hold."""

from __future__ import annotations

from itertools import pairwise

from ..errors import InputError
from ..model.layout import Band, Layout
from ..model.problem import Problem


def _outside(reason: str) -> InputError:
    return InputError(
        f"strategy: {reason}, so it is outside the class of the embedded chain (3.13); "
        "use evaluate or simulate, which take any strategy"
    )


def running_bands(problem: Problem, layout: Layout) -> list[Band]:
    """The one band of each rate that ever runs, from the slowest rate up; or a refusal."""
    bands = sorted(layout.bands, key=lambda band: band.rate)
    for band, following in pairwise(bands):
        if band.rate == following.rate:
            one, other = (layout.interval(each.first, each.last) for each in (band, following))
            raise _outside(
                f'rate {problem.rates[band.rate]} runs in more than one band, "{one}" and "{other}"'
            )
    if bands[0].last < layout.action.shape[1] - 1:
        raise _outside("rate 0 does not stay idle up to max_stock")
    for first, _, rate in bands:
        for cell in range(first):
            carries_on = first == layout.zero and layout.action[rate, cell] == rate
            if layout.final[rate, cell] <= rate and not carries_on:
                raise _outside(
                    f'below its band, at stock "{layout.interval(cell, cell)}", rate {problem.rates[rate]} '
                    f"leads to rate {problem.rates[layout.final[rate, cell]]} and not to a faster one"
                )
    return bands
