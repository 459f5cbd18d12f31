"""Some linear readings of one pipeline's outputs, on one process."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from rrff_fenicsx.regression.global_model.decoding import Decoder
from rrff_fenicsx.regression.global_model.encoding import Encoder
from rrff_fenicsx.regression.local.cloud import Cloud
from rrff_fenicsx.regression.pipeline.model import Core, Pipeline
from rrff_fenicsx.regression.reduction.output_scale import Restorer
from rrff_fenicsx.regression.reduction.pod import InnerProduct


@dataclass
class WholeSide:
    """A side whose vectors are all on this process."""

    inner: InnerProduct
    clouds: list[Cloud] = field(default_factory=list)
    comm: None = None


@dataclass
class Readout:
    """``matrix @ prediction + offset``, from the pipeline's input vector.

    Attributes:
        decoder: Of just those columns, or sums of columns, that the readings need.
        errors: Each reading's deviation at unit difficulty.
        sketch: The decoder at some nodes, to tell a prediction's norm.
        volumes: What each of those stands for.
    """

    encoder: Encoder
    core: Core
    decoder: Decoder
    sides: tuple[WholeSide, WholeSide]
    matrix: sp.csr_array
    offset: np.ndarray
    errors: np.ndarray
    sketch: Decoder
    volumes: np.ndarray

    def __getstate__(self) -> dict[str, Any]:
        return {member.name: getattr(self, member.name) for member in fields(self)}

    @cached_property
    def pipeline(self) -> Pipeline:
        return Pipeline(self.encoder, self.core, self.decoder, self.sides)

    def values(self, U: np.ndarray) -> np.ndarray:
        """Of inputs, one a row."""
        P = self.pipeline.predict(U, self.pipeline.encode(U)[0])
        return (self.matrix @ P.T).T + self.offset

    def jacobian(self, u: np.ndarray) -> np.ndarray:
        count = self.matrix.shape[0]
        if len(u) <= count:
            return self.matrix @ np.transpose([self.pipeline.jvp(u, du) for du in np.eye(len(u))])
        return np.array([self.pipeline.vjp(u, self.matrix[[i]].toarray()[0]) for i in range(count)])

    def std(self, u: np.ndarray) -> np.ndarray:
        Z = self.pipeline.encode(u[None])[0]
        Y = self.core.model.predict(Z)
        P = Restorer(self.core.scale, self.sketch.labels)(self.sketch(Y), Y)
        return self.errors * self.core.calibration.difficulty(Z, np.sqrt(P**2 @ self.volumes))
