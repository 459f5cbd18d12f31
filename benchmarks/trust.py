"""How often bounds hold on fresh samples, and how often unusual inputs are noticed."""

import warnings
from collections.abc import Iterable, Iterator

import numpy as np
from dolfinx import fem

import rrff_fenicsx as rf
from rrff_fenicsx.fem.spaces.random_fields import GaussianField
from rrff_fenicsx.solvers import Darcy, Elasticity, Helmholtz


def alarm_rate(surrogate: rf.Surrogate, inputs: Iterable[fem.Function]) -> float:
    count = 0
    with warnings.catch_warnings(record=True, action="always") as alarms:
        for u in inputs:
            surrogate.predict(u)
            count += 1
    return 100 * len(alarms) / count


def run() -> Iterator[dict]:
    problems = {
        "Darcy": Darcy(size_factor=1.5),
        "Helmholtz": Helmholtz(size_factor=2.5),
        "Elasticity": Elasticity(size_factor=2),
    }
    for name, problem in problems.items():
        data = rf.generate(problem, 1000, progress=False)
        surrogate, test = (
            rf.Surrogate(data.input_space, data.output_space).fit(data[:500]),
            data[500:],
        )
        with warnings.catch_warnings(action="ignore"):
            errors, results = (
                surrogate.errors(test),
                [surrogate.uncertainty(u) for u in test.inputs],
            )
        pairs = zip(results, test.outputs, strict=True)
        within = [abs(r.prediction.x.array - v.x.array) <= 2 * r.std.x.array for r, v in pairs]
        values = np.array([u.x.array for u in data.inputs[:500]])
        mean, spread = values.mean(axis=0), np.sqrt(values.var(axis=0).mean())
        rough, rng = (
            GaussianField(data.input_space, power=0.01, std=spread),
            np.random.default_rng(1),
        )
        changes = {
            "amplitude x3": lambda x: mean + 3 * (x - mean),  # noqa: B023
            "shift 3 sd": lambda x: x + 3 * spread,  # noqa: B023
            "roughness 1 sd": lambda x: x + rough.sample(rng).x.array,  # noqa: B023
        }
        row = {
            "problem": name,
            "error_%": 100 * errors.mean(),
            "median_bound_%": 100 * np.median([r.bound for r in results]),
            "covered_%": 100 * np.mean(errors <= [r.bound for r in results]),
            "within_2_std_%": 100 * np.mean(within),
            "false_alarms_%": alarm_rate(surrogate, test.inputs),
        }
        for label, change in changes.items():
            changed = list(test.inputs[:100])
            for u in changed:
                u.x.array[:] = change(u.x.array)
            row[f"{label} noticed_%"] = alarm_rate(surrogate, changed)
        yield row
