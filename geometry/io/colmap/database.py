"""The keypoints and matches of a COLMAP database, read by SQLite: pycolmap writes to a database that it opens."""

import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import numpy as np

from geometry.core.correspondences import Correspondences
from geometry.core.errors import InputError
from geometry.core.lenses import MODELS, Lens
from geometry.core.scene import Scene, Source
from geometry.core.tracks import Tracks
from geometry.io.limits import MOST_VIEWS, check_limit
from moments.support.arrays import Floats, Ints
from moments.support.errors import require
from moments.support.files import writing
from moments.support.text import reading

MOST_KEYPOINTS = 50_000_000
MOST_MATCHES = 100_000_000

_MAGIC = b"SQLite format 3\0"
_TABLES = ("cameras", "images", "keypoints", "matches", "two_view_geometries")
# A pair's id is its lower image id times this, plus its higher one.
_PAIR_BASE = 2**31 - 1
# The `config` of a pair whose matches are a logo or a time stamp.
_WATERMARK = 7


def is_database(path: Path) -> bool:
    with reading(path) as file:
        return file.read(len(_MAGIC)) == _MAGIC


def read_database(path: Path) -> Correspondences:
    """Views and lenses are in the order of their ids. The matches are the verified ones, if there are any."""
    if not is_database(path):
        what = "empty" if not path.stat().st_size else "not a COLMAP database: it is no SQLite file"
        raise InputError(f"{path} is {what}")
    try:
        with _opened(path) as database:
            _check_tables(database, path)
            return _read(database, path)
    except InputError as error:
        raise error if str(path) in str(error) else type(error)(f"{path} is damaged: {error}") from None
    except (sqlite3.Error, TypeError, ValueError, OverflowError) as error:
        raise InputError(
            f"{path} is damaged ({error!s:.100}): restore it, or match the images again"
        ) from None


@contextmanager
def _opened(path: Path) -> Iterator[sqlite3.Connection]:
    """Even a read-only connection would leave files beside a database that keeps a log."""
    path = path.resolve()
    logs = [path.with_name(path.name + end) for end in ("-wal", "-journal")]
    logs = [log for log in logs if log.is_file() and log.stat().st_size]
    with ExitStack() as stack:
        address = f"{path.as_uri()}?immutable=1"
        if logs:
            # The latest changes are in the log, and SQLite reads it only by writing.
            with writing(f"a temporary copy of {path}"):
                folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
                for file in (path, *logs):
                    shutil.copyfile(file, folder / file.name)
            address = (folder / path.name).as_uri()
        database = stack.enter_context(closing(sqlite3.connect(address, uri=True)))
        database.text_factory = _decoded
        yield database


def _decoded(name: bytes) -> str:
    try:
        return name.decode()
    except UnicodeDecodeError:
        return name.decode("cp1252", errors="replace")


def _check_tables(database: sqlite3.Connection, path: Path) -> None:
    tables = {name for (name,) in database.execute("SELECT name FROM sqlite_master WHERE type = 'table'")}
    missing = [table for table in _TABLES if table not in tables]
    if missing == ["two_view_geometries"]:
        raise InputError(
            f"{path} is from an older COLMAP, and has no table two_view_geometries: "
            "run a current COLMAP's matcher on a copy of it"
        )
    if missing:
        raise InputError(f"{path} is not a COLMAP database: it has no table {missing[0]}")


def _read(database: sqlite3.Connection, path: Path) -> Correspondences:
    check_limit(database.execute("SELECT count(*) FROM images").fetchone()[0], MOST_VIEWS, path, "images")
    images = database.execute("SELECT image_id, name, camera_id FROM images ORDER BY image_id").fetchall()
    if not images:
        raise InputError(f"{path} is empty: it has no images. Extract features and match them first")
    image_ids, names, cameras = zip(*images, strict=True)
    camera_ids = sorted(set(cameras))
    lenses, guessed = zip(*(_lens(database, camera, path) for camera in camera_ids), strict=True)
    view_of = {image: view for view, image in enumerate(image_ids)}
    keypoints = _keypoints(database, view_of, path)
    counts = np.array([len(xy) for xy in keypoints])
    pairs, matches = _matches(database, view_of, counts, path)
    views = Scene(
        np.full((len(images), 3, 4), np.nan),
        Tracks([], [], []),
        lenses=lenses,
        lens_of_view=np.searchsorted(camera_ids, cameras),
        view_ids=np.array(image_ids, dtype=np.int64),
        view_names=[name if isinstance(name, str) else _decoded(name) for name in names],
        source=Source("colmap_binary", path.absolute(), {"camera_ids": camera_ids}),
    )
    view = np.repeat(np.arange(len(images)), counts)
    return Correspondences(views, np.array(guessed), view, np.concatenate(keypoints), pairs, matches)


def _lens(database: sqlite3.Connection, camera: int, path: Path) -> tuple[Lens, bool]:
    query = "SELECT model, width, height, params, prior_focal_length FROM cameras WHERE camera_id = ?"
    if (row := database.execute(query, (camera,)).fetchone()) is None:
        raise InputError(f"an image names camera {camera}, which is not there")
    number, width, height, params, is_known = row
    models = {
        int(model): name for name, model in require("pycolmap", "colmap").CameraModelId.__members__.items()
    }
    if (model := models.get(number, number)) not in MODELS:
        raise InputError(f"{path}: camera {camera} has the model {model}, which is not supported")
    lens = Lens(model, np.frombuffer(params, "<f8"), (int(width), int(height)))
    if min(lens.terms[:2].min(), width, height) <= 0:
        raise InputError(f"the focal length or the size of camera {camera} is not positive")
    return lens, not is_known


def _keypoints(database: sqlite3.Connection, view_of: dict[int, int], path: Path) -> list[Floats]:
    check_limit(_rows_in(database, "keypoints"), MOST_KEYPOINTS, path, "keypoints")
    keypoints = [np.empty((0, 2))] * len(view_of)
    for image, rows, columns, data in database.execute("SELECT image_id, rows, cols, data FROM keypoints"):
        if rows and image in view_of:
            xy = _array(data, "<f4", rows, columns, f"keypoints of image {image}")[:, :2]
            if not np.isfinite(xy).all():
                raise InputError(f"a keypoint of image {image} is not finite")
            keypoints[view_of[image]] = xy.astype(np.float64)
    return keypoints


def _matches(
    database: sqlite3.Connection, view_of: dict[int, int], counts: Ints, path: Path
) -> tuple[Ints, tuple[Ints, ...]]:
    table, condition = "two_view_geometries", f" AND config != {_WATERMARK}"
    if not _rows_in(database, table):
        table, condition = "matches", ""
    check_limit(_rows_in(database, table), MOST_MATCHES, path, "matches")
    pairs, matches, starts = [], [], np.cumsum(counts) - counts
    query = f"SELECT pair_id, rows, cols, data FROM {table} WHERE rows > 0{condition} ORDER BY pair_id"
    for pair_id, rows, columns, data in database.execute(query):
        first, second = divmod(pair_id, _PAIR_BASE)
        # Deleting an image leaves its matches behind.
        if first != second and first in view_of and second in view_of:
            pair, what = [view_of[first], view_of[second]], f"matches of images {first} and {second}"
            indices = _array(data, "<u4", rows, columns, what)[:, :2]
            if (indices >= counts[pair]).any():
                raise InputError(f"the {what} name keypoints that are not there")
            pairs.append(pair)
            matches.append(indices + starts[pair])
    return np.array(pairs, dtype=np.int64).reshape(-1, 2), tuple(matches)


def _rows_in(database: sqlite3.Connection, table: str) -> float:
    return database.execute(f"SELECT total(rows) FROM {table} WHERE rows > 0").fetchone()[0]


def _array(data: bytes | None, dtype: str, rows: int, columns: int, what: str) -> np.ndarray:
    if columns < 2 or not isinstance(data, bytes) or len(data) != 4 * rows * columns:
        raise InputError(f"the {what} are not {rows} rows of {columns} numbers")
    return np.frombuffer(data, dtype).reshape(rows, columns)
