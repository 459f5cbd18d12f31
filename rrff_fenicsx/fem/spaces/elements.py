"""Finite elements as plain data, and the nodal elements that carry the others."""

from typing import Any

import basix
import basix.ufl
import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.compat import is_global_constant

Element = Any  # basix.ufl has no public base class.


def is_nodal(element: Element) -> bool:
    """Whether the DOFs are values at points: Lagrange and DG, of any value shape."""
    if element.is_mixed or element.is_custom_element:
        return False
    base = element.basix_element
    return base.family == basix.ElementFamily.P and base.interpolation_is_identity


def scalar_part(element: Element) -> Element:
    return element.sub_elements[0] if element.sub_elements else element


def carrier(element: Element, value_shape: tuple[int, ...]) -> Element:
    """The DG element that contains ``element`` on affine cells."""
    return basix.ufl.element(
        "DG",
        element.cell_type,
        element.embedded_superdegree,
        shape=value_shape or None,
        dtype=element.basix_element.dtype,
    )


def require_supported(element: Element, on_surface: bool) -> None:
    if element.is_mixed:
        for part in element.sub_elements:
            require_supported(part, on_surface)
    elif element.is_quadrature or scalar_part(element).is_quadrature or is_global_constant(element):
        raise InputError(
            "Quadrature and real elements have no values between their points. Use a DG space, "
            "or a number of parameters."
        )
    elif on_surface and scalar_part(element).map_type != basix.MapType.identity:
        raise InputError(
            "Raviart-Thomas, Nedelec and other Piola-mapped elements are not supported on a "
            "surface or a curve in space. Interpolate into a vector DG space, and use that."
        )


def describe_element(element: Element) -> dict[str, Any]:
    """All that defines the element, as JSON data."""
    if element.is_mixed:
        return {"mixed": [describe_element(part) for part in element.sub_elements]}
    if element.sub_elements:
        return {
            "blocked": describe_element(element.sub_elements[0]),
            "shape": [int(size) for size in element.reference_value_shape],
            "symmetric": bool(element.is_symmetric),
        }
    base = element.basix_element
    if not element.is_custom_element:
        return {
            "family": base.family.name,
            "degree": base.degree,
            "lagrange_variant": base.lagrange_variant.name,
            "dpc_variant": base.dpc_variant.name,
            "discontinuous": base.discontinuous,
        }
    return {
        "value_shape": list(base.value_shape),
        "wcoeffs": _listed(base.wcoeffs),
        "x": [[_listed(points) for points in entities] for entities in base.x],
        "M": [[_listed(matrix) for matrix in entities] for entities in base.M],
        "derivatives": base.interpolation_nderivs,
        "map": base.map_type.name,
        "sobolev_space": base.sobolev_space.name,
        "discontinuous": base.discontinuous,
        "degrees": [base.embedded_subdegree, base.embedded_superdegree],
        "polyset": base.polyset_type.name,
    }


def build_element(record: dict[str, Any], cell: basix.CellType, dtype: np.dtype) -> Element:
    """The inverse of ``describe_element``."""
    if "mixed" in record:
        return basix.ufl.mixed_element([build_element(r, cell, dtype) for r in record["mixed"]])
    if "blocked" in record:
        part = build_element(record["blocked"], cell, dtype)
        return basix.ufl.blocked_element(part, tuple(record["shape"]), record["symmetric"] or None)
    if "family" in record:
        return basix.ufl.element(
            basix.ElementFamily[record["family"]],
            cell,
            record["degree"],
            basix.LagrangeVariant[record["lagrange_variant"]],
            basix.DPCVariant[record["dpc_variant"]],
            record["discontinuous"],
            dtype=dtype,
        )

    def array(listed: dict[str, list]) -> np.ndarray:
        return np.array(listed["values"], dtype).reshape(listed["shape"])

    return basix.ufl.custom_element(
        cell,
        record["value_shape"],
        array(record["wcoeffs"]),
        [[array(points) for points in entities] for entities in record["x"]],
        [[array(matrix) for matrix in entities] for entities in record["M"]],
        record["derivatives"],
        basix.MapType[record["map"]],
        basix.SobolevSpace[record["sobolev_space"]],
        record["discontinuous"],
        *record["degrees"],
        basix.PolysetType[record["polyset"]],
        dtype,
    )


def element_name(record: dict[str, Any]) -> str:
    """Such as ``P2[2] x P1``."""
    if "mixed" in record:
        return " x ".join(element_name(part) for part in record["mixed"])
    if "blocked" in record:
        return f"{element_name(record['blocked'])}{record['shape']}"
    if "family" not in record:
        return "custom"
    family = "DG" if record["family"] == "P" and record["discontinuous"] else record["family"]
    return f"{family}{record['degree']}"


def _listed(array: np.ndarray) -> dict[str, list]:
    return {"shape": list(array.shape), "values": array.ravel().tolist()}
