"""What else a user might do: pyMOR on the thermal block, and a coarser mesh for the bracket.

pyMOR is no dependency. Install it for this benchmark with ``pip install pymor``.
"""

import numpy as np
from scipy import sparse

import rrff_fenicsx as rf
from benchmarks.accelerator import Trial, learn
from benchmarks.accelerator_problems import Bracket
from benchmarks.measuring import timed
from rrff_fenicsx.fem.transfer.interpolation import Transfer


def run():
    yield from coarser_meshes()
    yield from pymor()


def coarser_meshes():
    """Errors are against the benchmark's own mesh, as the accelerator's are."""
    fine, inputs = Bracket(1.0), 0.8 * np.random.default_rng(1).uniform(-1, 1, (4, 6))

    def solve(bracket, p):
        bracket.set(p)
        bracket.problem.u.x.array[:] = 0
        seconds, u = timed(bracket.problem.solve, repeats=1)
        assert bracket.problem.solver.is_converged
        return seconds, u.copy()

    solve(fine, 0.01 * inputs[0])
    own, truths = zip(*(solve(fine, p) for p in inputs), strict=True)
    for factor in (1.1, 1.5, 3.0):
        coarse = Bracket(factor)
        up = Transfer(coarse.problem.u.function_space, fine.problem.u.function_space)
        solve(coarse, 0.01 * inputs[0])
        seconds, answers = zip(*(solve(coarse, p) for p in inputs), strict=True)
        errors = [
            np.linalg.norm(up(answer).x.array - true.x.array) / np.linalg.norm(true.x.array)
            for answer, true in zip(answers, truths, strict=True)
        ]
        ratio = sum(own) / sum(seconds)
        yield {"coarse_dofs": coarse.problem.x.size, "error": np.mean(errors), "ratio": ratio}


def pymor():
    """Its reduced basis from the inputs that the accelerator solved exactly."""
    from pymor.algorithms.gram_schmidt import gram_schmidt
    from pymor.core.logger import set_log_levels
    from pymor.models.basic import StationaryModel
    from pymor.operators.constructions import LincombOperator, VectorOperator
    from pymor.operators.numpy import NumpyMatrixOperator
    from pymor.parameters.functionals import ProjectionParameterFunctional
    from pymor.reductors.basic import StationaryRBReductor

    set_log_levels({"pymor": "ERROR"})
    trial = Trial("thermal-block")
    if not trial.file.with_suffix(".npy").exists():
        learn("thermal-block")
    samples, twin, blocks = np.load(trial.file.with_suffix(".npy")), trial.twin, []
    for block in range(8):
        twin.k.x.array[:] = twin.block == block
        trial.other.assemble()
        matrix = sparse.csr_matrix(twin.problem.A.getValuesCSR()[::-1])
        blocks.append(NumpyMatrixOperator(matrix))
    space, factors = blocks[0].source, [ProjectionParameterFunctional("k", 8, i) for i in range(8)]
    load = VectorOperator(space.from_numpy(twin.problem.b.array.copy()))
    if not (basis := trial.file.with_name("pymor-basis.npy")).exists():
        snapshots = space.from_numpy(np.array([trial.own(p)[1] for p in samples]).T)
        np.save(basis, gram_schmidt(snapshots, copy=False).to_numpy())
    model = StationaryModel(LincombOperator(blocks, factors), load)
    reductor = StationaryRBReductor(model, space.from_numpy(np.load(basis)))
    reduced = reductor.reduce()

    fast, rows = rf.Accelerator.load(trial.file, trial.case.problem), []
    for p in trial.inputs(12, 1):
        own, true = trial.own(p)
        solving, y = timed(lambda: reduced.solve({"k": 10.0**p}))  # noqa: B023
        expanding, x = timed(lambda: reductor.reconstruct(y).to_numpy().ravel())  # noqa: B023
        seconds, stage, _, answer = trial.run(fast, p)
        if stage != "exact":
            errors = [np.linalg.norm(each - true) / np.linalg.norm(true) for each in (x, answer)]
            rows.append(
                [*errors, 1e3 * solving, 1e3 * (solving + expanding), 1e3 * seconds, 1e3 * own]
            )
    names = ["pymor_error", "own_error", "pymor_solve_ms", "pymor_field_ms", "own_ms", "solver_ms"]
    yield {"samples": len(samples), **dict(zip(names, np.median(rows, axis=0), strict=True))}
