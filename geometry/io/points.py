"""3D points as PLY, for viewers, or as CSV."""

from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from geometry.core.errors import InputError
from geometry.io.output import write_csv
from moments.support.arrays import Floats, as_floats
from moments.support.files import PathLike, replacing

POINT_SUFFIXES = (".ply", ".csv")


def write_points(
    points: ArrayLike,
    path: PathLike,
    *,
    colours: ArrayLike | None = None,
    ids: ArrayLike | None = None,
    **columns: ArrayLike,
) -> None:
    """Write 3D points for a viewer or a spreadsheet, whole or not at all.

    Args:
        points: (N, 3). A PLY file leaves out those that are not finite, which viewers cannot show.
        path: A name that ends in .ply or .csv.
        colours: (N, 3), from 0 to 255.
        ids: For a CSV file, a number or a name for each point. By default they count from 0.
        **columns: For a CSV file, further columns of N entries.

    Example:
        >>> import geometry
        >>> geometry.write_points([[0, 0, 1], [2, 0, 5]], "points.csv", ids=["a", "b"], cost=[0.1, 0.4])
    """
    xyz, target = as_floats(points, "points", finite=False), Path(path)
    if xyz.ndim != 2 or xyz.shape[1] != 3:
        raise InputError(f"points must have shape (N, 3), not {xyz.shape}")
    if target.suffix.lower() not in POINT_SUFFIXES:
        raise InputError(f"cannot tell the format of {target}: end its name with .ply or .csv")
    if target.suffix.lower() == ".ply":
        write_ply(xyz, target, colours)
        return
    table = {"point": np.arange(len(xyz)) if ids is None else np.asarray(ids)}
    table |= dict(zip("xyz", xyz.T, strict=True)) | _channels(colours, len(xyz))
    table |= {name: np.asarray(column) for name, column in columns.items()}
    for name, column in table.items():
        if column.shape != (len(xyz),):
            raise InputError(
                f"{name} must have one entry for each of the {len(xyz)} points, not {column.shape}"
            )
    write_csv(target, table)


def _channels(colours: ArrayLike | None, count: int) -> dict[str, np.ndarray]:
    if colours is None:
        return {}
    values = as_floats(colours, "colours")
    if values.shape != (count, 3) or (values != np.clip(np.floor(values), 0, 255)).any():
        raise InputError(f"colours must be whole numbers from 0 to 255, of shape ({count}, 3)")
    return dict(zip(("red", "green", "blue"), values.astype(np.uint8).T, strict=True))


def write_ply(xyz: Floats, path: Path, colours: ArrayLike | None) -> None:
    finite, channels = np.isfinite(xyz).all(axis=1), _channels(colours, len(xyz))
    columns = dict(zip("xyz", xyz.T.astype("<f8"), strict=True)) | channels
    record = np.dtype([(name, column.dtype) for name, column in columns.items()])
    vertices = np.rec.fromarrays([column[finite] for column in columns.values()], record)
    properties = [f"property {'uchar' if name in channels else 'double'} {name}" for name in columns]
    header = ["ply", "format binary_little_endian 1.0", f"element vertex {len(vertices)}", *properties]
    with replacing(path) as scratch:
        scratch.write_bytes("\n".join([*header, "end_header\n"]).encode() + vertices.tobytes())
