"""The checker: mpmath and the standard library, and of ``weeda`` only the tariff, which is plain data.

It solves nothing. It is handed a function u_i(s), of any origin, and applies the model's generator to it:

    L_i u(s) = a_i u_i′(s) + λ(E u_i(s − Y) − u_i(s)) + the cost per unit time.

A wrong u cannot make a wrong cost pass; it can only widen the bracket. Read in this order:

    inequalities  the bracket on r(z), and what is left of the optimality inequalities
    generator     L, at a point and averaged over a window
    functions     the paper's t, k, P and g

They stand on ``laws`` (each density), ``curves`` (piecewise polynomials) and ``context`` (``quad``).
"""
