"""The density f of an order size. Only g₁ of (3.18) has a use for it."""

from ...order_sizes.base import density_of, is_unbounded

__all__ = ["density_of", "is_unbounded"]
