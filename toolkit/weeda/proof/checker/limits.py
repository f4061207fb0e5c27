"""What the checker accepts. The limits bound its memory, and make every loop end."""

from __future__ import annotations

from ...errors import InputError

MAX_BYTES = 200_000_000
MAX_NESTING = 20
#: The characters of one number or text.
MAX_TEXT = 2_000
#: Pieces of one test function, over all rates.
MAX_PIECES = 3_000_000
MAX_DEGREE = 300
#: Decimal places of a coefficient.
MAX_PLACES = 600
#: The working precision, and the size of the common denominator of all stock levels and sizes.
MAX_BITS = 30_000
#: Pieces of the polynomial that stands in for the order size's law. Past this the rest are constants.
MAX_LAW_PIECES = 1_000
#: Multiplications of two pieces in one expectation, and the bits that its result holds.
MAX_PRODUCTS = 20_000_000
MAX_STORED_BITS = 16_000_000_000
#: Halvings of one piece in search of a tighter bound.
MAX_HALVINGS = 100


def within(limit: int, needed: int, what: str) -> int:
    if needed > limit:
        raise InputError(f"certificate: it needs {needed:,} {what}, over the checker's limit of {limit:,}")
    return needed
