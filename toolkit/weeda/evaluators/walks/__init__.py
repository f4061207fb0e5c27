"""Walks at one rate, solved to their own relative accuracy. The paper's functions are built from these."""
