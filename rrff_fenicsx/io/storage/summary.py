"""What a model or dataset file holds, without building its meshes."""

from __future__ import annotations

import json
from typing import Any

from rrff_fenicsx.io.files.atomic import PathLike
from rrff_fenicsx.io.storage.container import kind_of, reading
from rrff_fenicsx.io.storage.space_records import SIDES, describe_space
from rrff_fenicsx.io.storage.state import read_state


def summarise(path: PathLike) -> dict[str, Any]:
    """Not collective."""
    with reading(path, None, None) as file:
        facts = {"kind": kind_of(file), "format_version": int(file.attrs["format_version"])}
        facts |= {f"{side}_space": describe_space(file, side) for side in SIDES}
        if facts["kind"] == "dataset":
            return facts | {"samples": len(file["inputs"])} | json.loads(file.attrs["metadata"])
        recipe = json.loads(file.attrs["recipe"])
        regressor = {"regressor": recipe["regressor"], "parameters": recipe["parameters"]}
        return facts | regressor | read_state(file, "core").summary()
