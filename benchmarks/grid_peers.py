"""What a user would do without weeda: grid the stock, and call an average-cost MDP solver.

The chain is upwind and uniformised. An order is shared between the two nearest grid points, which keeps its mean.
The peers are given every advantage: sparse matrices, a tolerance no tighter than the grid deserves, and a clock
that runs only while they iterate, not while the chain is built or loaded.
"""

from __future__ import annotations

import time
import warnings
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import toeplitz

import weeda

#: The solvers' relative tolerance, as a share of the cell's width over the store. The grid's error is about 1.
_TOLERANCE = 0.01


class Chain(NamedTuple):
    """States are (rate, grid point), and last the shortage at rate 0. An action is the rate to run next."""

    transitions: list[sparse.csr_matrix]
    #: Per step, as [state, action].
    costs: np.ndarray
    steps_per_time: float
    #: Per step.
    tolerance: float


class Outcome(NamedTuple):
    average_cost: float
    seconds: float


def grid_chain(problem: weeda.Problem, cells: int, cost_scale: float) -> Chain:
    rates, count, arrivals = np.array(problem.rates), len(problem.rates), problem.arrival_rate
    stock, width = np.linspace(0, problem.max_stock, cells + 1, retstep=True)
    excess = problem.order_size.excess(np.append(stock, stock[-1] + width))
    beyond = -np.diff(excess) / width
    order = np.tril(toeplitz(-np.diff(beyond, prepend=1)))
    steps = arrivals + rates[-1] / width
    after, running = np.zeros((count, cells + 1, count * (cells + 1) + 1)), np.zeros((count, cells + 1))
    for j, rate in enumerate(rates):
        climb = np.diag(np.full(cells, rate / width), 1)
        own = arrivals * order + climb + np.diag(steps - arrivals - climb.sum(axis=1))
        after[j, :, j * (cells + 1) : (j + 1) * (cells + 1)] = own / steps
        after[j, :, j * (cells + 1) if j else -1] += arrivals * beyond / steps
        running[j] = problem.holding_cost * stock + problem.production_cost[j]
    running += arrivals * problem.purchase_cost * excess[:-1]
    rate_of, point = np.divmod(np.append(np.arange(count * (cells + 1)), 0), cells + 1)
    transitions, costs = [], []
    for action in range(count):
        # Where an action is forbidden (1.2), it repeats one that is allowed.
        taken = np.where(point == cells, 0, action)
        taken[-1] = max(action, 1)
        rows = after[taken, point]
        transitions.append(sparse.csr_matrix(np.where(rows > 1e-16, rows, 0)))
        costs.append(np.array(problem.switching_cost)[rate_of, taken] + running[taken, point] / steps)
    return Chain(transitions, np.column_stack(costs), steps, _TOLERANCE * cost_scale / cells / steps)


def with_pymdptoolbox(chain: Chain) -> Outcome:
    from mdptoolbox.mdp import RelativeValueIteration

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sparse.SparseEfficiencyWarning)
        # Its check of the rows' sums allows ten roundings only.
        rows = [matrix + sparse.diags(1 - np.ravel(matrix.sum(axis=1))) for matrix in chain.transitions]
        solver = RelativeValueIteration(
            [abs(matrix) for matrix in rows], -chain.costs, chain.tolerance, 10**7
        )
    start = time.perf_counter()
    solver.run()
    return Outcome(-solver.average_reward * chain.steps_per_time, time.perf_counter() - start)


def with_mdpsolver(chain: Chain, algorithm: str = "mpi") -> Outcome:
    import mdpsolver

    rows = [matrix.tolil() for matrix in chain.transitions]
    model = mdpsolver.model()
    model.mdp(
        rewards=(-chain.costs).tolist(),
        tranMatProbs=[list(state) for state in zip(*(matrix.data for matrix in rows), strict=True)],
        tranMatColumns=[list(state) for state in zip(*(matrix.rows for matrix in rows), strict=True)],
    )
    start = time.perf_counter()
    model.solve(algorithm=algorithm, tolerance=chain.tolerance, criterion="average", parallel=False)
    seconds = time.perf_counter() - start
    values = np.array(model.getValueVector())
    backed_up = np.column_stack([matrix @ values for matrix in chain.transitions]) - chain.costs
    return Outcome(float((values - backed_up.max(axis=1)).mean() * chain.steps_per_time), seconds)
