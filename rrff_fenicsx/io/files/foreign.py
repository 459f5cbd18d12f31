"""Guards for the readers of other programs' files, and advice on the formats that are not read."""

import io
import re
import xml.etree.ElementTree as ET
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from pathlib import Path

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.io.files.paths import existing_file
from rrff_fenicsx.io.files.text import decode
from rrff_fenicsx.parallel.memory import require_memory

# A short name for a file, as PETSc defines. It can neither nest nor load anything.
_PLAIN_ENTITY = re.compile(r"""<!ENTITY\s+\w+\s+(["'])[^"'&%<]{0,255}\1\s*>""")

_ALWAYS_FREE = 1e7  # Bytes. Asking the system takes longer than reading an array of less.

_PYVISTA = "pyvista.read({path!r}).cast_to_unstructured_grid().save('out.vtu')"
_PARAVIEW = "Open it in ParaView, apply Merge Blocks, and save it as .vtu or .pvd"
_UNREAD = {
    ".pt .pth": (
        "a PyTorch file, which can run code when it is loaded",
        "If you trust it: d = torch.load({path!r}); "
        "numpy.savez('out.npz', **(d if isinstance(d, dict) else {{'values': d}}))",
    ),
    ".pkl .pickle .joblib": (
        "a pickle, which can run code when it is loaded",
        "If you trust it: numpy.save('out.npy', joblib.load({path!r}))",
    ),
    ".safetensors": (
        "a safetensors file",
        "Convert it: numpy.savez('out.npz', **safetensors.numpy.load_file({path!r}))",
    ),
    ".xlsx .xlsm .xls .ods": (
        "a spreadsheet",
        "Save it as CSV: pandas.read_excel({path!r}).to_csv('out.csv', index=False)",
    ),
    ".parquet": (
        "a Parquet table",
        "Convert it: pandas.read_parquet({path!r}).to_csv('out.csv', index=False)",
    ),
    ".json": (
        "JSON",
        "Convert it: pandas.read_json({path!r}).to_csv('out.csv', index=False)",
    ),
    ".zarr": ("a Zarr store", "Convert it: xarray.open_zarr({path!r}).to_netcdf('out.h5')"),
    ".vtkhdf .htg .vthb .vtpc": (
        "a VTK dataset in a form that is not read",
        f"Convert it: {_PYVISTA}",
    ),
    ".bp": ("ADIOS2 (VTX) output", f"Write it with VTKFile or XDMFFile instead. Or: {_PARAVIEW}"),
    ".foam": ("an OpenFOAM case", "Run foamToVTK, and read the internal.vtu files"),
    ".cgns .case .encas .plt .cas": ("a CFD solver's own format", _PARAVIEW),
    ".odb": ("an Abaqus output database", "Write a CSV field report with COORD and the field"),
    ".rst .rth": ("an Ansys result file", "Export the result as text, with node locations"),
    ".mph .mphtxt .mphbin": ("COMSOL's own format", "Export the data as a spreadsheet or as .vtu"),
    ".med .mesh .meshb .bdf .nas .fem .su2 .stl .obj .ply .off .vol": (
        "a mesh in a format that is not read",
        "Convert it: meshio convert {path} out.vtu",
    ),
    ".step .stp .iges .igs .brep": ("a CAD model", "Mesh it: gmsh -3 {path} -o out.msh"),
    ".zip .tar .tgz .7z": ("an archive", "Unpack it, and name its folder"),
}
_ADVICE = {suffix: advice for suffixes, advice in _UNREAD.items() for suffix in suffixes.split()}


def refuse_unread_format(path: Path) -> None:
    """If the suffix is of a format that is known and not read, say so, and how to convert it."""
    if advice := _ADVICE.get(path.suffix.lower()):
        what, remedy = advice
        raise InputError(f"{path} is {what}. {remedy.format(path=str(path))}")


def vtk_conversion(path: Path) -> str:
    """A line that turns any VTK file into a plain .vtu."""
    return f"Convert it: {_PYVISTA.format(path=str(path))}"


@contextmanager
def damage_reported(path: Path) -> Iterator[None]:
    """Turn whatever a parser raises into an ``InputError``, and keep it from printing."""
    try:
        with redirect_stderr(io.StringIO()):
            yield
    except (InputError, MemoryError):
        raise
    # On a damaged file, parsers raise errors of almost every type.
    except Exception as error:
        raise InputError(f"{path} is truncated or damaged: {error or repr(error)}") from error


def require_room(n_bytes: float, path: Path | str) -> None:
    """Raise ``MemoryError`` unless reading a file can take so much."""
    if n_bytes > _ALWAYS_FREE:
        require_memory(n_bytes, f"Reading {path}", "Use a coarser mesh.")


def whole_file(path: Path, bytes_each: int = 8) -> bytes:
    """The file's bytes, if there is room to parse them."""
    require_room(bytes_each * path.stat().st_size, path)
    return path.read_bytes()


def parse_xml(data: bytes, path: Path, kind: str) -> ET.Element:
    """The root of an XML file, which can neither expand without bound nor load other files."""
    text = decode(data).strip()
    if "<!ENTITY" in _PLAIN_ENTITY.sub("", text):
        raise InputError(f"{path} defines nested or external XML entities, which are not expanded.")
    try:
        return ET.fromstring(text)
    except ET.ParseError as error:
        raise InputError(f"{path} is truncated, or is not {kind} file: {error}.") from error


def file_named_by(owner: Path, name: str) -> Path:
    """The file that ``owner`` names, which must be at or below the folder of ``owner``."""
    path = owner.parent / name.strip().replace("\\", "/")
    if not path.resolve().is_relative_to(owner.parent.resolve()):
        raise InputError(
            f"{owner} names {name}, which is outside its folder and is not followed. Move {owner} "
            "to a folder that holds the files, and name them from there."
        )
    if not path.exists():
        raise InputError(f"{owner} names {path}, which does not exist.")
    return existing_file(path)
