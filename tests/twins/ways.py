"""The ways to run a program. Each has ``run(program)``, which returns the plot."""

from collections import Counter

import rrff_fenicsx as rf
from rrff_fenicsx.acceleration import hooks


class Plainly:
    def run(self, program):
        return program(lambda solver: solver.solve)


class WithAccelerators:
    """One ``Accelerator`` for each solver.

    Attributes:
        reports: For each accelerator, in the order of their making, the report of each call.
    """

    def __init__(self, tolerance):
        self.tolerance, self.reports = tolerance, {}

    def run(self, program):
        return program(self._solver_for)

    @property
    def methods(self):
        """How many calls each method answered."""
        return sum((Counter(fast.info["methods"]) for fast in self.reports), Counter())

    def _solver_for(self, solver):
        accelerator = rf.Accelerator(solver, self.tolerance)
        reports = self.reports[accelerator] = []

        def solve(*arguments):
            reports.append(report := accelerator.solve(*arguments))
            return report.iterations, report.converged  # A NewtonSolver tells them no other way.

        return solve


class Unedited:
    """The plain program, as ``rrff run`` runs it."""

    def __init__(self, tolerance):
        self.tolerance = tolerance

    def run(self, program):
        with rf.accelerated(self.tolerance):
            entries = hooks.current_session().entries
            plot = Plainly().run(program)
        self.methods = sum((entry.tally.methods for entry in entries), Counter())
        return plot
