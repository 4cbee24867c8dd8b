"""Read a structure from a table of storeys, or from its matrices."""

import os
from collections.abc import Iterable
from pathlib import Path

from semis_jax.applications.structural.structure import Structure, shear_building
from semis_jax.applications.structural.structures.matrices import load_arrays, structure_of
from semis_jax.applications.structural.structures.storeys import read_storeys


def read_structure(
    path: str | os.PathLike, floors: Iterable[int] | None = None, *, decimal: str | None = None
) -> Structure:
    """Read a nominal model from a file.

    Args:
        path: A text table with a stiffness and a mass for each storey; or an `.npz` file, a `.mat`
            file or a folder of Matrix Market files, with the matrices `K_part`, `K`, `M_part`,
            `M` and `sensors`.
        floors: Each channel's floor or degree of freedom, counted from 1. By default every one
            has a sensor.
        decimal: "." or ",", for a table that could be read with either.

    Returns:
        The structure, with a multiplier for each storey and floor, or for each part.

    Raises:
        ValueError: If the file doesn't describe a structure. The message names the line or matrix.
        OSError: If it can't be opened.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("building.csv").write_text("stiffness (MN/m),mass (t)\\n4,1\\n3,1\\n")
        >>> structural.read_structure("building.csv").frequencies().round(1).tolist()
        [5.9, 14.8]
    """
    path = Path(path)
    suffixes = {suffix.lower() for suffix in path.suffixes[-2:]}
    try:
        if path.is_dir() or path.suffix.lower() in (".npz", ".mat"):
            return structure_of(load_arrays(path), floors)
        if ".mtx" in suffixes and path.exists():
            raise ValueError("It is one matrix. Give the folder that has all of the .mtx files.")
        storeys = read_storeys(path.read_bytes(), decimal)
        building = shear_building(storeys.stiffnesses, storeys.masses, floors)
    except ValueError as error:
        raise ValueError(f"{path.name or path}: {error}") from error
    if not storeys.names:
        return building
    stiffness = dict(zip(storeys.names, building.stiffness.values(), strict=True))
    return Structure(stiffness, building.mass, building.sensors)
