"""The precision at which the user's own mpmath is working, while it calls one of our functions."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import ContextVar
from functools import wraps
from typing import ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_BITS_OF_ARGUMENTS = ContextVar("bits_of_arguments", default=0)


def noting_precision(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Let a function follow a private ``mpmath.MPContext``, which shows only in the arguments."""

    @wraps(function)
    def noted(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        contexts = (getattr(each, "context", None) for each in (*arguments, *keywords.values()))
        token = _BITS_OF_ARGUMENTS.set(max(getattr(context, "prec", 0) for context in contexts))
        try:
            return function(*arguments, **keywords)
        finally:
            _BITS_OF_ARGUMENTS.reset(token)

    return noted


def callers_bits() -> int:
    import mpmath

    return max(int(mpmath.mp.prec), _BITS_OF_ARGUMENTS.get())
