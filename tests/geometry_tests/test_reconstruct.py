"""From matches or photographs to a model: real scenes with surveyed cameras, hard simulated ones, and bad input."""

import shutil
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pycolmap
import pytest

import geometry
from benchmarks.reconstructions import centres_of, mean_error, true_centres, write_database
from geometry import DegenerateError, InputError, Lens, Scene, reconstruct, simulate
from geometry.core.rotations import pose_from, rotation_from_vector
from geometry.io.colmap import database
from geometry.sfm.tracks import join_matches
from tests.geometry_tests.test_commands import run  # noqa: F401


def facing(centres, low, high, points, wobble=0.03):
    """Cameras that look along z at a box of points."""
    random = np.random.default_rng(0)
    xyz, R = (
        random.uniform(low, high, (points, 3)),
        rotation_from_vector(random.normal(0, wobble, (len(centres), 3))),
    )
    poses = pose_from(R, -np.einsum("vij,vj->vi", R, centres))
    in_camera = np.einsum("vij,nj->nvi", R, xyz) + poses[..., 3]
    offsets = 700 * in_camera[..., :2] / in_camera[..., 2:]
    offsets[(in_camera[..., 2] < 1) | (np.abs(offsets) > [320, 240]).any(axis=2)] = np.nan
    pixels = offsets + random.normal([320, 240], 0.5, offsets.shape)
    return Scene(poses, pixels, xyz, Lens("SIMPLE_RADIAL", [700, 320, 240, 0], (640, 480)))


def relative_error(model, truth):
    centres = centres_of(truth.poses)
    return mean_error(centres_of(model.scene.poses), centres) / np.linalg.norm(centres.std(axis=0))


def edit(path, *statements):
    with closing(sqlite3.connect(path)) as connection, connection:
        for statement in statements:
            connection.execute(statement)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def small(tmp_path):
    path = tmp_path / "source" / "a #1?.db"
    path.parent.mkdir()
    write_database(simulate.scene(5, 60), path)
    return path


# pycolmap's global mapper has 3310 points and 2.3 mm, and 3738 points and 27.8 mm.
@pytest.mark.parametrize(
    ("name", "points", "error"), [("fountain-P11", 3310, 2.3), ("castle-P19", 3738, 27.8)]
)
def test_real_databases_match_colmaps_global_mapper(name, points, error, shared):
    folder = shared / "data" / "strecha"
    model = reconstruct(folder / f"{name}.db")
    assert model.left_out == {}
    assert len(model.scene.points) > points
    true = true_centres(folder / f"{name}.truth.csv", model.scene.view_names)
    assert 1000 * mean_error(centres_of(model.scene.poses), true) < 1.25 * error
    proved = {stage.name for stage in model.stages if stage.certified}
    assert {"rotations", "triangulation"} <= proved
    assert not {"positions", "adjustment"} & proved


def test_the_proof_refuses_the_castle_with_unit_weights(shared, tmp_path):
    pairs, rotations = [], []
    with pycolmap.Database.open(
        shutil.copyfile(shared / "data/strecha/castle-P19.db", tmp_path / "a.db")
    ) as opened:
        camera = opened.read_camera(1)
        for pair_id, verified in zip(*opened.read_two_view_geometries(), strict=True):
            pair = pycolmap.pair_id_to_image_pair(pair_id)
            x1, x2 = (opened.read_keypoints(image)[:, :2].astype(float) for image in pair)
            if pycolmap.estimate_two_view_geometry_pose(camera, x1, camera, x2, verified):
                pairs.append(pair)
                rotations.append(verified.cam2_from_cam1.rotation.matrix())
    result = geometry.average_rotations(pairs, rotations)
    assert not result.certified
    assert (result.bound, result.cost) == pytest.approx((119.6, 120.3), abs=0.05)


def test_photographs_with_no_intrinsics_and_two_that_cannot_be_used(shared, tmp_path):
    from PIL import Image

    folder = shared / "data" / "strecha"
    for name in ("0003.jpg", "0004.jpg", "0005.jpg", "0006.jpg"):
        Image.open(folder / "fountain-photographs" / name).reduce(2).save(tmp_path / name, quality=95)
    (tmp_path / "broken.jpg").write_bytes(b"\xff\xd8\xff not a picture")
    Image.new("RGB", (90, 60), "white").save(tmp_path / "wall é.png")
    before = contents(tmp_path)
    model = reconstruct(tmp_path)
    assert contents(tmp_path) == before
    assert model.left_out == {
        "broken.jpg": "it cannot be read as an image",
        "wall é.png": "it matches no other image",
    }
    scene = model.scene
    true = true_centres(folder / "fountain-P11.truth.csv", scene.view_names[:4])
    assert mean_error(centres_of(scene.poses[:4]), true) < 0.02
    assert scene.K[0, 0, 0] == pytest.approx(2760 / 8, rel=0.05)
    assert scene.colours.std() > 10


@pytest.mark.parametrize(
    ("truth", "options"),
    [
        (facing(np.outer(np.arange(24), [1.6, 0, 0]), [-4, -3, 7], [42, 3, 12], 900), {"wrong_share": 0.2}),
        (
            facing(np.outer(np.arange(24), [1.6, 0, 0]), [-4, -3, 7], [42, 3, 12], 900, wobble=0.01),
            {"wrong_share": 0.2, "false_turn": 0.005},
        ),
        (facing(np.outer(np.arange(8), [0, 0, 1]), [-5, -4, 4], [5, 4, 22], 300), {}),
        (
            facing(np.random.default_rng(1).uniform(-2, 2, (8, 3)), [-5, -4, 8], [5, 4, 8], 300, wobble=0.1),
            {},
        ),
        (simulate.scene(10, 400, track_length=5), {"focal_length": 2000}),
    ],
    ids=[
        "wrong pairs in a line",
        "a repeated facade",
        "forward motion",
        "a plane",
        "a bad guess of the focal length",
    ],
)
def test_hard_scenes_are_as_accurate_as_adjusting_the_truth(truth, options, tmp_path):
    write_database(truth, tmp_path / "scene.db", **options)
    model = reconstruct(tmp_path / "scene.db")
    assert model.left_out == {}
    best = geometry.bundle_adjust(truth, fixed_intrinsics="focal_length" not in options)
    assert relative_error(model, truth) < 3 * relative_error(best, truth)


def test_several_cameras_of_unknown_focal_length(tmp_path):
    base = simulate.scene(12, 400, track_length=6, model="SIMPLE_PINHOLE")
    lenses = [Lens("SIMPLE_PINHOLE", [focal_length, 320, 240]) for focal_length in (450, 800, 1400)]
    truth = replace(base, lenses=lenses, lens_of_view=np.arange(12) % 3)
    truth = replace(
        truth, tracks=replace(base.tracks, xy=base.tracks.xy + truth.residuals() - base.residuals())
    )
    write_database(truth, tmp_path / "scene.db", focal_length=768)
    found = reconstruct(tmp_path / "scene.db").scene
    assert [lens.params[0] for lens in found.lenses] == pytest.approx([450, 800, 1400], rel=0.01)


@pytest.mark.parametrize("model", ["BAL", "OPENCV_FISHEYE"])
def test_a_scene_keeps_its_numbers_and_loses_its_wrong_observations(model):
    truth, random = simulate.scene(10, 300, track_length=6, model=model), np.random.default_rng(0)
    wrong = random.random(len(truth.tracks)) < 0.15
    tracks = replace(
        truth.tracks, xy=truth.tracks.xy + wrong[:, None] * random.uniform(20, 90, (len(wrong), 2))
    )
    given = Scene(np.full((11, 3, 4), np.nan), tracks, lenses=truth.lenses)
    result = reconstruct(given)
    assert result.left_out == {"10": "it matches no other image"}
    assert 0.97 * np.count_nonzero(~wrong) < len(result.scene.tracks) < 1.01 * np.count_nonzero(~wrong)
    assert mean_error(result.scene.points, truth.points) < 0.1
    assert np.array_equal(result.scene.lenses[0].params, truth.lenses[0].params)
    with ThreadPoolExecutor(2) as executor:
        assert np.array_equal(
            reconstruct(given, executor=executor).scene.poses, result.scene.poses, equal_nan=True
        )


def test_a_wrong_lens_is_refined_unless_it_is_held_and_a_missing_one_is_found():
    truth = simulate.scene(6, 150, model="SIMPLE_PINHOLE")
    focal_length, off = (
        truth.lenses[0].params[0],
        replace(truth, lenses=Lens("SIMPLE_PINHOLE", [1000, *truth.lenses[0].params[1:]])),
    )
    assert reconstruct(off).scene.K[0, 0, 0] == pytest.approx(focal_length, rel=0.02)
    assert reconstruct(off, fixed_intrinsics=True).scene.K[0, 0, 0] == 1000
    no_lens = Scene(truth.poses * np.nan, truth.tracks)
    assert reconstruct(no_lens).scene.K[0, 0, 0] == pytest.approx(focal_length, rel=0.05)


def test_each_view_that_is_left_out_has_its_reason():
    truth = simulate.scene(8, 240)
    pixels = truth.tracks.to_dense()
    pixels[:120, 4:] = pixels[120:160, [0, 1, 2, 5, 6, 7]] = pixels[160:, :5] = pixels[200:, 5] = np.nan
    pixels[160:200, 7] = np.nan
    pixels[200:, 7] = np.random.default_rng(0).uniform(0, 480, (40, 2))
    reasons = reconstruct(replace(truth, tracks=pixels)).left_out
    assert sorted(reasons) == ["4", "5", "6", "7"]
    assert "distance is unknown" in reasons["4"]
    assert "smaller group" in reasons["5"]
    assert "one relative pose" in reasons["7"]


def test_a_view_with_no_strong_pair_is_placed_from_the_points():
    truth = simulate.scene(9, 200)
    pixels = truth.tracks.to_dense()
    pixels[24:, 8] = np.nan
    for point in range(24):
        pixels[point, (point + np.arange(5)) % 8] = np.nan
    model = reconstruct(replace(truth, tracks=pixels))
    assert model.left_out == {}
    assert "resection" in [stage.name for stage in model.stages]
    assert relative_error(model, truth) < 0.01


def test_a_panorama_is_refused():
    with pytest.raises(DegenerateError, match="parallax"):
        reconstruct(facing(np.zeros((4, 3)), [-5, -4, 8], [5, 4, 12], 150, wobble=0.1))


def test_no_track_holds_two_keypoints_of_one_view(small):
    found = database.read_database(small)
    strong = [np.array([[0, 60], [1, 61]]), np.array([[60, 120], [61, 121]])]
    tracks, keypoints = join_matches(found, [np.array([[0, 121]]), *strong])
    assert sorted(keypoints[tracks.point == point].tolist() for point in (0, 1)) == [
        [0, 60, 120],
        [1, 61, 121],
    ]


def test_the_command_writes_a_model_that_fits_the_untouched_database(small, run):  # noqa: F811
    edit(small, "UPDATE images SET name = '=1+1 é.jpg' WHERE image_id = 2")
    edit(small, "INSERT INTO images VALUES (9, 'lone' || char(27) || '[2J.jpg', 1)")
    before = contents(small.parent)
    done = run("reconstruct -o model --plot model.png", str(small))
    assert done.status == 0
    assert r"lone\x1b[2J.jpg: it matches no other image" in done.out
    assert run("reconstruct --overwrite -o", str(small), str(small)).status == 2
    assert run("reconstruct --overwrite --format npz -o", str(small), str(small)).status == 2
    assert contents(small.parent) == before
    assert Path("model.png").exists()
    model = pycolmap.Reconstruction("model")
    assert (model.num_reg_images(), model.num_points3D(), model.images[2].name) == (5, 60, "=1+1 é.jpg")
    assert model.compute_mean_reprojection_error() < 0.7
    with pycolmap.Database.open(small) as opened:
        assert np.array_equal([point.xy for point in model.images[3].points2D], opened.read_keypoints(3))


def test_the_command_takes_a_scenes_file_and_prints_json(run):  # noqa: F811
    printed = run("reconstruct scene.bal --json -o again.bal").json
    assert printed["left_out"] == {}
    assert printed["cost"] == pytest.approx(geometry.read_scene("again.bal").cost)
    assert {"name", "seconds", "cost", "certified", "message"} == set(printed["stages"][0])


def test_changes_that_are_still_in_the_log_are_read(small):
    with closing(sqlite3.connect(small)) as writer:
        writer.execute("PRAGMA journal_mode = WAL")
        with writer:
            writer.execute("UPDATE images SET name = 'new.jpg' WHERE image_id = 1")
        copy = Path(shutil.copytree(small.parent, small.parent.with_name("copy")))
    before = contents(copy)
    assert database.read_database(copy / small.name).views.view_names[0] == "new.jpg"
    assert contents(copy) == before


def test_raw_matches_serve_where_none_are_verified_and_rigs_are_not_needed(small):
    moved = "INSERT INTO matches SELECT pair_id, rows, cols, data FROM two_view_geometries"
    edit(small, moved, "DELETE FROM two_view_geometries", "DROP TABLE frames", "DROP TABLE rigs")
    assert reconstruct(small).scene.registered.all()


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda path: path.write_bytes(b""), "is empty"),
        (lambda path: path.write_text("x1,y1\n"), "no SQLite file"),
        (lambda path: path.write_bytes(path.read_bytes()[:9000]), "is damaged"),
        (lambda path: path.unlink(), "cannot read"),
        ("ALTER TABLE two_view_geometries RENAME TO inlier_matches", "older COLMAP"),
        ("DROP TABLE keypoints", "no table keypoints"),
        ("DELETE FROM images", "has no images"),
        ("DELETE FROM cameras", "names camera 1"),
        ("DELETE FROM two_view_geometries", "matches no other image"),
        ("DELETE FROM keypoints WHERE image_id = 2", "keypoints that are not there"),
        ("UPDATE keypoints SET rows = 7", "not 7 rows"),
        ("UPDATE keypoints SET rows = 2000000000", "past the limit"),
        ("UPDATE cameras SET model = 99", "model 99"),
        ("UPDATE cameras SET params = zeroblob(32)", "not positive"),
        ("UPDATE cameras SET params = NULL", "is damaged"),
    ],
)
def test_a_bad_database_names_its_fault(small, damage, cause):
    edit(small, damage) if isinstance(damage, str) else damage(small)
    with pytest.raises(InputError, match=cause):
        reconstruct(small)


def test_a_folder_without_readable_photographs_is_refused(tmp_path):
    with pytest.raises(InputError, match="holds 0 photographs"):
        reconstruct(tmp_path)
    for name in ("a.jpg", "b.png"):
        (tmp_path / name).write_text("text")
    with pytest.raises(InputError, match=r"cannot read a\.jpg, b\.png"):
        reconstruct(tmp_path)
