import itertools
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields

import numpy as np
import pytest

from geometry import InputError, PointStatus, Tracks, read_scene, simulate, solve_known_rotations, triangulate
from geometry.core.cameras import centres, project, reprojection_errors
from geometry.core.tracks import as_tracks
from tests.geometry_tests.ratio_cases import CHESI, PUBLISHED, STEREO, K, errors, oxford, random_scene

NORMS = ["l2", "linf"]
L2_METHODS = list(
    itertools.product(["gauss_newton", "newton", "levenberg_marquardt"], ["line_search", "trust_region"])
)
L2_TOTALS = {
    "dinosaur": 50973.0136765,
    "corridor": 663.3907772,
    "house": 1110.9571917,
    "library": 84.8604203,
    "merton1": 47.0404387,
}
LINF_REACHED = {"dinosaur": 2399.3239, "corridor": 276.8099, "house": 300.5091, "library": 123.1637}


@pytest.mark.parametrize("name", L2_TOTALS)
@pytest.mark.parametrize(("method", "safeguard"), L2_METHODS)
def test_oxford_l2_totals(shared, name, method, safeguard):
    cameras, tracks = oxford(shared, name)
    found = triangulate(cameras, tracks, method=method, safeguard=safeguard)
    assert found.certified.all()
    assert (found.status == "ok").all()
    assert found.cost.sum() == pytest.approx(L2_TOTALS[name], abs=1e-6)
    assert np.square(reprojection_errors(cameras, found.points, tracks)).sum() == pytest.approx(
        found.cost.sum()
    )
    assert (found.bound <= found.cost).all()


@pytest.mark.parametrize("name", LINF_REACHED)
def test_oxford_linf_totals(shared, name):
    cameras, tracks = oxford(shared, name)
    found = triangulate(cameras, tracks, norm="linf")
    lengths = np.linalg.norm(reprojection_errors(cameras, found.points, tracks), axis=1)
    largest = np.zeros(tracks.n_points)
    np.maximum.at(largest, tracks.point, lengths)
    assert found.certified.all()
    assert (found.status == "ok").all()
    np.testing.assert_allclose(found.cost, largest, atol=1e-9)
    assert found.cost.sum() <= LINF_REACHED[name] + 1e-4
    assert (np.bincount(tracks.point[found.active]) >= 2).all()
    np.testing.assert_allclose(lengths[found.active], found.cost[tracks.point[found.active]], rtol=1e-3)


@pytest.mark.parametrize("method", ["socp", "bisection"])
def test_linf_methods_agree(shared, method):
    cameras, tracks = oxford(shared, "corridor")
    sample = tracks.to_dense()[10::36]
    direct, other = (triangulate(cameras, sample, norm="linf", method=each) for each in ("kkt", method))
    assert other.certified.all()
    np.testing.assert_allclose(other.cost, direct.cost, rtol=1e-6)
    assert (other.bound <= direct.cost).all()
    assert (other.active == direct.active).all()


@pytest.mark.parametrize("case", PUBLISHED)
@pytest.mark.parametrize(("method", "safeguard"), L2_METHODS[::2] + L2_METHODS[1:2])
def test_published_examples(case, method, safeguard):
    pixels, point, cost = PUBLISHED[case]
    found = triangulate(CHESI[: len(pixels)], [pixels], method=method, safeguard=safeguard)
    assert found.certified[0]
    np.testing.assert_allclose(found.points[0], point, atol=1e-6)
    assert found.bound[0] <= cost + 1e-12
    assert found.cost[0] == pytest.approx(cost, abs=1e-11)


def test_a_track_past_the_cap_stays_uncertified():
    pixels, _, cost = PUBLISHED["Con"]
    found = triangulate(CHESI[:3], [pixels], relax_up_to=2)
    assert not found.certified[0]
    assert (found.status[0], found.bound[0], found.cost[0]) == ("ok", 0, pytest.approx(cost))


def among_good_points(track, cameras=STEREO, **options):
    """The result for `track`, having checked that it disturbs no other."""
    random = np.random.default_rng(0)
    good = project(cameras[None], random.uniform([-1, -1, 4], [1, 1, 6], (6, 1, 3)))
    good += random.normal(size=good.shape)
    alone = triangulate(cameras, good, **options)
    found = triangulate(cameras, np.insert(good, 3, track, axis=0), **options)
    assert alone.certified.all()
    assert np.array_equal(np.delete(found.points, 3, axis=0), alone.points)
    return found.status[3], found.certified[3], found.points[3], found.cost[3], found.homogeneous[3]


@pytest.mark.parametrize(("norm", "cost"), [("l2", 2), ("linf", 1)])
@pytest.mark.parametrize("factors", [(1, 1), (-1, 1), (1, -1), (-1, -1), (1e6, 1), (1e-200, -1e200)])
def test_the_scale_and_sign_of_a_camera_do_not_matter(norm, cost, factors):
    cameras, track = STEREO * np.reshape(factors, (2, 1, 1)), [[480, 401], [320, 399]]
    status, certified, point, reached, _ = among_good_points(track, cameras, norm=norm)
    assert (status, certified, reached) == ("ok", True, pytest.approx(cost))
    np.testing.assert_allclose(point, [1, 1, 5], atol=1e-6)
    np.testing.assert_allclose(triangulate(cameras, track, norm=norm).points, [[1, 1, 5]], atol=1e-6)


@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize("turned", [[3], slice(None)])
def test_turned_cameras_in_a_mirrored_world(shared, norm, turned):
    cameras, tracks = oxford(shared, "corridor")
    changed = cameras.copy()
    changed[turned] *= -1
    found = triangulate(changed, tracks, norm=norm)
    assert (found.status == "ok").all()
    np.testing.assert_allclose(found.points, triangulate(cameras, tracks, norm=norm).points)


@pytest.mark.parametrize("norm", NORMS)
def test_a_wrong_pose_is_not_turned_round(norm):
    points = np.random.default_rng(0).uniform([-1, -1, -8], [1, 1, -4], (40, 3))
    pixels = project(STEREO[None], points[:, None])
    found = triangulate(STEREO, pixels, norm=norm)
    assert not (found.status == "ok").any()
    assert found.signs.tolist() == [1, 1]
    # Cameras of another scale may have any sign, and the result says which was taken.
    assert triangulate(3 * STEREO, pixels, norm=norm).signs.tolist() == [-1, -1]


@pytest.mark.parametrize(("norm", "degree"), [("l2", 2), ("linf", 1)])
def test_the_unit_of_the_pixels_does_not_matter(norm, degree):
    cameras, _, pixels = random_scene(3, noise=5)
    unit, limit = 1e-12, 8 if norm == "linf" else None
    plain = triangulate(cameras, pixels, norm=norm, max_error=limit, diagnostics=True)
    small = triangulate(
        cameras * [[unit], [unit], [1]],
        unit * pixels,
        norm=norm,
        max_error=limit and limit * unit,
        diagnostics=True,
    )
    assert np.array_equal(small.certified, plain.certified)
    np.testing.assert_allclose(small.cost / unit**degree, plain.cost, rtol=2e-6)
    np.testing.assert_allclose(small.bound / unit**degree, plain.bound, rtol=1e-5)
    np.testing.assert_allclose(
        small.diagnostics.curvature_radius / unit, plain.diagnostics.curvature_radius, rtol=1e-2
    )


def test_points_without_parallax_turn_no_camera():
    cameras, _, pixels = random_scene(3, views=3, points=200, noise=300, spread=0.1)
    inferred, given = (triangulate(cameras, pixels, norm="linf", signs=signs) for signs in (None, 1))
    assert np.array_equal(inferred.cost, given.cost)


@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize("track", [[[480, 400], [480, 400]], [[480, 401], [480, 399]]])
def test_parallel_rays_meet_at_infinity(norm, track):
    status, certified, point, _, direction = among_good_points(track, norm=norm)
    assert (status, certified) == (PointStatus.AT_INFINITY, False)
    assert np.isnan(point).all()
    np.testing.assert_allclose(direction / direction[2], [0.2, 0.2, 1, 0], atol=1e-6)


def test_diverging_rays():
    track = [[320, 400], [480, 400]]
    status, certified, point, _, _ = among_good_points(track)
    assert (status, certified) == (PointStatus.BEHIND_CAMERA, True)
    np.testing.assert_allclose(point, [0, -1, -5], atol=1e-9)
    assert triangulate(STEREO, track).status[0] is PointStatus.BEHIND_CAMERA
    status, _, _, cost, _ = among_good_points(track, norm="linf")
    assert (status, cost) == (PointStatus.AT_INFINITY, pytest.approx(80))


def test_cameras_with_no_common_front():
    back_to_back = np.array([STEREO[0], K @ np.column_stack([np.diag([-1, 1, -1]), [0, 0, -1]])])
    found = triangulate(back_to_back, [[300, 200], [340, 200]], norm="linf")
    assert (found.status[0], found.certified[0]) == (PointStatus.BEHIND_CAMERA, False)


@pytest.mark.parametrize("norm", NORMS)
def test_undetermined_tracks(norm):
    rotation = np.linalg.qr([[1, 0.1, 0.2], [-0.1, 1, 0], [-0.2, 0, 1]])[0]
    turned = K @ rotation @ np.linalg.solve(K, STEREO[1]) * np.sign(np.linalg.det(rotation))
    ahead = K @ np.column_stack([np.eye(3), [0, 0, -1]])
    cameras, unseen = np.array([*STEREO, turned, ahead]), [np.nan, np.nan]
    one_centre = [unseen, [320, 399], project(turned, np.array([1.0, 1, 5])), unseen]
    on_baseline = [[320, 240], unseen, unseen, [320, 240]]
    for track in (one_centre, on_baseline, [[1, 2], unseen, unseen, unseen], [unseen] * 4):
        assert among_good_points(track, cameras, norm=norm)[:2] == (PointStatus.UNDETERMINED, False)


@pytest.mark.parametrize("norm", NORMS)
def test_the_whole_baseline_and_absurd_pixels_are_undetermined(norm):
    cameras, _, pixels = random_scene(0, views=2, points=3)
    first, second = centres(cameras)
    baseline = first + np.array([[-3], [0.5], [2], [5]]) * (second - first)
    pixels[:, 0] = [[1e20], [1e150], [1e300]]
    found = triangulate(cameras, np.vstack([project(cameras[None], baseline[:, None]), pixels]), norm=norm)
    assert (found.status[:4] == "undetermined").all()
    assert not found.certified.any()


@pytest.mark.parametrize("norm", NORMS)
def test_a_zero_camera_spoils_only_its_tracks(norm):
    cameras, _, pixels = random_scene(0, views=3, points=5)
    cameras[2], pixels[1:, 2] = 0, np.nan
    assert triangulate(cameras, pixels, norm=norm).status.tolist() == ["undetermined"] + ["ok"] * 4


@pytest.mark.parametrize("norm", NORMS)
def test_projective_frames_and_cameras_at_infinity(norm):
    cameras, points, pixels = random_scene(1)
    # The new plane at infinity passes through the first camera's centre, and between the others.
    warp = np.eye(4)
    warp[3, 2] = -1 / centres(cameras)[0, 2]
    found = triangulate(cameras @ np.linalg.inv(warp) * [[[1]], [[-1]], [[1]], [[-3]]], pixels, norm=norm)
    assert found.certified.all()
    assert (found.status == "ok").all()
    np.testing.assert_allclose(found.cost, triangulate(cameras, pixels, norm=norm).cost, rtol=1e-6)

    cameras[:, 2] = [0, 0, 0, 4]
    found = triangulate(cameras, project(cameras[None], points[:, None]), norm=norm)
    assert found.certified.all()
    np.testing.assert_allclose(found.points, points, atol=1e-9)


@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize("noise", [0, 1e-5, 0.5])
def test_map_coordinates(norm, noise):
    cameras, _, pixels = random_scene(2, noise=noise)
    shift = np.eye(4)
    shift[:3, 3] = [5e5, 4e6, 100]
    near, far = (triangulate(each, pixels, norm=norm) for each in (cameras, cameras @ np.linalg.inv(shift)))
    assert near.certified.all()
    assert far.certified.all()
    np.testing.assert_allclose(far.points - shift[:3, 3], near.points, atol=1e-5)


@pytest.mark.parametrize("norm", NORMS)
def test_covariances_are_a_change_of_pixels(norm):
    cameras, _, pixels = random_scene(4)
    roots = np.eye(2) + 0.4 * np.random.default_rng(0).normal(size=(4, 2, 2))
    covariances = np.broadcast_to(np.linalg.inv(roots.swapaxes(1, 2) @ roots), (20, 4, 2, 2))
    found = triangulate(cameras, pixels, norm=norm, covariances=covariances)
    cameras[:, :2] = roots @ cameras[:, :2]
    expected = triangulate(cameras, np.einsum("vij,nvj->nvi", roots, pixels), norm=norm)
    assert found.certified.all()
    np.testing.assert_allclose(found.cost, expected.cost, rtol=1e-6)


def test_dropping_support_sets_removes_outliers():
    cameras, points, pixels = random_scene(5, views=12, noise=0.3)
    pixels[::2, 7] += 40
    found = triangulate(cameras, pixels, norm="linf", max_error=2)
    kept = found.inliers.reshape(20, 12)
    assert not kept[::2, 7].any()
    assert kept[1::2].all()
    assert found.certified.all()
    assert errors(cameras, found.points, pixels)[kept].max() <= 2
    np.testing.assert_allclose(found.points, points, atol=0.05)


@pytest.mark.parametrize("norm", NORMS)
def test_an_executor_changes_no_bit(norm):
    cameras, _, pixels = random_scene(6, views=3, points=7000)
    with ThreadPoolExecutor(2) as executor:
        parallel = triangulate(cameras, pixels, norm=norm, executor=executor)
    serial = triangulate(cameras, pixels, norm=norm)
    assert all(np.array_equal(getattr(parallel, f.name), getattr(serial, f.name)) for f in fields(serial))


def test_observations_come_in_any_order():
    cameras, _, pixels = random_scene(7, views=6)
    ordered = as_tracks(pixels)
    order = np.random.default_rng(0).permutation(len(ordered))
    expected, found = (triangulate(cameras, t, norm="linf") for t in (ordered, ordered.select(order)))
    np.testing.assert_allclose(found.cost, expected.cost, rtol=1e-6)
    assert np.array_equal(found.active, expected.active[order])
    assert np.array_equal(ordered.select(order).to_dense(), pixels)


@pytest.mark.parametrize("norm", NORMS)
def test_no_tracks(norm):
    assert triangulate(STEREO, np.zeros((0, 2, 2)), norm=norm, diagnostics=True).points.shape == (0, 3)
    assert "2 undetermined" in repr(triangulate(STEREO, Tracks([], [], [], n_points=2), norm=norm))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cameras": STEREO[0]}, r"cameras must have shape \(views, 3, 4\)"),
        ({"cameras": STEREO * np.nan}, "cameras holds nan"),
        ({"tracks": np.zeros((4, 3, 2))}, r"\(points, 2, 2\).*\(4, 3, 2\)"),
        ({"tracks": [[[1, np.nan], [1, 2]]]}, "point 0 in view 0"),
        ({"tracks": Tracks([0], [2], [[1, 2]])}, "view 2, but there are 2 cameras"),
        ({"norm": "l1"}, "norm must be one of l2, linf"),
        ({"method": "kkt"}, 'norm="l2", must be one of'),
        ({"safeguard": None}, "safeguard must be"),
        ({"max_error": 2}, 'pass norm="linf"'),
        ({"max_error": -1, "norm": "linf"}, "positive"),
        ({"covariances": [[1, 2], [2, 1]]}, "positive definite"),
        ({"covariances": np.ones(3)}, "covariances must have shape"),
        ({"signs": [1, 0]}, "signs must be"),
        ({"relax_up_to": -1}, "relax_up_to"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(InputError, match=message):
        triangulate(**{"cameras": STEREO, "tracks": [[[480, 401], [320, 399]]]} | change)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([-1], [0], [[1, 2]]), "point holds -1"),
        (([0], [0.5], [[1, 2]]), "view holds 0.5"),
        (([10**12], [0], [[1, 2]]), "past the limit"),
        (([0, 1], [0], [[1, 2]]), "2, 1 and 1"),
        (([0], [0], [1, 2]), "xy must have shape"),
        (([3], [0], [[1, 2]], 2), "n_points"),
    ],
)
def test_bad_tracks(arguments, message):
    with pytest.raises(InputError, match=message):
        Tracks(*arguments)


def test_an_unregistered_camera_is_passed_over_unless_a_track_uses_it(shared):
    scene = read_scene(shared / "data" / "bundler" / "kermit.out")
    assert triangulate(scene.cameras, scene.undistorted_tracks()).certified.all()
    assert solve_known_rotations(scene.cameras[:, :, :3], scene.undistorted_tracks()).certified
    with pytest.raises(InputError, match="row 4, a view that the tracks use"):
        triangulate(scene.cameras, Tracks([0, 0], [0, 4], [[1, 2], [3, 4]]))


@pytest.mark.parametrize("norm", ["l2", "linf"])
@pytest.mark.parametrize("views", [5, 30])
def test_a_threshold_drops_the_wrong_observations_and_certifies_the_rest(norm, views):
    scene, random = simulate.scene(views, 60, model="PINHOLE"), np.random.default_rng(0)
    pixels, wrong = scene.tracks.to_dense(), random.random((60, views)).argsort(axis=1) < views // 3
    turns = random.uniform(0, 2 * np.pi, wrong.sum())
    pixels[wrong] += random.uniform(20, 300, (len(turns), 1)) * np.column_stack(
        [np.cos(turns), np.sin(turns)]
    )
    found = triangulate(scene.cameras, pixels, norm=norm, threshold=3)
    clean = triangulate(scene.cameras, np.where(wrong[..., None], np.nan, pixels), norm=norm)
    assert found.certified.all()
    np.testing.assert_array_equal(found.inliers, ~wrong.ravel())
    np.testing.assert_allclose(found.cost, clean.cost, rtol=1e-5)
    np.testing.assert_allclose(found.angle, clean.angle, rtol=1e-4)


def test_the_angle_between_rays_shows_a_point_whose_depth_is_noise():
    K = np.diag([1000.0, 1000, 1])
    cameras = K @ np.array([np.column_stack([np.eye(3), [-x, 0, 0]]) for x in (0, 0.01, 10)])
    unseen = [np.nan] * 2
    tracks = [[[0, 0], [-3, 0], unseen], [[0, 0], [-1, 0], [-1000, 0]], [[0, 0], [-1, 50], unseen]]
    found = triangulate(cameras, tracks, threshold=4)
    np.testing.assert_allclose(found.angle, [np.degrees(np.arctan(0.003)), 45, np.nan])
    assert found.status.tolist() == ["ok", "ok", "undetermined"]
    assert found.inliers.tolist() == [True] * 5 + [False] * 2
