import zlib  # noqa: F401  (pycolmap's wheel breaks zlib unless it is loaded first)
from dataclasses import replace

import cv2
import numpy as np
import pycolmap
import pytest

import geometry
from geometry import InputError, Lens, bundle_adjust, simulate
from geometry.core.lenses import MODELS

K = np.array([[800.0, 0, 320], [0, 790, 240], [0, 0, 1]])
COLMAP_MODELS = [model for model in MODELS if model not in ("PROJECTIVE", "BAL")]
POINTS = np.vstack([[0, 0, 2], np.random.default_rng(0).uniform([-1, -1, 1.5], [1, 1, 4], (200, 3))])


def pinhole(lens, points):
    image = points @ lens.K.T
    return image[:, :2] / image[:, 2:]


@pytest.mark.parametrize("model", COLMAP_MODELS)
def test_projections_agree_with_pycolmap_and_undistortion_inverts_them(model):
    lens = simulate.scene(2, 1, model=model).lenses[0]
    lens = replace(lens, params=lens.params * np.linspace(0.8, 1.6, len(lens.params)))
    camera = pycolmap.Camera(model=model, width=640, height=480, params=lens.params)
    pixels = lens.project(POINTS)
    np.testing.assert_allclose(pixels, camera.img_from_cam(POINTS), atol=1e-6)
    np.testing.assert_allclose(lens.undistort(pixels), pinhole(lens, POINTS), atol=1e-7)


@pytest.mark.parametrize("count", [0, 4, 5, 8, 14])
def test_projections_agree_with_opencv(count):
    distortion = np.array([-0.2, 0.05, 0.002, -0.003, 0.01, 0.04, -0.02, 0.005, *[0] * 6])[None, :count]
    lens = Lens.from_opencv(K, distortion if count else None)
    pixels = cv2.projectPoints(POINTS, np.zeros(3), np.zeros(3), K, distortion if count else None)[0]
    np.testing.assert_allclose(lens.project(POINTS), pixels[:, 0], atol=1e-9)
    np.testing.assert_allclose(lens.undistort(pixels), pinhole(lens, POINTS), atol=1e-7)


def test_a_fisheye_agrees_with_opencv_up_to_its_rim():
    distortion, points = np.array([-0.03, 0.01, -0.004, 0.0005]), POINTS * [20, 20, 1]
    lens = Lens.from_opencv(K, distortion, fisheye=True)
    pixels = cv2.fisheye.projectPoints(points[:, None], np.zeros(3), np.zeros(3), K, distortion)[0]
    np.testing.assert_allclose(lens.project(points), pixels[:, 0], atol=1e-9)
    np.testing.assert_allclose(lens.undistort(pixels), pinhole(lens, points), rtol=1e-8, atol=1e-7)
    assert np.isnan(lens.undistort([[320 + 800 * 1.6, 240]])).all()


@pytest.mark.parametrize(
    ("matrix", "distortion", "fisheye", "cause"),
    [
        (K.T, None, False, "K must be"),
        (K + np.eye(3, k=1) * [0, 1, 0], None, False, "skew"),
        (K, [0.1] * 3, False, "4, 5 or 8"),
        (K, [0.1] * 12, False, "thin prisms"),
        (K, [0.1] * 5, True, "for a fisheye"),
    ],
)
def test_what_no_lens_holds_is_refused(matrix, distortion, fisheye, cause):
    with pytest.raises(InputError, match=cause):
        Lens.from_opencv(matrix, distortion, fisheye=fisheye)


@pytest.mark.parametrize("format", ["colmap_binary", "colmap_text"])
def test_a_scene_of_mixed_lenses_survives_its_files(format, tmp_path):
    lenses = [simulate.scene(2, 1, model=model).lenses[0] for model in COLMAP_MODELS]
    scene = replace(simulate.scene(len(lenses), 5), lenses=lenses, lens_of_view=None)
    path = tmp_path / "model"
    geometry.write_scene(scene, path, format=format)
    np.testing.assert_allclose(geometry.read_scene(path).residuals(), scene.residuals(), atol=1e-6)


def test_bal_refuses_a_fisheye(tmp_path):
    with pytest.raises(InputError, match="fisheye"):
        geometry.write_scene(simulate.scene(model="RADIAL_FISHEYE"), tmp_path / "scene.bal")


def test_undistortion_needs_no_poses():
    scene = simulate.scene(model="OPENCV_FISHEYE")
    unposed = replace(scene, poses=np.full_like(scene.poses, np.nan))
    np.testing.assert_array_equal(unposed.undistorted_tracks().xy, scene.undistorted_tracks().xy)
    assert unposed.distorts


@pytest.mark.parametrize(
    ("fixed", "moved"),
    [
        ("focal", ["k1 k2 p1 p2"] * 2),
        (["distortion", "fy"], ["fx"] * 2),
        ({1: ["fx", "k2"]}, ["fx fy k1 k2 p1 p2", "fy k1 p1 p2"]),
    ],
)
def test_each_intrinsic_can_be_held(fixed, moved):
    scene = simulate.scene(6, 60, model="OPENCV")
    scene = replace(scene, lenses=scene.lenses * 2, lens_of_view=np.arange(6) % 2)
    adjusted = bundle_adjust(scene, fixed_intrinsics=fixed).scene
    for before, after, names in zip(scene.lenses, adjusted.lenses, moved, strict=True):
        assert np.array(MODELS["OPENCV"])[before.params != after.params].tolist() == names.split()


def test_a_misspelt_intrinsic_is_refused():
    with pytest.raises(InputError, match="'k2', which is none of focal"):
        bundle_adjust(simulate.scene(), fixed_intrinsics=["k2"])
