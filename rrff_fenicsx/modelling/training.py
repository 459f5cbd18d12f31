"""From the user's samples to a fitted model. All calls are collective."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from rrff_fenicsx.dataset import Dataset
from rrff_fenicsx.dataset_side import RowCollector, collect, failed_rows
from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.model.data_warnings import warn_of_poor_data
from rrff_fenicsx.fem.model.fitted import FittedModel
from rrff_fenicsx.fem.model.fitting import FitOptions, fit_model, update_model
from rrff_fenicsx.fem.model.sides import SideSpec, has_history, require_history
from rrff_fenicsx.fem.time.reducer import Reducer, ReducingCollector, Widener
from rrff_fenicsx.fem.transfer.sampler import Sampler
from rrff_fenicsx.parallel.progress import showing_steps
from rrff_fenicsx.regression.global_model.auto import AutoRRFF


def fit(
    sides: SideSpec, options: FitOptions, inputs: Any, outputs: Any, groups: Any
) -> FittedModel:
    if groups is None and isinstance(inputs, Dataset):
        groups = inputs.groups_to_hold_out()
    samplers, rank = sides.samplers(for_model=True), _max_rank(options)
    collectors = None
    if sides.times is not None:  # Runs are reduced as they arrive, so that only one is held.
        collectors = [
            ReducingCollector(samplers[0], lambda _, part: Reducer(part, [], rank)),
            ReducingCollector(samplers[1], lambda i, part: Reducer(part, options.bcs[i], rank)),
        ]
    U, V = collect(samplers, inputs, outputs, collectors)
    require_history(sides.times, U, V)
    samplers[0].learn(U.layout, U.rows)
    with showing_steps("Fitting", sides.comm):
        model = fit_model(U, V, options, groups, failed_rows(inputs, U.layout, sides.times))
    warn_of_poor_data(model)
    return model


def update(
    model: FittedModel,
    first: Sampler,
    sides: SideSpec,
    options: FitOptions,
    inputs: Any,
    outputs: Any,
) -> FittedModel:
    """``first`` is the model's sampler of inputs."""
    second = sides.whole_sampler(model.outputs, [part.step for part in model.outputs.parts])

    def widener(i: int, _: Any) -> Widener:
        core = model.heads[i].pipeline.core
        return Widener(model.outputs.parts[i], len(core.inputs), core.pinned, _max_rank(options))

    collectors = None
    if has_history(model.outputs):
        collectors = [RowCollector(first, 0), ReducingCollector(second, widener)]
    U, V = collect((first, second), inputs, outputs, collectors)
    if not len(U):
        return model
    return update_model(model, U, V, options, failed_rows(inputs, model.inputs.layout, sides.times))


def calibrate(
    model: FittedModel, samplers: tuple[Sampler, Sampler], inputs: Any, outputs: Any
) -> FittedModel:
    U, V = collect(samplers, inputs, outputs)
    return model.calibrated(U.rows, [part.rows for part in V.parts()])


def require_same_columns(metadata: Mapping[str, Any], data: Any) -> None:
    """Refuse a dataset that has a model's headings in other places."""
    columns = data.metadata.get("columns", {}) if isinstance(data, Dataset) else {}
    for role in ("inputs", "outputs"):
        for part, own in metadata.get("columns", {}).get(role, {}).items():
            given = columns.get(role, {}).get(part, own)
            if any(a != b and (a in given or b in own) for a, b in zip(own, given, strict=False)):
                raise InputError(
                    f"The model's {role} are {', '.join(own)}, but the dataset's are "
                    f"{', '.join(given)}. Read its table in the model's order: "
                    f"FILE:{','.join(own)}."
                )


def _max_rank(options: FitOptions) -> int:
    return getattr(options.regressor, "max_rank", None) or AutoRRFF().max_rank
