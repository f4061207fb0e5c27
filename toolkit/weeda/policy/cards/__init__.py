"""A search among strategies by moving their thresholds, for the restrictions that policy iteration cannot keep."""
