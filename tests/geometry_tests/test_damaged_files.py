"""Whatever is done to a file, reading it gives a result or an InputError; past a limit, a quick refusal."""

import bz2
import contextlib
import gzip
import shutil
import struct
import subprocess
import sys
import zipfile
import zlib
from io import BytesIO

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.lib import format as npy

from geometry import InputError, read_matches, read_scene, simulate, write_scene
from geometry.io.matches import read_correspondences
from geometry.io.wand import read_wand
from moments.support.errors import LimitError
from tests.geometry_tests.test_scene_files import rigged_model
from tests.geometry_tests.test_tables import ROWS, comma, table

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")

HARMFUL = [
    *(b"\n", b"\r", b" ", b",", b";", b"\t", b'"', b"#", b"*", b"-", b".", b"e", b"x1", b"0", b"7", b"-1"),
    *(b"nan", b"inf", b"1e308", b"1e999", b"9" * 30, b"\0", b"\xff" * 4, b"\xff\xfe", "²".encode()),
]  # fmt: skip
EDITS = st.lists(
    st.tuples(
        st.integers(0, 200) | st.integers(0, 10**5),
        st.sampled_from([None, 0, 1, 3, 20, 10**6]),
        st.sampled_from(HARMFUL) | st.binary(max_size=4),
    ),
    min_size=1,
    max_size=3,
)


def damaged(data, edits):
    """Each edit puts its bytes in place of so many; of as many as it has, if None."""
    for place, removed, added in edits:
        place %= len(data) + 1
        data = data[:place] + added + data[place + (len(added) if removed is None else removed) :]
    return data


READERS = {
    "matches.csv": read_matches,
    "german.csv": read_matches,
    "utf16.txt": read_matches,
    "matches.npy": read_matches,
    "matches.npz": read_matches,
    "matches.mat": read_matches,
    "zipped.mat": read_matches,
    "struct.mat": read_matches,
    "resection.csv": read_correspondences,
    "wand.csv": read_wand,
    "wide.csv": read_wand,
    **dict.fromkeys(["scene.bal", "scene.bal.gz", "scene.bal.bz2", "scene.out", "scene.npz"], read_scene),
    **dict.fromkeys(["csv", "oxford", "dinosaur", "colmap_text", "colmap_binary"], read_scene),
}


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")
    wand = [[image, marker, 10 * marker, image, marker] for image in range(3) for marker in range(3)]
    (folder / "matches.csv").write_text(table())
    (folder / "german.csv").write_text("Titel\n" + table(delimiter=";", cell=comma))
    (folder / "utf16.txt").write_text(table(header=None, delimiter=" "), encoding="utf-16")
    (folder / "resection.csv").write_text(table(ROWS[:, [0, 1, 2, 3, 0]], list("XYZuv")))
    (folder / "wand.csv").write_text(table(wand, ["image", "marker", "position", "x", "y"]))
    (folder / "wide.csv").write_text(table(ROWS.reshape(6, 6), ["x1", "y1", "x2", "y2", "x3", "y3"]))
    np.save(folder / "matches.npy", ROWS)
    np.savez(folder / "matches.npz", x1=ROWS[:, :2], x2=ROWS[:, 2:])
    for name, zipped in (("matches.mat", False), ("zipped.mat", True)):
        scipy.io.savemat(folder / name, {"x1": ROWS[:, :2], "x2": ROWS[:, 2:]}, do_compression=zipped)
    scipy.io.savemat(folder / "struct.mat", {"s": {"x1": ROWS[:, :2], "x2": ROWS[:, 2:]}})
    for name in ("scene.bal", "scene.bal.gz", "scene.bal.bz2", "scene.out"):
        write_scene(simulate.scene(2, 3, model="BAL"), folder / name)
    plain = simulate.scene(3, 4, model="PROJECTIVE")
    for name, format in (("scene.npz", None), ("csv", "csv"), ("oxford", "oxford")):
        write_scene(plain, folder / name, format)
    (folder / "dinosaur").mkdir()
    np.savetxt(folder / "dinosaur/viff.xy", plain.tracks.to_dense().reshape(4, 6), "%.2f")
    scipy.io.savemat(folder / "dinosaur/P.mat", {"P": np.fromiter(plain.cameras, object)})
    write_scene(read_scene(rigged_model(folder / "colmap_binary")), folder / "colmap_text", "colmap_text")
    for name, read in READERS.items():
        read(folder / name)
    return folder


@pytest.mark.parametrize("name", READERS)
@settings(max_examples=60)
@given(which=st.integers(0, 20), edits=EDITS)
def test_damage_gives_only_our_errors(name, samples, which, edits):
    files = sorted((samples / name).iterdir()) if (samples / name).is_dir() else [samples / name]
    file = files[which % len(files)]
    original = file.read_bytes()
    file.write_bytes(damaged(original, edits))
    try:
        with contextlib.suppress(InputError):
            READERS[name](samples / name)
    finally:
        file.write_bytes(original)


@pytest.mark.parametrize("name", ["images.bin", "points3D.bin", "rigs.bin", "images.txt", "points3D.txt"])
def test_half_a_colmap_file_is_refused(name, samples, tmp_path):
    model = shutil.copytree(
        samples / ("colmap_binary" if name.endswith("bin") else "colmap_text"), tmp_path / "m"
    )
    data = (model / name).read_bytes()
    (model / name).write_bytes(data[: data.rfind(b"\n", 0, len(data) // 2) + 1])
    with pytest.raises(InputError):
        read_scene(model)


def npy_header(shape):
    header = BytesIO()
    npy.write_array_header_1_0(header, {"shape": shape, "fortran_order": False, "descr": "<f8"})
    return header.getvalue()


def write_npz_claim(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("P.npy", npy_header((10**12, 3, 4)))


def write_mat_claim(path):
    element = zlib.compress(struct.pack("<II", 14, 2**32 - 8) + bytes(1000))
    path.write_bytes(b"MATLAB".ljust(124) + b"\x00\x01IM" + struct.pack("<II", 15, len(element)) + element)


def write_colmap_claim(path):
    write_scene(simulate.scene(2, 3), path, "colmap_binary")
    (path / "points3D.bin").write_bytes(struct.pack("<Q", 10**12))


def write_sparse_file(path):
    with path.open("wb") as file:
        file.write(b"1,2,3,4\n" * 200_000)
        file.truncate(2**31)


MEGABYTE = 2**20
PAST_A_LIMIT = {
    "bal.txt": lambda path: path.write_text("2 1000000000000 5\n0 0 1 1\n"),
    "bundle.out": lambda path: path.write_text("# Bundle file v0.3\n2 1000000000000\n"),
    "claim.npy": lambda path: path.write_bytes(npy_header((10**12, 4))),
    "claim.npz": write_npz_claim,
    "claim.mat": write_mat_claim,
    "colmap": write_colmap_claim,
    "huge.csv": write_sparse_file,
    "wide.csv": lambda path: path.write_text("1," * 200_000),
    # Archives may be joined, so these stand for 20 GB each.
    "spaces.bz2": lambda path: path.write_bytes(bz2.compress(b" " * MEGABYTE) * 20_000),
    "rows.gz": lambda path: path.write_bytes(gzip.compress(b"1,2,3,4\n" * (MEGABYTE // 8)) * 20_000),
    "words.gz": lambda path: path.write_bytes(gzip.compress(b"1,2,3,4,a\n\n" * (MEGABYTE // 11)) * 20_000),
    "bal.gz": lambda path: path.write_bytes(
        gzip.compress(b"1 1 30000000\n") + gzip.compress(b"0 0 1 1\n" * (MEGABYTE // 8)) * 20_000
    ),
}


@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")
@pytest.mark.parametrize("name", PAST_A_LIMIT)
def test_past_a_limit_the_command_refuses_within_4_gb(name, tmp_path):
    PAST_A_LIMIT[name](tmp_path / name)
    capped = "import resource as r, geometry.cli as g; r.setrlimit(r.RLIMIT_AS, (2**32,) * 2); g.main()"
    command = [sys.executable, "-c", capped, "fundamental", tmp_path / name]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert name in done.stderr
    assert "limit" in done.stderr


def test_a_stray_index_is_past_a_limit(tmp_path):
    np.savez(tmp_path / "a.npz", P=np.ones((1, 3, 4)), camera=[0], point=[4 * 10**7], xy=[[1, 2]])
    with pytest.raises(LimitError, match="points"):
        read_scene(tmp_path / "a.npz")
