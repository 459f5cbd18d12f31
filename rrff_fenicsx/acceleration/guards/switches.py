"""Looks for terms that switch on and off, as in contact and plasticity."""

from __future__ import annotations

from math import comb

import numpy as np

from rrff_fenicsx.acceleration.call import Call
from rrff_fenicsx.acceleration.hosts.host import Host
from rrff_fenicsx.acceleration.policy.thresholds import THRESHOLDS as T

_ORDER = 8  # Of the difference that looks for a kink. A smooth residual leaves next to nothing.
_OVERSHOOT = 0.1  # The line goes beyond its ends, since a gap can be just closed at one of them.


class SwitchProbe:
    """Factors from one side of a switch can hide any error on the other. Collective.

    So no estimate is trusted once one has been found.
    """

    def __init__(self) -> None:
        self._origin: np.ndarray | None = None
        self._probed_at = 0

    def note_state(self, state: np.ndarray) -> None:
        if self._origin is None or self._origin.shape != state.shape:
            self._origin = state

    def is_due(self, host: Host, call: Call) -> bool:
        """An iteration tests its true residual too, so it needs the probe less often."""
        if host.linear or host.renewals == self._probed_at:
            return False
        return call.learns or host.renewals >= 2 * self._probed_at

    def finds_kink(self, host: Host, x: np.ndarray) -> bool:
        """On the line from the first state to ``x``. A residual that is not finite counts."""
        assert self._origin is not None
        self._probed_at, fields, origin = host.renewals, host.fields, self._origin
        for overshoot in (_OVERSHOOT, 0.0):
            points = np.linspace(-overshoot, 1 + overshoot, _ORDER + 1)
            residuals = np.array([host.residual(origin + t * (x - origin)) for t in points])
            signed = [(-1) ** i * comb(_ORDER, i) / 2**_ORDER for i in range(_ORDER + 1)]
            kink, extent = fields.norms(signed @ residuals), fields.norms(np.ptp(residuals.real, 0))
            if np.isfinite(kink).all():
                floor = T.roundings * fields.rounding(host.kept_matrix, x)
                return bool((kink > T.kink * extent + floor).any())
        return True
