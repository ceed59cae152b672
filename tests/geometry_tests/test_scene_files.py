"""Scenes survive their formats, and other programs read what we write."""

import bz2
import gzip
import pickle
from dataclasses import replace

import numpy as np
import pycolmap
import pytest
import scipy.io

import geometry
from geometry import InputError, read_scene, simulate, write_scene
from geometry.core.rotations import compose, pose_from, rotation_from_vector
from geometry.io.arrays import read_arrays
from geometry.io.pairs import view_pairs

SMALL_COLMAP = {
    "cameras.txt": "5 PINHOLE 640 480 800 800 320 240\n",
    "images.txt": (
        "7 1 0 0 0 0 0 0 5 my  photo é.jpg\n3 4 -1 480 401 9\n"
        "3 1 0 0 0 -1 0 0 5 b.jpg\n320 399 9\n"
        "42 1 0 0 0 -2 0 0 5 c.jpg\n\n"
    ),
    "points3D.txt": "9 1 1 5 10 20 30 0.5 7 1 3 0\n",
}


def folder_of(files, folder, encoding="utf-8"):
    folder.mkdir(exist_ok=True)
    for name, text in files.items():
        (folder / name).write_text(text, encoding=encoding)
    return folder


def colmap_cost(folder):
    model = pycolmap.Reconstruction(folder)
    cost = 0.0
    for image in model.images.values():
        for seen in image.get_observation_points2D():
            cost += np.square(image.project_point(model.points3D[seen.point3D_id].xyz) - seen.xy).sum()
    return cost


def rigged_model(folder):
    pycolmap.set_random_seed(0)
    sizes = {"num_rigs": 2, "num_cameras_per_rig": 2, "num_frames_per_rig": 2, "num_points3D": 20}
    folder.mkdir()
    pycolmap.synthesize_dataset(pycolmap.SyntheticDatasetOptions(**sizes)).write_binary(folder)
    return folder


@pytest.mark.parametrize(
    ("name", "views", "points", "cost"),
    [
        ("vgg/dinosaur", 36, 4983, None),
        ("vgg/corridor", 11, 737, None),
        ("vgg/library", 3, 667, 84.8604),
        ("olsson/water_tower.npz", 172, 14828, None),
        ("bal/problem-49-7776-pre.txt", 49, 7776, 1701825),
        ("bundler/kermit.out", 11, 634, None),
        ("colmap/boxes_bin", 10, 2167, 17184.16),
        ("colmap/boxes_text", 10, 2167, 17184.01),
    ],
)
def test_real_scenes_are_read_and_written_back(name, views, points, cost, shared, tmp_path):
    scene = read_scene(shared / "data" / name)
    assert (len(scene.poses), len(scene.points)) == (views, points)
    assert cost is None or scene.cost == pytest.approx(cost, rel=1e-6)
    write_scene(pickle.loads(pickle.dumps(scene)), tmp_path / "copy")
    copy = read_scene(tmp_path / "copy")
    assert copy.source.format == scene.source.format
    np.testing.assert_allclose(copy.poses, scene.poses, rtol=0, atol=1e-14)
    for field in ("points", "colours", "view_ids", "point_ids", "lens_coefficients"):
        np.testing.assert_array_equal(getattr(copy, field), getattr(scene, field))
    for field in ("point", "view", "xy"):
        np.testing.assert_array_equal(getattr(copy.tracks, field), getattr(scene.tracks, field))
    if keypoints := scene.source.details.get("keypoints"):
        np.testing.assert_equal(vars(copy.source.details["keypoints"]), vars(keypoints))


def test_the_oxford_scenes_have_their_known_numbers_of_pairs(shared):
    for name, count in {"dinosaur": 231, "corridor": 55, "house": 43}.items():
        tracks = read_scene(shared / "data/vgg" / name).tracks
        pairs, dense = dict(view_pairs(tracks, 8)), tracks.to_dense()
        assert len(pairs) == count
        for views, matches in pairs.items():
            both = dense[:, views]
            assert np.array_equal(np.stack(matches, axis=1), both[~np.isnan(both).any(axis=(1, 2))])


def test_matlab_cells_equal_scipys_reading(shared):
    path = shared / "data/vgg/dinosaur/dino_Ps.mat"
    assert np.array_equal(read_arrays(path)["P"], np.stack(scipy.io.loadmat(path)["P"].ravel()))


def test_unregistered_bundler_cameras_stay_so(shared, tmp_path):
    scene = read_scene(shared / "data/bundler/kermit.out")
    assert np.flatnonzero(~scene.registered).tolist() == [4, 6]
    write_scene(scene, tmp_path / "model", "colmap")
    assert colmap_cost(tmp_path / "model") == pytest.approx(scene.cost, rel=1e-6)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("format", [None, "colmap_binary"])
def test_ids_names_colours_and_unmatched_keypoints_survive(format, encoding, tmp_path):
    scene = read_scene(folder_of(SMALL_COLMAP, tmp_path / "in", encoding))
    write_scene(scene, tmp_path / "out", format)
    copy, model = read_scene(tmp_path / "out"), pycolmap.Reconstruction(tmp_path / "out")
    assert dict(zip(copy.view_ids, copy.view_names, strict=True)) == {
        7: "my  photo é.jpg",
        3: "b.jpg",
        42: "c.jpg",
    }
    assert [point.xy.tolist() for point in model.images[7].points2D] == [[3, 4], [480, 401]]
    assert model.images[42].num_points2D() == 0
    assert (list(model.cameras), model.points3D[9].color.tolist()) == ([5], [10, 20, 30])
    assert colmap_cost(tmp_path / "out") == copy.cost == 2


def test_filtered_observations_keep_their_keypoints(tmp_path):
    scene = read_scene(rigged_model(tmp_path / "in"))
    kept = np.arange(len(scene.tracks)) % 3 > 0
    write_scene(replace(scene, tracks=scene.tracks.select(kept)), tmp_path / "out")
    before, after = (
        scene.source.details["keypoints"],
        read_scene(tmp_path / "out").source.details["keypoints"],
    )
    np.testing.assert_equal((after.index, after.xy), (before.index[kept], before.xy))


@pytest.mark.parametrize("keeps_source", [True, False])
def test_rigs_survive_with_their_new_poses(keeps_source, tmp_path):
    scene = read_scene(rigged_model(tmp_path / "in"))
    nudges = pose_from(rotation_from_vector(0.01 * np.ones((4, 3))), np.full((4, 3), 0.02))
    nudges[scene.rigs.is_reference] = np.eye(3, 4)
    rigs = replace(scene.rigs, sensor_from_rig=compose(nudges, scene.rigs.sensor_from_rig))
    poses = compose(nudges[rigs.sensor_of_view], scene.poses)
    moved = replace(scene, poses=poses, rigs=rigs, source=scene.source if keeps_source else None)
    write_scene(moved, tmp_path / "out")
    model = pycolmap.Reconstruction(tmp_path / "out")
    assert ([rig.num_sensors() for rig in model.rigs.values()], model.num_frames()) == ([2, 2], 4)
    assert colmap_cost(tmp_path / "out") == pytest.approx(moved.cost, rel=1e-9)
    with pytest.raises(InputError, match="do not agree with their rig"):
        write_scene(replace(moved, poses=scene.poses), tmp_path / "torn")


def test_a_lens_that_we_cannot_project_through_is_carried_and_named(tmp_path):
    files = SMALL_COLMAP | {"cameras.txt": "5 EQUIRECTANGULAR 640 480 640 480\n"}
    write_scene(read_scene(folder_of(files, tmp_path / "in")), tmp_path / "out")
    with pytest.raises(InputError, match="EQUIRECTANGULAR"):
        geometry.bundle_adjust(read_scene(tmp_path / "out"))


@pytest.mark.parametrize("model", ["BAL", "SIMPLE_PINHOLE", "SIMPLE_RADIAL", "RADIAL"])
@pytest.mark.parametrize("format", ["bal", "bundler", "colmap_text", "colmap_binary"])
def test_conversion_keeps_the_cost(model, format, tmp_path):
    scene = simulate.scene(4, 12, model=model)
    write_scene(scene, tmp_path / "out", format)
    assert read_scene(tmp_path / "out").cost == pytest.approx(scene.cost, rel=1e-9)
    assert not format.startswith("colmap") or colmap_cost(tmp_path / "out") == pytest.approx(
        scene.cost, rel=1e-9
    )


@pytest.mark.parametrize(
    ("name", "format"), [("a.npz", None), ("a.csv", None), ("a", "csv"), ("a", "oxford")]
)
def test_plain_formats_keep_everything_that_they_have_room_for(name, format, tmp_path):
    names, colours = ("a.1", "b-2", "c"), np.arange(18).reshape(6, 3)
    scene = replace(simulate.scene(3, 6, model="PROJECTIVE"), view_names=names, colours=colours)
    write_scene(scene, tmp_path / name, format)
    copy = read_scene(tmp_path / name)
    assert (copy.cost, copy.view_names) == (scene.cost, names)
    assert format == "oxford" or np.array_equal(copy.colours, colours)


def test_what_a_format_cannot_hold_is_named(tmp_path):
    with pytest.raises(InputError, match="OPENCV lens of view 0"):
        write_scene(simulate.scene(3, 6, model="OPENCV"), tmp_path / "a", "bal")
    with pytest.raises(InputError, match="projective"):
        write_scene(simulate.scene(3, 6, model="PROJECTIVE"), tmp_path / "a", "colmap")
    assert not list(tmp_path.iterdir())
    scene = simulate.scene(3, 6)
    with pytest.warns(UserWarning, match="undistorted"):
        write_scene(scene, tmp_path / "a.npz")
    scene.points[2] = np.nan
    with pytest.warns(UserWarning, match="1 unknown points and 3 observations"):
        write_scene(scene, tmp_path / "a.bal")
    assert read_scene(tmp_path / "a.bal").cost == pytest.approx(scene.cost)


def test_a_newer_npz_is_refused(tmp_path):
    np.savez(tmp_path / "a.npz", version=2, P=np.ones((2, 3, 4)))
    with pytest.raises(InputError, match="version 2"):
        read_scene(tmp_path / "a.npz")


@pytest.mark.parametrize(("suffix", "module"), [(".bz2", bz2), (".gz", gzip)])
def test_compressed_bal(suffix, module, tmp_path):
    scene, path = simulate.scene(3, 6, model="BAL"), tmp_path / f"problem.txt{suffix}"
    write_scene(scene, path)
    assert module.decompress(path.read_bytes()).startswith(b"3 6 18\n")
    assert read_scene(path).cost == pytest.approx(scene.cost)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda lines: lines[:12], "line 12: the file ends in the observations"),
        (lambda lines: lines[:-1], "line 63: the file ends in the points"),
        (lambda lines: [*lines, "1"], "line 65: more numbers follow"),
        (lambda lines: [*lines[:4], "3 0 1 1", *lines[5:]], "line 5: the camera is 3"),
        (lambda lines: [*lines[:30], "nan", *lines[31:]], "line 31: 'nan'"),
    ],
)
def test_a_damaged_bal_file_is_refused_with_its_line(change, cause, tmp_path):
    path = tmp_path / "problem.txt"
    write_scene(simulate.scene(3, 6, model="BAL"), path)
    path.write_text("\n".join(change(path.read_text().splitlines())))
    with pytest.raises(InputError, match=f"problem.txt, {cause}"):
        read_scene(path)


@pytest.mark.parametrize("format", ["bal", "colmap_text", "csv", "oxford"])
def test_inputs_are_overwritten_only_when_asked(format, tmp_path):
    write_scene(simulate.scene(3, 6, model="SIMPLE_PINHOLE"), tmp_path / "in", format)
    scene = read_scene(tmp_path / "in")
    moved = replace(scene, points=scene.points + 1)
    (tmp_path / "link").symlink_to(tmp_path / "in")
    for name in ("in", "link"):
        with pytest.raises(InputError, match="is an input"):
            write_scene(moved, tmp_path / name)
    assert read_scene(tmp_path / "in").cost == scene.cost
    write_scene(moved, tmp_path / "in", overwrite=True)
    assert read_scene(tmp_path / "in").cost == pytest.approx(moved.cost)


def test_an_old_binary_model_cannot_hide_a_new_text_one(tmp_path):
    write_scene(simulate.scene(3, 6), tmp_path / "model", "colmap_binary")
    with pytest.raises(InputError, match="holds another scene"):
        write_scene(simulate.scene(3, 7), tmp_path / "model", "colmap_text")
    write_scene(simulate.scene(3, 7), tmp_path / "model", "colmap_text", overwrite=True)
    assert len(read_scene(tmp_path / "model").points) == 7


CAMERAS = np.arange(36.0).reshape(3, 3, 4) ** 1.5 + 1
STACKED = "\n\n".join("\n".join(" ".join(map(str, row)) for row in camera) for camera in CAMERAS)
FLAT = [",".join(map(str, camera.ravel())) for camera in CAMERAS]
DENSE = np.array([[[1.5, 2], [3, 4], [np.nan] * 2], [[np.nan] * 2, [5, 6], [7, 8]]])


@pytest.mark.parametrize(
    ("observations", "cameras"),
    [
        ("point,view,x,y\n0,0,1.5,2\n0,1,3,4\n1,1,5,6\n1,2,7,8", STACKED),
        ("10 1 1.5 2\n10 2 3 4\n99 2 5 6\n99 3 7 8", "\n".join(FLAT)),
        ("v;u;Camera ID;track_id\n8;7;5;b\n2;1,5;9;a\n4;3;2;a\n6;5;2;b", "9,{}\n2,{}\n5,{}".format(*FLAT)),
        ("image,point,x,y\nl.png,0,1.5,2\nm.png,0,3,4\nm.png,1,5,6\nr.png,1,7,8",
         "l.png,{}\nm.png,{}\nr.png,{}".format(*FLAT)),
        ("1.5,2,3,4,,\n,,5,6,7,8", STACKED),
        ("1.5 2 3 4 -1 -1\nnan nan 5 6 7 8", "P0: {}\nP1: {}\nP2: {}".format(*FLAT).replace(",", " ")),
    ],
)  # fmt: skip
def test_every_layout_of_observations_and_cameras(observations, cameras, tmp_path):
    folder_of({"seen.csv": observations, "P.txt": cameras}, tmp_path)
    scene = read_scene(tmp_path / "seen.csv", tmp_path / "P.txt")
    np.testing.assert_equal((scene.cameras, scene.tracks.to_dense()), (CAMERAS, DENSE))


def test_an_observation_by_a_missing_camera_names_its_line(tmp_path):
    folder_of({"observations.csv": "point,view,x,y\n0,0,1,2\n0,3,3,4", "cameras.txt": STACKED}, tmp_path)
    with pytest.raises(InputError, match="line 3: there is no camera 3"):
        read_scene(tmp_path)


def test_cameras_that_lost_a_column_are_refused(tmp_path):
    write_scene(simulate.scene(3, 6, model="PROJECTIVE"), tmp_path, "csv")
    lines = (tmp_path / "cameras.csv").read_text().splitlines()
    (tmp_path / "cameras.csv").write_text("\n".join(line.rpartition(",")[0] for line in lines))
    with pytest.raises(InputError, match=r"cameras\.csv, line 1"):
        read_scene(tmp_path)


def test_pycolmap_reads_our_ply(tmp_path):
    points, colours = np.array([[1.5, 2, 3], [np.nan] * 3, [4, 5, 6]]), np.arange(9).reshape(3, 3)
    geometry.write_points(points, tmp_path / "a.ply", colours=colours)
    model = pycolmap.Reconstruction()
    model.import_PLY(tmp_path / "a.ply")
    found = sorted([*point.xyz, *point.color] for point in model.points3D.values())
    assert found == [[1.5, 2, 3, 0, 1, 2], [4, 5, 6, 6, 7, 8]]


def test_unregistered_views_survive_the_oxford_format(tmp_path):
    scene = geometry.simulate.scene(3, 20, model="PINHOLE")
    scene.poses[1] = np.nan
    geometry.write_scene(scene, tmp_path / "scene", "oxford")
    back = geometry.read_scene(tmp_path / "scene")
    assert back.registered.tolist() == [True, False, True]
    assert back.cost == pytest.approx(scene.cost)
