"""What is checked before pycolmap sees a model.

pycolmap believes the counts in a binary file, names no line of a damaged text file, reads only plain
ASCII or UTF-8, and cuts an image's name at its first space. So binary files are walked once, and text
files are checked while they are copied.
"""

import mmap
import re
import struct
from collections.abc import Callable
from pathlib import Path

from geometry.core.errors import InputError
from geometry.io.limits import LARGEST_COLMAP_MODEL, MOST_SCENE_POINTS, MOST_VIEWS, check_limit
from moments.support.text import read_blocks, reading

REQUIRED = ("cameras", "images", "points3D")
STEMS = (*REQUIRED, "rigs", "frames")

_REAL = r"[-+]?+(?:\d++\.?+\d*+|\.\d++)(?:[eE][-+]?+\d++)?+"
_WHOLE = r"\d{1,20}+"
_POSE = rf"(?: {_REAL}){{7}}"
_SENSOR = rf" [A-Z]++ {_WHOLE}"
# Each kind of line: its pattern, with the count of its repeated part if it has one, and its description.
_LINES = {
    "cameras": (rf"{_WHOLE} \w++ {_WHOLE} {_WHOLE}(?: {_REAL})*+", "CAMERA_ID MODEL WIDTH HEIGHT PARAMS"),
    "images": (rf"{_WHOLE}{_POSE} {_WHOLE} .+", "IMAGE_ID QW QX QY QZ TX TY TZ CAMERA_ID NAME"),
    "keypoints": (rf"(?:{_REAL} {_REAL} (?:-1|{_WHOLE})(?: |$))*+", "X Y POINT3D_ID for each keypoint"),
    "points3D": (
        rf"{_WHOLE}(?: {_REAL}){{3}}(?: \d{{1,3}}+){{3}} {_REAL}(?: {_WHOLE} {_WHOLE})*+",
        "POINT3D_ID X Y Z R G B ERROR, then IMAGE_ID POINT2D_IDX for each observation",
    ),
    "rigs": (
        rf"{_WHOLE} \d{{1,4}}(?:{_SENSOR}(?:{_SENSOR} (?:0|1{_POSE}))*+)?",
        "RIG_ID NUM_SENSORS SENSORS",
    ),
    "frames": (
        rf"{_WHOLE} {_WHOLE}{_POSE} \d{{1,4}}(?:{_SENSOR} {_WHOLE})*+",
        "FRAME_ID RIG_ID POSE NUM_DATA_IDS DATA_IDS",
    ),
}
_PATTERNS = {kind: re.compile(pattern, re.ASCII) for kind, (pattern, _) in _LINES.items()}


def model_files(folder: Path) -> list[Path]:
    """The files of the folder's model, binary before text as in COLMAP; none if it holds no model."""
    for suffix in (".bin", ".txt"):
        if all((folder / f"{stem}{suffix}").is_file() for stem in REQUIRED):
            return [path for stem in STEMS if (path := folder / f"{stem}{suffix}").is_file()]
    return []


def ends_its_last_line(path: Path) -> bool:
    """False for a text file that was cut inside a line, which may still read as other numbers."""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 1, 0))
        return path.suffix != ".txt" or file.read() == b"\n"


def copy_text(path: Path, target: Path) -> dict[int, str]:
    """Copy a text file in the spelling that pycolmap reads. Returns the images' names, by their ids."""
    names, kind = {}, path.stem
    lines = (
        line
        for block in read_blocks(path, LARGEST_COLMAP_MODEL)
        for line in block.removesuffix("\n").split("\n")
    )
    with target.open("w", encoding="utf-8", newline="\n") as copy:
        for number, line in enumerate(lines, 1):
            tidy = " ".join(line.split())
            if tidy.startswith("#") or not (tidy or kind == "keypoints"):
                continue
            if not _PATTERNS[kind].fullmatch(tidy):
                raise InputError(f"{path}, line {number}: this should be {_LINES[kind][1]}: correct the line")
            copy.write(tidy + "\n")
            if kind == "images":
                fields = line.split(maxsplit=9)
                names[int(fields[0])] = fields[9].strip()
            kind = {"images": "keypoints", "keypoints": "images"}.get(kind, kind)
        if kind == "keypoints":  # an editor dropped the empty line of a last image with no keypoints
            copy.write("\n")
    return names


def check_binary(path: Path, parameter_count: Callable[[int], int]) -> None:
    """Refuse a binary file whose records do not fill it exactly."""
    with reading(path) as file:
        if path.stat().st_size < 8:
            raise InputError(f"{path} is truncated: export the model again")
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            count = struct.unpack_from("<Q", data)[0]
            check_limit(count, MOST_SCENE_POINTS if path.stem == "points3D" else MOST_VIEWS, path, "records")
            end = 8
            try:
                for _ in range(count):
                    end = _end_of_record(data, end, path.stem, parameter_count)
            except (struct.error, ValueError, OverflowError):
                end = -1
            if end != len(data):
                raise InputError(
                    f"{path} does not hold the {count:,} records that it announces: it is truncated or "
                    "damaged, so export the model again"
                )


def _end_of_record(data: mmap.mmap, start: int, stem: str, parameter_count: Callable[[int], int]) -> int:
    def read(code: str, at: int) -> int:
        return struct.unpack_from(code, data, at)[0]

    if stem == "points3D":  # id, xyz, colour and error; the track
        return start + 51 + 8 * read("<Q", start + 43)
    if stem == "cameras":  # id, model, width, height; the parameters
        return start + 24 + 8 * parameter_count(read("<i", start + 4))
    if stem == "frames":  # id, rig, pose; the data
        return start + 68 + 16 * read("<I", start + 64)
    if stem == "images":  # id, pose, camera; the name and its zero; the keypoints
        name_end = data.find(b"\0", start + 64)
        if name_end < 0:
            raise ValueError("the name has no end")
        return name_end + 9 + 24 * read("<Q", name_end + 1)
    sensors = read("<I", start + 4)  # a rig: id; its reference; the other sensors, each perhaps with a pose
    end = start + 8 + 8 * bool(sensors)
    for _ in range(sensors - 1):
        end += 9 + 56 * bool(read("<B", end + 8))
    return end
