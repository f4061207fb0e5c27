"""``crosscheck``."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ..errors import check_progress
from ..limits import MAX_DIGITS
from ..model.numbers import count
from ..model.problem import Problem, checked
from .claims import claims_of
from .report import Crosscheck

__all__ = ["Crosscheck", "crosscheck", "quick_check"]


def crosscheck(
    problem: Problem | Any,
    result: Any = None,
    *,
    digits: int | None = None,
    progress: Callable[[str], None] | None = None,
) -> Crosscheck:
    """mpmath's opinion of a result: its cost, its optimality, each step to it, and the paper's t, k, P and g.

    ``result`` is what ``solve`` or ``evaluate`` returned, its ``to_dict()``, or the name of a file saved with
    ``--json``. By default the problem is solved first. ``crosscheck(result)`` takes the result's own problem.
    ``digits`` are those to check, by default the result's. ``progress`` is called with a line of text now and then.

    >>> import weeda
    >>> wrong = weeda.evaluate(weeda.example()).to_dict() | {"average_cost": 71.469459, "optimality_gap": None}
    >>> crosscheck(weeda.example(), wrong).verdict
    'mpmath DISAGREES on: Cost r(z).'
    """
    from ..policy.interface import solve
    from .examination import Examination
    from .gathering import law_data

    if result is None and isinstance(getattr(problem, "problem", None), Problem):
        problem, result = problem.problem, problem
    check_progress(progress)
    digits = None if digits is None else count("digits", digits, 1, MAX_DIGITS)
    if result is None:
        # A law that cannot be checked is refused before the work.
        law_data(checked(problem).order_size)
        result = solve(problem, digits=digits, progress=progress)
    exam = Examination(problem, claims_of(checked(problem), result), digits, progress)
    return exam.report(exam.optimality(), exam.fill_rate(), exam.steps(), exam.functions())


def quick_check(result: Any, optimality: bool = True) -> Crosscheck:
    """The cost of a result, and for a solution its optimality and fill rate. For runs over many problems.

    Where double precision gives no v that is sharp enough, this is undecided rather than slow.
    """
    from ..policy.results import Solution
    from .examination import Examination

    # The steps and measures of ``to_dict`` can take longer than the check.
    keys = "average_cost", "error_estimate", "optimality_gap", "fill_rate_price"
    kind = float if result.digits is None else str
    table = {key: kind(value) for key in keys if (value := getattr(result, key, None)) is not None}
    solved = (
        {"iterations": [], "plain": getattr(result, "optimum", None)} if isinstance(result, Solution) else {}
    )
    claims = claims_of(result.problem, table | solved | {"strategy": result.strategy})
    exam = Examination(result.problem, claims, None, persistent=False)
    return exam.report(*([exam.optimality(), exam.fill_rate()] if optimality and claims.solved else []))
