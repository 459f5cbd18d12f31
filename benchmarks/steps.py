"""What each step of the default method adds in accuracy, and costs in time."""

import itertools
from collections.abc import Iterator
from unittest.mock import patch

import rrff_fenicsx as rf
from benchmarks.measuring import paper_data, timed
from rrff_fenicsx.regression.tuning.kernel_search import LADDERS
from rrff_fenicsx.reproduction.cases import CASES
from rrff_fenicsx.reproduction.data import arrays
from rrff_fenicsx.solvers import Darcy


def one_problem(name: str, noise: float | None = None) -> Iterator[dict]:
    case, (train, test) = CASES[name], paper_data(name, noise)
    train, test = train[:2000], test[:1000]
    (X, Y), (X_test, Y_test), inputs = arrays(train), arrays(test), list(test.inputs)

    def row(step: str, model: object, data: tuple, new: object) -> dict:
        fit, _ = timed(lambda: model.fit(*data), repeats=1)
        seconds, predicted = timed(lambda: model.predict(new))
        values = [v.x.array for v in predicted] if isinstance(predicted, list) else predicted
        return {
            "problem": name + " without noise" * (noise == 0),
            "step": step,
            "error_%": 100 * rf.relative_error(values, Y_test),
            "fit_seconds": fit,
            "prediction_ms": 1e3 * seconds / len(Y_test),
        }

    def surrogate(step: str, regressor: object, local: bool = False) -> dict:
        model = rf.Surrogate(
            train.input_space, train.output_space, regressor, local_correction=local
        )
        return row(step, model, (train,), inputs) | {"local_rounds": model.info["local_rounds"]}

    yield row("published", rf.RRFF(case.n_features, case.sigma[0], case.alpha[0]), (X, Y), X_test)
    # On a unit domain, L2 distances are shorter than Euclidean ones by the root of the DOFs.
    sigma = case.sigma[0] * X.shape[1] ** 0.5
    yield surrogate("reduced", rf.RRFF(case.n_features, sigma, case.alpha[0]))
    with patch.dict(LADDERS, linear=[0]):
        yield surrogate("tuned", rf.AutoRRFF(metric_rounds=0))
    yield surrogate("linear term", rf.AutoRRFF(metric_rounds=0))
    yield surrogate("learned law", rf.AutoRRFF())
    yield surrogate("local correction", rf.AutoRRFF(), local=True)


def run() -> Iterator[dict]:
    for name in ("advection3", "burgers", "darcy", "helmholtz"):
        yield from one_problem(name)
    yield from one_problem("advection2", noise=0)


def log_inputs() -> Iterator[dict]:
    data = rf.generate(Darcy(permeability="log-normal"), 700, progress=False)
    for log, local in itertools.product((False, True), repeat=2):
        regressor = rf.AutoRRFF(log_inputs=log)
        model = rf.Surrogate(data.input_space, data.output_space, regressor, local_correction=local)
        seconds, _ = timed(lambda model=model: model.fit(data[:500]), repeats=1)
        error = 100 * model.errors(data[500:]).mean()
        yield {"log_inputs": log, "local": local, "error_%": error, "fit_seconds": seconds}
