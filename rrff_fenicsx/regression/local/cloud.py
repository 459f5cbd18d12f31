"""What the local correction knows of a field: its nodes, and where its values lie in a vector."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass
class Cloud:
    """This rank's nodes of one field.

    Attributes:
        points: ``(n, d)``, all distinct.
        volumes: ``(n,)``, each node's share of the domain.
        ids: ``(n,)``, numbers that no partition changes.
        components: Values a node.
        start: The field's offset in a vector of all fields, which goes on node by node.
        crowded: Whether nodes come in clusters, as those of discontinuous elements do.
    """

    points: np.ndarray
    volumes: np.ndarray
    ids: np.ndarray
    components: int
    start: int
    crowded: bool = False

    @property
    def columns(self) -> slice:
        return slice(self.start, self.start + len(self.points) * self.components)

    def channels(self, rows: np.ndarray) -> np.ndarray:
        """This field in vectors ``(B, ...)``, as a view ``(components, n, B)``."""
        return rows[:, self.columns].reshape(len(rows), len(self.points), self.components).T
