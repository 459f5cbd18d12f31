"""What an expert would try in PETSc's own options, for each program.

The first set of each list is the fastest yet measured, on one rank, that keeps the results.
``python -m benchmarks programs --modes search`` runs them all.
"""

CHOLESKY = "pc_type=cholesky"
DIRECT = f"ksp_type=preonly {CHOLESKY} pc_factor_mat_solver_type=mumps"
SAME_FACTORS = "ksp_reuse_preconditioner=1"
# Old factors as the preconditioner of a new matrix, to nearly a direct solver's accuracy.
OLD_FACTORS = f"{SAME_FACTORS} ksp_type=gmres ksp_rtol=1e-11"
POD, FISCHER = "ksp_guess_type=pod", "ksp_guess_type=fischer"


def lag(jacobians: int) -> str:
    return f"snes_lag_jacobian={jacobians} snes_lag_jacobian_persists=1 snes_max_it=200"


def given(**solvers: str) -> str:
    """The text of ``PETSC_OPTIONS`` that gives each solver, by its prefix, its settings."""
    settings = [(prefix, s) for prefix, text in solvers.items() for s in text.split()]
    return " ".join(f"-{prefix}_{setting.replace('=', ' ')}" for prefix, setting in settings)


CANDIDATES = {
    "beam_dynamics": [
        given(beam=f"{SAME_FACTORS} {CHOLESKY}"),
        given(beam=SAME_FACTORS),
    ],
    "channel_flow": [
        given(momentum=POD, pressure=FISCHER, projection=FISCHER),
        given(momentum=POD, pressure=DIRECT, projection=DIRECT),
    ],
    "conductivity_fit": [
        given(plate=CHOLESKY),
        given(plate=f"{OLD_FACTORS} {POD}"),
    ],
    "convection": [
        given(stokes=CHOLESKY),
        given(stokes=CHOLESKY, heat=f"{OLD_FACTORS} {POD}"),
    ],
    "indentation": [
        given(rubber=CHOLESKY),
        given(rubber=OLD_FACTORS),
    ],
    "laser_heating": [
        given(plate=f"{lag(10)} ksp_rtol=1e-2"),
        given(plate=lag(10)),
        given(plate=f"{SAME_FACTORS} snes_ksp_ew=1"),
    ],
    "monte_carlo": [given(ground=CHOLESKY)],
    "plasticity": [
        given(strip=CHOLESKY),
        given(strip=f"{lag(2)} {CHOLESKY}"),
    ],
    "reaction_diffusion": [
        given(species=lag(10)),
        given(species=lag(30)),
    ],
    "tidal_plume": [
        given(plume=f"{OLD_FACTORS} {POD}"),
        given(plume=OLD_FACTORS),
    ],
    "topology": [
        given(elasticity=CHOLESKY, filter=f"{SAME_FACTORS} {CHOLESKY}"),
    ],
    "twisted_rubber": [
        given(bar=f"{lag(5)} {CHOLESKY}"),
        given(bar=f"{lag(10)} {CHOLESKY}"),
        given(bar=CHOLESKY),
    ],
}
