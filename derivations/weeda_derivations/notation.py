"""The paper's symbols and unknown functions.

The paper's dF(y) is written f(y) dy, with F(0) = 0. Rate 1 is the idle one and rate i > 1 a
running one. An underlined, random quantity of the paper gets a capital letter.
"""

import sympy as sp

s = sp.Symbol("s", real=True)  # stock
u = sp.Symbol("u", real=True)  # stock just after the order that ends a walk
y = sp.Symbol("y", real=True)  # order size
b1 = sp.Symbol("b_1", real=True)  # lower level of a band
b2 = sp.Symbol("b_2", real=True)  # upper level of a band
db = sp.Symbol("db", positive=True)  # how far (4.9) raises the upper level
s_next = sp.Symbol("s'", real=True)  # stock at the end of a step
below_zero = sp.Symbol("0^-", real=True)  # stock just after running out

a = sp.Symbol("a_i", positive=True)  # production rate
lam = sp.Symbol("lambda", positive=True)  # arrival rate of orders
mu = sp.Symbol("mu", positive=True)  # 1 / mean of exponential order sizes
M = sp.Symbol("M", positive=True)  # largest stock
c_s = sp.Symbol("c_s", real=True)  # holding cost
c_p = sp.Symbol("c_p", real=True)  # production cost per unit time
c_r = sp.Symbol("c_r", real=True)  # purchase cost
c_q = sp.Symbol("c_q", real=True)  # cost of a switch
c_start = sp.Symbol("c_start", real=True)  # c_q(1, i)
c_stop = sp.Symbol("c_stop", real=True)  # c_q(i, 1)
r = sp.Symbol("r", real=True)  # average cost of a strategy

dtau = sp.Symbol("Δτ", positive=True)  # length of a step
tau1 = sp.Symbol("tau_1", positive=True)  # time of the first order
p_none = sp.Symbol("p_none")  # P{τ1 > Δτ}
p_order = sp.Symbol("p_order")  # P{τ1 ≤ Δτ}
postponed = sp.Symbol("c_postponed")  # the amount (4.9), which the paper leaves unnamed

F = sp.Function("F")  # F(y), the law of an order's size
f = sp.Function("f")  # f(y), its density
t_1, t_i = sp.symbols("t_1 t_i", cls=sp.Function)  # t(s), expected duration of a walk
k_1, k_i = sp.symbols("k_1 k_i", cls=sp.Function)  # k(s), expected cost of a walk
T_1, K_1, T_i = sp.symbols("T_1 K_1 T_i", cls=sp.Function)  # the same, given the first event
P_i = sp.Function("P_i")  # P_i(b2, s, b1), chance of leaving a band at the top
G_1, g_1 = sp.symbols("G_1 g_1", cls=sp.Function)  # (u, s, b1): law and density of u
G_i, g_i = sp.symbols("G_i g_i", cls=sp.Function)  # (u, s, b1, b2): likewise
c_i = sp.Function("c_i")  # c_i(s) is the paper's c(z; i, s)
v_i = sp.Function("v_i")  # v_i(s), the relative value
