"""The paper's own route to a strategy's cost: t, k, P, g, G and the embedded chain (sections 2 and 3)."""
