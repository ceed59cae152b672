"""Pose graphs in g2o's text format.

    VERTEX_SE2 id x y θ                      EDGE_SE2 i j x y θ, then 6 numbers
    VERTEX_SE3:QUAT id x y z qx qy qz qw     EDGE_SE3:QUAT i j x y z qx qy qz qw, then 21 numbers
    FIX id …

An edge's last numbers are the upper triangle of its information matrix, by rows.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from geometry.core.errors import InputError
from geometry.core.pose_graph import PoseGraph, isotropic_weights
from geometry.core.rotations import pose_from
from geometry.core.scene import Source
from geometry.io.limits import check_limit
from geometry.io.output import protect_inputs, text_file
from moments.support.arrays import Floats
from moments.support.files import PathLike
from moments.support.text import MEGABYTE, read_blocks

LARGEST_GRAPH_FILE = 1024 * MEGABYTE
MOST_LINES = 5_000_000

_VERTEX = {2: "VERTEX_SE2", 3: "VERTEX_SE3:QUAT"}
_EDGE = {2: "EDGE_SE2", 3: "EDGE_SE3:QUAT"}
_POSE_NUMBERS = {2: 3, 3: 7}
# The dimension of each kind of record, and how many ids and numbers it has.
_LAYOUTS = {_VERTEX[2]: (2, 1, 3), _VERTEX[3]: (3, 1, 7), _EDGE[2]: (2, 2, 9), _EDGE[3]: (3, 2, 28)}
_ID = re.compile(r"[-+]?[0-9]{1,20}")
# A quaternion further than this from unit length is a sign of shifted columns, not of rounding.
_QUATERNION_TOLERANCE = 0.1
_EDGE_FIELDS = ("pairs", "measurements", "information", "ids", "fixed")


@dataclass
class _Records:
    """Those of one kind."""

    lines: list[int] = field(default_factory=list)  # from 0
    ids: list[int] = field(default_factory=list)
    numbers: list[Floats] = field(default_factory=list)


def read_pose_graph(path: PathLike) -> PoseGraph:
    """Read a 2D or 3D pose graph from a g2o file, which may be compressed.

    Args:
        path: A text file of VERTEX_SE2 and EDGE_SE2 records, or VERTEX_SE3:QUAT and EDGE_SE3:QUAT, and FIX.
            Vertices are optional. Any other record is an error that names its line.

    Returns:
        The graph, with its poses in the order of their ids.

    Example:
        >>> read_pose_graph("examples/walk.g2o").dimension
        2
    """
    lines: list[str] = []
    vertices, edges, fixed = _Records(), _Records(), _Records()
    d = 0
    for block in read_blocks(path, LARGEST_GRAPH_FILE):
        start = len(lines)
        lines += block.removesuffix("\n").split("\n")
        check_limit(len(lines), MOST_LINES, path, "lines or more")
        for place in range(start, len(lines)):
            try:
                d = _take(lines[place], place, d, vertices, edges, fixed)
            except InputError as error:
                raise InputError(f"{path}, line {place + 1}: {error}") from None
    if not edges.lines:
        raise InputError(f"{path} has no {_EDGE[2]} or {_EDGE[3]} record: it is not a g2o pose graph")
    try:
        fields = _fields(d, vertices, edges, fixed)
    except InputError as error:
        raise InputError(f"{path}, {error}") from None
    vertex_lines = dict(zip(vertices.lines, _places(fields["ids"], vertices.ids).tolist(), strict=True))
    as_read = {name: value.copy() for name, value in fields.items()}
    details = {"lines": lines, "vertex_lines": vertex_lines, **as_read}
    return PoseGraph(**fields, source=Source("g2o", Path(path).absolute(), details))


def write_pose_graph(graph: PoseGraph, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a pose graph as a g2o file, whole or not at all.

    If only the poses have changed since the graph was read, every other line stays as it was typed.

    Args:
        graph: Such as the `.graph` of `solve_pose_graph`.
        path: The file. It is compressed if its name ends in .gz, .bz2 or .xz.
        overwrite: Allow it to be the file that the graph was read from.

    Example:
        >>> from geometry import solve_pose_graph
        >>> write_pose_graph(solve_pose_graph(read_pose_graph("examples/walk.g2o")).graph, "solved.g2o")
    """
    if not isinstance(graph, PoseGraph):
        raise InputError(
            f"graph must be a PoseGraph, such as a solution's .graph, not {type(graph).__name__}"
        )
    source = graph.source
    if source is not None and source.path is not None and not overwrite:
        protect_inputs([path], [source.path])
    kept = source is not None and all(
        np.array_equal(getattr(graph, name), source.details.get(name, ())) for name in _EDGE_FIELDS
    )
    with text_file(Path(path)) as file:
        file.writelines(line + "\n" for line in (_edited_lines(graph) if kept else _new_lines(graph)))


def _take(line: str, place: int, d: int, vertices: _Records, edges: _Records, fixed: _Records) -> int:
    """Add the line's record, if it has one, and return the graph's dimension: 0 while that is unknown."""
    tag, *words = line.partition("#")[0].split() or [""]
    if tag == "FIX":
        fixed.ids += map(_as_id, words)
        fixed.lines += [place] * len(words)
    if tag in ("", "FIX"):
        return d
    if tag not in _LAYOUTS:
        raise InputError(f"{tag!r:.40} is an unknown record: only {', '.join(_LAYOUTS)} and FIX are read")
    dimension, ids, numbers = _LAYOUTS[tag]
    if d not in (0, dimension):
        raise InputError(f"{tag} is in {dimension}D, but the records before it are in {d}D: split the file")
    if len(words) != ids + numbers:
        raise InputError(
            f"{tag} takes {ids + numbers} values, not {len(words)}: is the line cut short or joined?"
        )
    records = vertices if ids == 1 else edges
    records.lines.append(place)
    records.ids += map(_as_id, words[:ids])
    try:
        records.numbers.append(np.array(words[ids:], dtype=np.float64))
    except ValueError as error:
        raise InputError(f"{error!s:.90}: correct it, and use a point for decimals") from None
    return dimension


def _as_id(word: str) -> int:
    if not _ID.fullmatch(word) or not -(2**63) <= int(word) < 2**64:
        raise InputError(f"the id {word!r:.40} is not a whole number of 64 bits: correct it")
    return int(word)


def _fields(d: int, vertices: _Records, edges: _Records, fixed: _Records) -> dict[str, np.ndarray]:
    named = sorted({*vertices.ids, *edges.ids})
    if named[0] < 0 and named[-1] >= 2**63:
        raise InputError(f"the ids {named[0]} and {named[-1]} do not fit one type of 64 bits: renumber them")
    ids = np.array(named, dtype=np.int64 if named[-1] < 2**63 else np.uint64)
    pairs = _places(ids, edges.ids).reshape(-1, 2)
    _refuse(pairs[:, 0] == pairs[:, 1], edges, "the edge joins a pose to itself: remove it")
    known = set(named)
    _refuse(np.array([each not in known for each in fixed.ids]), fixed, "FIX names a pose that is not there")

    numbers, size = np.array(edges.numbers), 3 * (d - 1)
    measurements = _poses_from(numbers, d, edges)
    information = np.empty((len(numbers), size, size))
    rows, columns = np.triu_indices(size)
    information[:, rows, columns] = information[:, columns, rows] = numbers[:, _POSE_NUMBERS[d] :]
    _refuse(
        np.isnan(isotropic_weights(information, d)).any(axis=1),
        edges,
        "the information of the translation or of the rotation is not positive definite: "
        "give the upper triangle of the matrix, by rows",
    )

    poses, guessed = np.full((len(ids), d, d + 1), np.nan), _places(ids, vertices.ids)
    repeated = np.ones(len(guessed), dtype=bool)
    repeated[np.unique(guessed, return_index=True)[1]] = False
    _refuse(repeated, vertices, "an earlier vertex has the same id: remove one of them")
    if len(guessed):
        poses[guessed] = _poses_from(np.array(vertices.numbers), d, vertices)
    held = np.unique(_places(ids, fixed.ids))
    return dict(
        zip((*_EDGE_FIELDS, "poses"), (pairs, measurements, information, ids, held, poses), strict=True)
    )


def _places(ids: np.ndarray, wanted: list[int]) -> np.ndarray:
    return np.searchsorted(ids, np.array(wanted, dtype=ids.dtype))


def _refuse(wrong: np.ndarray | np.bool_, records: _Records, cause: str) -> None:
    if wrong.any():
        raise InputError(f"line {records.lines[wrong.argmax()] + 1}: {cause}")


def _poses_from(numbers: Floats, d: int, records: _Records) -> Floats:
    _refuse(~np.isfinite(numbers).all(axis=1), records, "a number is not finite: correct it")
    if d == 2:
        cos, sin = np.cos(numbers[:, 2]), np.sin(numbers[:, 2])
        return pose_from(np.stack([cos, -sin, sin, cos], axis=1).reshape(-1, 2, 2), numbers[:, :2])
    off = np.abs(np.linalg.norm(np.clip(numbers[:, 3:7], -2, 2), axis=1) - 1) > _QUATERNION_TOLERANCE
    _refuse(off, records, "the quaternion is far from unit length: the order is x y z qx qy qz qw")
    return pose_from(Rotation.from_quat(numbers[:, 3:7]).as_matrix(), numbers[:, :3])


def _numbers_of(poses: Floats) -> Floats:
    if poses.shape[1] == 2:
        return np.column_stack([poses[..., 2], np.arctan2(poses[:, 1, 0], poses[:, 0, 0])])
    quaternions = (
        Rotation.from_matrix(poses[..., :3]).as_quat(canonical=True) if len(poses) else np.empty((0, 4))
    )
    return np.column_stack([poses[..., 3], quaternions])


def _pose_texts(poses: Floats) -> dict[int, str]:
    """The numbers of each pose that is known."""
    known = np.flatnonzero(~np.isnan(poses).any(axis=(1, 2)))
    rows = (_numbers_of(poses[known]) + 0.0).tolist()
    return {place: " ".join(map(str, row)) for place, row in zip(known.tolist(), rows, strict=True)}


def _new_lines(graph: PoseGraph) -> Iterator[str]:
    d, ids = graph.dimension, graph.ids.tolist()
    yield from (f"{_VERTEX[d]} {ids[place]} {text}" for place, text in _pose_texts(graph.poses).items())
    rows, columns = np.triu_indices(graph.information.shape[1])
    numbers = np.column_stack([_numbers_of(graph.measurements), graph.information[:, rows, columns]]) + 0.0
    for (i, j), row in zip(graph.pairs.tolist(), numbers, strict=True):
        yield f"{_EDGE[d]} {ids[i]} {ids[j]} " + " ".join(map(str, row.tolist()))
    yield from (f"FIX {ids[place]}" for place in graph.fixed)


def _edited_lines(graph: PoseGraph) -> Iterator[str]:
    """The file that was read, with the graph's poses. Vertices that it lacked go first."""
    assert graph.source is not None
    details, tag, texts = graph.source.details, _VERTEX[graph.dimension], _pose_texts(graph.poses)
    vertex_lines, moved = details["vertex_lines"], (graph.poses != details["poses"]).any(axis=(1, 2))
    for place in sorted(texts.keys() - vertex_lines.values()):
        yield f"{tag} {graph.ids[place]} {texts[place]}"
    for number, line in enumerate(details["lines"]):
        place = vertex_lines.get(number)
        if place is None or not moved[place]:
            yield line
        elif place in texts:
            record, mark, comment = line.partition("#")
            yield f"{tag} {record.split()[1]} {texts[place]} {mark}{comment}".rstrip()
