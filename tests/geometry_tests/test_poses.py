"""`estimate_relative_pose`, `estimate_absolute_pose`, the Sampson F, and what the older estimators own up to."""

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from benchmarks.pose_cases import (
    model_pairs,
    model_views,
    poselib_pose,
    simulated_pair,
    simulated_view,
    turn_between,
    zhang_scene,
)
from benchmarks.view_pairs import sampson_errors
from geometry import (
    DegenerateError,
    InputError,
    Lens,
    estimate_absolute_pose,
    estimate_camera,
    estimate_essential,
    estimate_fundamental,
    estimate_fundamentals,
    estimate_relative_pose,
    read_scene,
    simulate,
)
from tests.geometry_tests.two_view_cases import general_points, planar_points, seen, simulated


def with_outliers(pixels, count):
    random, spoilt = np.random.default_rng(1), pixels.copy()
    spoilt[:count] = random.uniform([0, 0], [1280, 960], (count, 2))
    return spoilt


def test_a_batch_of_sampson_estimates_is_the_single_ones_and_survives_bad_pairs():
    pairs = [simulated(30), simulated(5), simulated(7), seen(planar_points(20)), seen(general_points(20))]
    noisy, short, seven, plane, exact = estimate_fundamentals(pairs, cost="sampson")
    assert np.array_equal(noisy.F, estimate_fundamental(*pairs[0], cost="sampson").F)
    assert noisy.bound <= noisy.cost < noisy.eight_point_cost
    assert noisy.pixel_error == pytest.approx(np.sqrt(np.mean(sampson_errors(noisy.F, *pairs[0]) ** 2)))
    assert (noisy.unique, exact.unique, short.degeneracy) == (True, True, "unusable")
    assert (plane.certified, plane.unique, plane.degeneracy) == (True, False, "planar_or_rotation")
    assert seven.certified
    assert len(seven.solutions) == len(estimate_fundamental(*pairs[2]).solutions)


@pytest.mark.parametrize("options", [{"cost": "pixels"}, {"cost": "sampson", "method": "moments"}])
def test_a_cost_that_cannot_be_had_is_refused(options):
    with pytest.raises(InputError, match="sampson"):
        estimate_fundamental(*simulated(10), **options)


@pytest.mark.parametrize("kind", ["general", "long lens"])
def test_a_relative_pose_is_right_certified_and_alone(kind):
    pair = simulated_pair(kind, 0)
    result = estimate_relative_pose(*pair[:3])
    assert pair.degrees_off(result.R, result.t) < 3
    assert (result.certified, result.unique, result.alternatives, result.message) == (True, True, (), "")
    assert result.cost == pytest.approx((sampson_errors(result.F, pair.x1, pair.x2) ** 2).sum())
    assert result.in_front.all()


def test_the_algebraic_optimum_of_a_long_lens_is_disowned():
    pair = simulated_pair("long lens", 0)
    result = estimate_essential(*pair[:3])
    assert pair.degrees_off(result.R, result.t) > 45
    assert (result.certified, result.unique) == (True, False)
    assert "estimate_relative_pose" in result.message


def test_both_poses_of_zhangs_plane_are_given_and_the_one_in_front_is_first(shared):
    pairs = model_pairs(zhang_scene(shared))
    for pair in pairs:
        result = estimate_relative_pose(*pair[:3])
        first, second = result, result.alternatives[0]
        assert (result.degeneracy, result.unique, first.in_front.all()) == ("planar", False, True)
        errors = [pair.degrees_off(pose.R, pose.t) for pose in (first, second)]
        assert errors[0] < 3 or (second.in_front.all() and errors[1] < 3)
        assert result.certified == (first.cost < second.cost)
    algebraic = estimate_essential(*pairs[0][:3])
    assert not algebraic.unique
    assert "estimate_relative_pose" in algebraic.message


def test_no_more_poses_are_wrong_than_poselibs(shared):
    boxes = model_pairs(read_scene(shared / "data/colmap/boxes_text"))[::3]
    for pairs in (boxes, [simulated_pair("plane", seed, count=60) for seed in range(36, 44)]):
        ours = [estimate_relative_pose(*pair[:3], threshold=2) for pair in pairs]
        wrong = [
            pose for pair, pose in zip(pairs, ours, strict=True) if pair.degrees_off(pose.R, pose.t) > 10
        ]
        assert len(wrong) <= sum(pair.degrees_off(*poselib_pose(pair)) > 10 for pair in pairs)
        assert all(pose.alternatives and not pose.unique for pose in wrong)


@pytest.mark.parametrize(
    ("baseline", "noise", "name"),
    [(0, 0.5, "pure_rotation"), (0, 0, "pure_rotation"), (0.07, 0.5, "short_baseline"), (0.07, 0.005, None)],
)
def test_a_baseline_is_judged_against_the_noise(baseline, noise, name):
    pair = simulated_pair("general", 2, noise=noise, baseline=baseline)
    result = estimate_relative_pose(*pair[:3])
    assert (result.degeneracy, result.unique) == (name, name is None)
    assert turn_between(result.R, pair.R) < 0.5


def test_five_matches_give_every_pose_that_has_them_in_front():
    for seed in range(5):
        pair = simulated_pair("general", seed, count=5, noise=0)
        result = estimate_relative_pose(*pair[:3])
        assert (result.certified, result.degeneracy) == (True, "five_matches")
        assert min(pair.degrees_off(pose.R, pose.t) for pose in (result, *result.alternatives)) < 1e-3


def test_a_wrong_match_behind_the_cameras_does_not_choose_the_pose():
    pair = simulated_pair("general", 0)
    behind = pair.K @ (pair.R @ [0.1, 0.1, -3] + pair.t)
    pair.x1[0], pair.x2[0] = (pair.K @ [0.1, 0.1, -3])[:2] / -3, behind[:2] / behind[2]
    result = estimate_relative_pose(*pair[:3])
    assert pair.degrees_off(result.R, result.t) < 1
    assert np.flatnonzero(~result.in_front).tolist() == [0]


def test_thresholds_leave_the_outliers_out():
    pair, view = simulated_pair("general", 0), simulated_view(0, 100)
    relative = estimate_relative_pose(pair.x1, with_outliers(pair.x2, 50), pair.K, threshold=2)
    absolute = estimate_absolute_pose(view.points, with_outliers(view.pixels, 50), view.K, threshold=3)
    for result in (relative, absolute):
        assert result.certified
        assert result.inliers[50:].all()
        assert result.inliers[:50].sum() <= 1
    assert pair.degrees_off(relative.R, relative.t) < 1
    assert absolute.cost == pytest.approx(
        estimate_absolute_pose(view.points[50:], view.pixels[50:], view.K).cost
    )


def test_cameras_that_look_down_minus_z_give_the_true_poses(shared):
    scene = read_scene(shared / "data/bundler/kermit.out")
    pair, view = max(model_pairs(scene), key=lambda pair: len(pair.x1)), model_views(scene, 40, 1)[0]
    for estimate in (estimate_essential, estimate_relative_pose):
        result = estimate(*pair[:3])
        assert pair.degrees_off(result.R, result.t) < 5
        assert result.in_front.all()
    result = estimate_absolute_pose(*view[:3])
    assert turn_between(result.R, view.R) < 0.5
    assert result.cost == pytest.approx(view.cost(result.R, result.t))


@pytest.mark.parametrize("model", ["FULL_OPENCV", "OPENCV_FISHEYE", "BAL"])
def test_every_pose_estimator_takes_a_lens(model):
    scene = simulate.scene(8, 30, model=model, shared_lens=False, noise=0)
    pixels, (first, second) = scene.tracks.to_dense(), scene.lenses[:2]
    absolute = estimate_absolute_pose(scene.points, pixels[:, 0], first)
    np.testing.assert_allclose(np.column_stack([absolute.R, absolute.t]), scene.poses[0], atol=1e-7)
    for estimate in (estimate_essential, estimate_relative_pose):
        result = estimate(pixels[:, 0], pixels[:, 1], first, second)
        np.testing.assert_allclose(result.R, scene.poses[1, :, :3] @ absolute.R.T, atol=1e-6)
        assert "undistorted pixels" in result.message


def test_a_pixel_beyond_the_lens_is_an_error_or_an_outlier():
    view, lens = simulated_view(0, 20), Lens("SIMPLE_RADIAL", [800, 640, 480, -0.2])
    pixels = lens.project(view.points @ view.R.T + view.t)
    pixels[3] = 5000
    with pytest.raises(InputError, match="row 3 of pixels"):
        estimate_absolute_pose(view.points, pixels, lens)
    assert np.flatnonzero(
        ~estimate_absolute_pose(view.points, pixels, lens, threshold=1).inliers
    ).tolist() == [3]


@pytest.mark.parametrize("name", ["boxes_text", "lund_door_text"])
def test_absolute_poses_are_certified_and_never_costlier_than_opencvs(shared, name):
    scene = read_scene(shared / "data/colmap" / name)
    for count in (4, 5, 10, 30, 100):
        for view in model_views(scene, count, 6):
            result = estimate_absolute_pose(*view[:3])
            assert result.certified
            assert result.bound <= view.cost(result.R, result.t) <= view.opencv_cost() * (1 + 1e-8)


def test_three_points_give_all_the_solutions_that_opencv_finds():
    corners = np.array([[np.cos(turn), np.sin(turn), 0] for turn in np.arange(3) * 2 * np.pi / 3])
    symmetric = simulated_view(0, 3)._replace(points=corners, pixels=800 * corners[:, :2] / 3 + [640, 480])
    assert len(estimate_absolute_pose(*symmetric[:3]).alternatives) == 3
    for seed in range(20):
        view = simulated_view(seed, 3, distance=3, noise=0)
        result = estimate_absolute_pose(*view[:3])
        ours = [result, *result.alternatives]
        turns = cv2.solveP3P(view.points, view.pixels, view.K, None, cv2.SOLVEPNP_P3P)[1]
        assert (result.certified, result.degeneracy, len(ours)) == (True, "three_points", len(turns))
        for turn in turns:
            assert min(turn_between(pose.R, cv2.Rodrigues(turn)[0]) for pose in ours) < 1e-3


@pytest.mark.parametrize("count", [4, 30])
def test_both_poses_of_a_distant_target_are_reported(count):
    view = simulated_view(0, count, thickness=0, distance=60, noise=0.25 if count == 4 else 0.5)
    result = estimate_absolute_pose(*view[:3])
    (rival,) = result.alternatives
    assert (result.certified, result.degeneracy) == (True, "ambiguous")
    assert result.cost < rival.cost == pytest.approx(view.cost(rival.R, rival.t))
    assert (
        min(turn_between(pose.R, view.R) for pose in (result, rival)) < 10 < turn_between(result.R, rival.R)
    )


@pytest.mark.parametrize(("scale", "origin"), [(1e-6, 0), (1e6, 0), (1, 5e6)])
def test_the_worlds_units_and_origin_do_not_matter(scale, origin):
    view = simulated_view(0, 12)
    moved = estimate_absolute_pose(view.points * scale + origin, view.pixels, view.K)
    assert moved.certified
    assert moved.cost == pytest.approx(estimate_absolute_pose(*view[:3]).cost, rel=1e-5)


def test_an_absolute_pose_keeps_its_points_in_front_even_where_a_mirror_image_fits_better():
    view = simulated_view(0, 12)
    result = estimate_absolute_pose(-view.points, view.pixels, view.K)
    assert ((-view.points @ result.R.T + result.t)[:, 2] > 0).all()
    assert np.linalg.det(result.R) == pytest.approx(1)
    assert result.pixel_error > 10


@pytest.mark.parametrize(
    ("change", "error", "cause"),
    [
        (lambda v: (v.points[:2], v.pixels[:2], v.K), DegenerateError, "by 2 points"),
        (lambda v: (v.points[:, :1] * [1, 2, 3], v.pixels, v.K), DegenerateError, "collinear"),
        (lambda v: (v.points, v.pixels * 0, v.K), DegenerateError, "pixels coincide"),
        (lambda v: (v.points, v.pixels[1:], v.K), InputError, "a pixel for each"),
        (lambda v: (v.points, v.pixels, v.K.T), InputError, "transpose"),
        (lambda v: (v.points, v.pixels, Lens()), InputError, "PROJECTIVE"),
    ],
)
def test_what_gives_no_absolute_pose_is_named(change, error, cause):
    with pytest.raises(error, match=cause):
        estimate_absolute_pose(*change(simulated_view(0, 10)))


def test_a_rounded_flat_target_gives_a_pose_but_no_camera(shared):
    scene = zhang_scene(shared)
    points, pixels = (
        Rotation.from_rotvec([0.4, -0.3, 0.2]).apply(scene.points).round(3),
        scene.tracks.to_dense()[:, 0],
    )
    with pytest.raises(DegenerateError, match="planar to within the noise"):
        estimate_camera(points, pixels)
    result = estimate_absolute_pose(points, pixels, scene.lenses[0])
    assert result.certified
    np.testing.assert_allclose(result.t, scene.poses[0, :, 3], atol=0.01)
