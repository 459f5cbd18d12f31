"""What a model or dataset file holds, without building its meshes."""

from __future__ import annotations

import json
from typing import Any

from rrff_fenicsx.fem.model.fitted import joined_summary
from rrff_fenicsx.io.files.atomic import PathLike
from rrff_fenicsx.io.storage.container import kind_of, reading
from rrff_fenicsx.io.storage.model_file import head_groups
from rrff_fenicsx.io.storage.space_records import SIDES, describe_space, read_structure
from rrff_fenicsx.io.storage.state import read_state


def summarise(path: PathLike) -> dict[str, Any]:
    """Not collective."""
    with reading(path, None, None) as file:
        facts = {"kind": kind_of(file), "format_version": int(file.attrs["format_version"])}
        if facts["kind"] == "accelerator":
            return facts | json.loads(file.attrs["summary"])
        facts |= {f"{side}_space": describe_space(file, side) for side in SIDES}
        if facts["kind"] == "dataset":
            return facts | {"samples": len(file["inputs"])} | json.loads(file.attrs["metadata"])
        recipe = json.loads(file.attrs["recipe"])
        regressor = {"regressor": recipe["regressor"], "parameters": recipe["parameters"]}
        outputs = read_structure(file, "output")
        cores = [read_state(file[group], "core") for group in head_groups(outputs)]
        metadata = json.loads(file.attrs.get("metadata", "{}"))
        return metadata | facts | regressor | joined_summary(outputs, cores)
