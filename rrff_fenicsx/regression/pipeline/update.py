"""Adds samples to a fitted pipeline, keeping all that was tuned."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.regression.pipeline.any_regressor import fit_model
from rrff_fenicsx.regression.pipeline.encoding import balanced
from rrff_fenicsx.regression.pipeline.model import Pipeline
from rrff_fenicsx.regression.reduction.pod import orthonormalise, project
from rrff_fenicsx.regression.tuning.auto import AutoRRFF
from rrff_fenicsx.regression.tuning.tuned_model import SPECTRAL_LIMIT, solve_again


def with_samples(pipeline: Pipeline, U: np.ndarray, V: np.ndarray, regressor: Any) -> Pipeline:
    """A pipeline that also knows these samples. Collective."""
    core, decoder, outputs = pipeline.core, pipeline.decoder, pipeline.sides[1]
    if core.choices.get("method") == "constant":
        raise InputError("This model learned nothing to build on. Fit it again on all samples.")
    options = regressor if isinstance(regressor, AutoRRFF) else AutoRRFF()
    inner = balanced(outputs, core.field_weights)
    if core.choices["boundary_conditions"]:
        V = np.where(decoder.deviation > 0, V, decoder.mean)
    modes = decoder.modes
    Y = project(V, decoder.mean, inner.duals(modes), inner)
    room = options.max_rank - len(modes)
    if room > 0 and len(core.inputs) <= SPECTRAL_LIMIT:
        # The old outputs lie in the old modes' span, so their new coordinates are zero.
        rest = V - decoder.mean - Y @ modes
        extra = orthonormalise(rest, inner, 1e-6 * np.linalg.norm(core.outputs[:, 0]))[:room]
        modes = np.vstack([modes, extra])
        Y = np.hstack([Y, project(rest, np.zeros(rest.shape[1]), inner.duals(extra), inner)])
        old = np.pad(core.outputs, [(0, 0), (0, len(extra))])
    else:
        old = core.outputs
    new, energies = pipeline.encode(U)
    Z, Y = np.vstack([core.inputs, new]), np.vstack([old, Y[:, : old.shape[1]]])
    if core.settings is None or core.penalties is None:
        model = fit_model(regressor, Z, Y, outputs.comm)
    else:
        # More samples can predict more modes.
        count = int(np.ceil(core.model.weights.shape[1] * len(Z) / len(core.inputs)))
        model = solve_again(
            core.model, core.settings, core.penalties, Z, Y[:, :count], options.seed, outputs.comm
        )
        sizes = {"terms": len(model.terms), "output_modes": model.weights.shape[1]}
        method = "exact kernel" if model.terms.radial else "random features"
        core = replace(core, choices=core.choices | sizes | {"method": method})
    core = replace(
        core, model=model, inputs=Z, outputs=Y, novelty=core.novelty.including(new, energies)
    )
    decoder = replace(decoder, modes=modes)
    return Pipeline(pipeline.encoder, core, decoder, pipeline.sides, pipeline.corrections)
