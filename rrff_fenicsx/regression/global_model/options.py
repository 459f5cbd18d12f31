"""What the user may set of a tuned fit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.parallel.memory import require_memory
from rrff_fenicsx.regression.arrays.checks import require_number
from rrff_fenicsx.regression.tuning.tuned_model import SPECTRAL_LIMIT


@dataclass(frozen=True)
class Options:
    """``AutoRRFF``'s arguments."""

    seed: int = 0
    max_rank: int = 400
    metric_rounds: int = 4
    n_features: int = 2048
    log_inputs: bool = False
    log_outputs: bool = False
    split_outputs: bool = False
    blend_kernels: bool = True

    def check(self, n_samples: int) -> None:
        require_number("seed", self.seed, whole=True, zero=True)
        require_number("max_rank", self.max_rank, whole=True)
        require_number("metric_rounds", self.metric_rounds, whole=True, zero=True)
        require_number("n_features", self.n_features, whole=True)
        for name in ("log_inputs", "log_outputs", "split_outputs", "blend_kernels"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} must be True or False, not {value!r}.")
        if n_samples < 2:
            raise InputError(f"Fitting needs at least 2 samples, and there is {n_samples} sample.")
        side = n_samples if n_samples <= SPECTRAL_LIMIT else self.n_features + self.max_rank
        require_memory(
            8 * (6 * side**2 + 4 * n_samples * min(self.max_rank, n_samples)),
            f"Tuning on {n_samples} samples",
            "Lower max_rank or n_features, or use fewer samples.",
        )
