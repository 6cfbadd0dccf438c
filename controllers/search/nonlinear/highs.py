"""Build a linear or mixed-integer program, and have HiGHS solve it without holding up Ctrl-C."""

from __future__ import annotations

import threading
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from controllers.search.clock import Clock
from transys.support.validation import Array, Indices


class Solution(NamedTuple):
    """The best point that was found. It is no proof of anything, and nor is the lack of one."""

    values: Array
    duals: Array


class Program:
    """Minimise a linear cost, under bounds on variables and on rows."""

    def __init__(self) -> None:
        self._variables: list[Array] = []
        self._rows: list[Array] = []
        self._entries: list[Array] = []
        self.variable_count = self.row_count = 0

    def variables(
        self, count: int, lower: ArrayLike, upper: ArrayLike, cost: float = 0, whole: bool = False
    ) -> Indices:
        """Add variables, which are whole numbers if ``whole``. Returns their numbers."""
        self._variables.append(_stacked(count, lower, upper, cost, whole))
        self.variable_count += count
        return np.arange(self.variable_count - count, self.variable_count)

    def rows(self, count: int, lower: ArrayLike, upper: ArrayLike) -> Indices:
        """Add empty rows. Returns their numbers."""
        self._rows.append(_stacked(count, lower, upper))
        self.row_count += count
        return np.arange(self.row_count - count, self.row_count)

    def add(self, rows: ArrayLike, variables: ArrayLike, factors: ArrayLike) -> None:
        """Add terms to rows. The arguments broadcast against each other."""
        self._entries.append(np.reshape(np.broadcast_arrays(rows, variables, factors), (3, -1)))

    def solve(self, clock: Clock, **options: float) -> Solution | None:
        """The best point that HiGHS finds in the time that is left, under its ``options``."""
        import highspy
        from scipy.sparse import csc_array

        lower, upper, cost, whole = np.hstack(self._variables)
        rows, variables, factors = np.hstack([np.zeros((3, 0)), *self._entries])
        places = rows.astype(int), variables.astype(int)
        matrix = csc_array((factors, places), (self.row_count, self.variable_count))
        matrix.data[abs(matrix.data) < 1e-9] = 0  # which HiGHS would drop with a warning
        matrix.eliminate_zeros()

        model = highspy.HighsLp()
        model.num_row_, model.num_col_ = matrix.shape
        model.col_lower_, model.col_upper_, model.col_cost_ = lower, upper, cost
        model.row_lower_, model.row_upper_ = np.hstack([np.zeros((2, 0)), *self._rows])
        model.a_matrix_.start_, model.a_matrix_.index_ = matrix.indptr, matrix.indices
        model.a_matrix_.value_ = matrix.data
        if whole.any():
            model.integrality_ = [highspy.HighsVarType(int(kind)) for kind in whole]

        solver = highspy.Highs()
        settings = {"output_flag": False, "time_limit": max(clock.left, 0.01), **options}
        for name, value in settings.items():
            solver.setOptionValue(name, value)
        if solver.passModel(model) == highspy.HighsStatus.kError:
            return None
        _run(solver, clock)
        if solver.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
            return None
        found = solver.getSolution()
        return Solution(np.array(found.col_value), np.array(found.row_dual))


def _run(solver: Any, clock: Clock) -> None:
    """Python sees Ctrl-C only in its main thread, so the solver gets another."""
    if threading.current_thread() is not threading.main_thread():
        _run_here(solver)
        return
    solver.HandleUserInterrupt = True
    done = threading.Event()

    def work() -> None:
        try:
            _run_here(solver)
        finally:
            done.set()

    thread = threading.Thread(target=work, name="transys-highs")
    thread.start()
    try:
        while not done.wait(0.1):
            clock.tick()
    finally:
        solver.cancelSolve()
        thread.join()
        solver.HandleUserInterrupt = False  # its callback holds the solver, and so its memory


def _run_here(solver: Any) -> None:
    """Solve, and then dismiss the workers that HiGHS keeps for this thread, as highspy's own
    threads do. On Windows, a thread that ends while it has them can deadlock."""
    try:
        solver.run()
    finally:
        dismiss = getattr(solver, "resetThreadScheduler", None) or solver.resetGlobalScheduler
        dismiss(False)


def _stacked(count: int, *parts: ArrayLike) -> Array:
    return np.array([np.broadcast_to(part, count) for part in parts], float)
