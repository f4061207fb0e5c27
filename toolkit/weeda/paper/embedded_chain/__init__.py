"""The cost of a strategy by the paper's own route: the Markov chain embedded on B_z (section 3)."""
