import cv2
import numpy as np
import pytest

from geometry import DegenerateError, InputError, estimate_camera, estimate_homography, triangulate
from geometry.core.cameras import homogeneous, project
from geometry.estimators.projective_map import _largest_error
from geometry.ratios import linf
from tests.geometry_tests.ratio_cases import K, oxford, random_scene

NORMS = ["l2", "linf"]
TRUE_H = np.array([[1.1, 0.1, 20], [-0.05, 0.9, 10], [2e-4, -1e-4, 1]])


def cost_of(matrix, points, pixels, norm):
    lengths = np.linalg.norm(project(matrix, points) - pixels, axis=1)
    return np.square(lengths).sum() if norm == "l2" else lengths.max()


def plane(count, noise=1.0, seed=0):
    random = np.random.default_rng(seed)
    x1 = random.uniform(0, 640, (count, 2))
    return x1, project(TRUE_H, x1) + noise * random.normal(size=(count, 2))


def labelled(shared, name):
    table = np.genfromtxt(shared / "data" / "adelaidermf" / f"{name}.csv", delimiter=",", names=True)
    return np.c_[table["x1"], table["y1"]], np.c_[table["x2"], table["y2"]], table["label"] > 0


def real_planes(shared):
    for name in ("bonython", "physics", "unionhouse"):
        x1, x2, inliers = labelled(shared, name)
        yield x1[inliers], x2[inliers]
    folder = shared / "data" / "zhang"
    for view in range(1, 6):
        yield tuple(np.loadtxt(folder / name).reshape(-1, 2) for name in ("Model.txt", f"data{view}.txt"))


@pytest.mark.parametrize("norm", NORMS)
def test_real_homographies_are_certified_and_no_worse_than_opencv(shared, norm):
    for x1, x2 in real_planes(shared):
        found = estimate_homography(x1, x2, norm=norm)
        assert found.certified
        assert found.cost == pytest.approx(cost_of(found.H, x1, x2, norm))
        assert found.bound <= found.cost <= cost_of(cv2.findHomography(x1, x2)[0], x1, x2, norm) * (1 + 1e-12)


@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize("name", ["dinosaur", "corridor", "house", "library", "merton1"])
def test_oxford_resections_are_certified_and_no_worse_than_the_supplied_cameras(shared, name, norm):
    cameras, tracks = oxford(shared, name)
    points = triangulate(cameras, tracks).points
    for view, camera in enumerate(cameras):
        X, pixels = points[tracks.point[tracks.view == view]], tracks.xy[tracks.view == view]
        found = estimate_camera(X, pixels, norm=norm)
        assert found.certified
        assert found.cost == pytest.approx(cost_of(found.P, X, pixels, norm))
        assert found.bound <= found.cost <= cost_of(camera, X, pixels, norm)
        assert (homogeneous(X) @ found.P[2] > 0).all()
        hand = np.sign(np.linalg.det(found.P[:, :3]))
        np.testing.assert_allclose(hand * found.K @ np.c_[found.R, found.t], found.P, atol=1e-7)


@pytest.mark.parametrize("method", ["socp", "bisection"])
def test_linf_methods_agree(method):
    _, X, pixels = random_scene(0)
    for estimate, data in ((estimate_homography, plane(20)), (estimate_camera, (X, pixels[:, 0]))):
        direct, other = (estimate(*data, norm="linf", method=each) for each in ("kkt", method))
        assert (other.certified, other.proof) == (True, "dual_vector")
        assert other.cost == pytest.approx(direct.cost, rel=1e-6)
        support = [each[direct.active] for each in data]
        assert estimate(*support, norm="linf").cost == pytest.approx(direct.cost, rel=1e-6)


def test_a_working_set_reaches_the_optimum_of_the_whole(monkeypatch):
    x1, x2 = plane(3000)
    found = estimate_homography(x1, x2, norm="linf")
    monkeypatch.setattr(linf, "WORKING_SET", 3000)
    assert found.certified
    assert found.cost == pytest.approx(cost_of(found.H, x1, x2, "linf"))
    assert found.cost == pytest.approx(estimate_homography(x1, x2, norm="linf").cost, rel=1e-6)


def test_a_point_matched_twice_is_a_support_set_of_two():
    x1, x2 = plane(30)
    x1[1], x2[1] = x1[0], x2[0] + [60, 80]
    found = estimate_homography(x1, x2, norm="linf")
    assert (found.certified, found.cost) == (True, pytest.approx(50))
    assert np.flatnonzero(found.active).tolist() == [0, 1]


def test_few_noisy_matches_are_relaxed_and_many_stay_open():
    few, many = estimate_homography(*plane(5, noise=100, seed=2)), estimate_homography(*plane(40, noise=200))
    assert (few.certified, few.proof) == (True, "relaxation")
    assert (many.certified, many.proof, many.bound) == (False, "none", 0)


@pytest.mark.parametrize("norm", NORMS)
def test_a_homography_whose_last_entry_is_zero(norm):
    x1, x2 = [(1, 1), (2, 2), (-1, 1), (-2, 2), (0, 1)], [(1, 0), (1, 1), (0, 0), (0, 1), (0.5, 0)]
    found = estimate_homography(x1, x2, norm=norm)
    assert found.certified
    np.testing.assert_allclose(found.H / found.H[0, 0], [[1, 1, 0], [0, 4, -4], [0, 2, 0]], atol=1e-9)


@pytest.mark.parametrize("norm", NORMS)
def test_the_form_and_origin_of_the_pixels_do_not_matter(norm):
    x1, x2 = (np.round(x) for x in plane(30))
    expected = estimate_homography(x1, x2, norm=norm)
    for form in (np.ndarray.tolist, np.int32, np.float32, homogeneous, lambda x: x[:, None]):
        assert np.array_equal(estimate_homography(form(x1), form(x2), norm=norm).H, expected.H)
    far = estimate_homography(x1 + 4e6, x2 + 4e6, norm=norm)
    assert (far.certified, far.cost) == (True, pytest.approx(expected.cost, abs=1e-6))
    assert estimate_homography(x1, x2, norm=norm, covariances=4 * np.eye(2)).cost == pytest.approx(
        expected.cost / (4 if norm == "l2" else 2)
    )


def test_under_determined_homographies():
    square, bent = [(0, 0), (1, 0), (1, 1), (0, 1)], [(0, 0), (1, 1), (2, 2), (0, 1)]
    for x1, x2 in (
        (bent, bent),
        (bent, square),
        (square, bent),
        ([(1, 1)] * 9,) * 2,
        (square[:3],) * 2,
        ([], []),
    ):
        with pytest.raises(DegenerateError, match="under-determined"):
            estimate_homography(x1, x2)
    assert estimate_homography(square, np.array(square) * 3).certified


@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize("off_the_line", [0, 1])
def test_collinearity_is_judged_against_the_noise(norm, off_the_line):
    random = np.random.default_rng(0)
    x1 = random.uniform(0, 640, (40, 1)) * [1, 0.5] + [0, 1] * random.normal(0, 0.3, (40, 1))
    x1[:off_the_line, 1] += 200
    x2, errors = project(TRUE_H, x1), random.normal(size=(2, 40, 2))
    with pytest.raises(DegenerateError, match="collinear to within the noise"):
        estimate_homography(x1 + errors[0], x2 + errors[1], norm=norm)
    assert estimate_homography(x1, x2 + 0.01 * errors[1], norm=norm).certified


def test_a_plane_whose_axes_have_unlike_units_is_not_collinear():
    x1, x2 = plane(40)
    assert estimate_homography(x1 * [1, 1e-3], x2).cost == pytest.approx(estimate_homography(x1, x2).cost)


@pytest.mark.parametrize("name", ["bonython", "unionhouse"])
def test_a_threshold_selects_the_inliers(shared, name):
    x1, x2, truth = labelled(shared, name)
    found = estimate_homography(x1, x2, threshold=3)
    assert found.certified
    assert 2 * (found.inliers & truth).sum() / (found.inliers.sum() + truth.sum()) > 0.9
    assert found.cost == estimate_homography(x1[found.inliers], x2[found.inliers]).cost


def test_dropping_support_sets_removes_outliers():
    x1, x2 = plane(100, noise=0.3)
    x2[:3] += [[50, 0], [0, -70], [30, 30]]
    found = estimate_homography(x1, x2, norm="linf", max_error=2)
    assert found.certified
    assert found.cost <= 2
    assert not found.inliers[:3].any()
    assert found.inliers.sum() >= 100 - 3 * 9


@pytest.mark.parametrize("norm", NORMS)
def test_exact_cameras_are_recovered(norm):
    cameras, X, pixels = random_scene(1, points=6, noise=0)
    found = estimate_camera(X, pixels[:, 0], norm=norm)
    assert found.certified
    np.testing.assert_allclose(found.P, cameras[0], atol=1e-6)
    np.testing.assert_allclose(found.K, K, atol=1e-6)
    assert np.linalg.det(found.R) == pytest.approx(1)
    affine = estimate_camera(X, X[:, :2] * 100 + X[:, 2:] * [3, 7], norm=norm)
    assert affine.certified
    assert affine.K is None


@pytest.mark.parametrize(("norm", "degree"), [("l2", 2), ("linf", 1)])
def test_the_unit_of_the_pixels_does_not_matter(norm, degree):
    _, points, pixels = random_scene(1, views=1, noise=3)
    plain, small = (estimate_camera(points, unit * pixels[:, 0], norm=norm) for unit in (1, 1e-12))
    assert small.certified
    assert 1e12**degree * np.array([small.cost, small.bound]) == pytest.approx(plain.cost, rel=1e-5)


def test_a_camera_of_few_noisy_points_is_relaxed():
    _, points, pixels = random_scene(9, views=1, points=6, noise=10)
    unrelaxed, found = (estimate_camera(points, pixels[:, 0], relax_up_to=most) for most in (0, 6))
    assert (unrelaxed.certified, found.certified, found.proof) == (False, True, "relaxation")
    assert found.bound <= np.square(project(unrelaxed.P, points) - pixels[:, 0]).sum()


def test_an_linf_optimum_with_a_vanishing_depth_is_certified():
    random, limits = np.random.default_rng(0), 0
    for _ in range(6):
        x1 = random.uniform(0, 300, (12, 2))
        x2 = np.vstack([random.uniform(-300, 600, (2, 2)), x1[2:]])
        found = estimate_homography(x1, x2, norm="linf")
        depths = homogeneous(x1) @ found.H[2]
        assert found.certified
        assert depths.min() > 0
        assert np.linalg.norm(project(found.H, x1) - x2, axis=1).max() == pytest.approx(found.bound, rel=1e-6)
        limits += depths.min() < 1e-7 * depths.max()
    assert limits


def test_a_matrix_is_measured_with_its_rounding():
    points, weights = np.array([[1.0, 0], [2, 0]]), np.tile(np.eye(2), (2, 1, 1))
    assert _largest_error(np.eye(3), points, points + np.array([0, 3]), weights) == pytest.approx(3)
    assert _largest_error(-np.eye(3), points, points, weights) == np.inf
    # The first point's image is 0/1e-14, and both numbers have lost all but two digits.
    cancelling = np.array([[1, 0, -1], [0, 0, 0], [1, 0, 1e-14 - 1]])
    assert _largest_error(cancelling, points, project(cancelling, points), weights) > 0.1


def test_under_determined_cameras():
    _, X, pixels = random_scene(2)
    flat = X * [1, 1, 0]
    for points, message in (
        (X[:5], "at least 6"),
        (flat, "coplanar"),
        (np.vstack([flat[1:], X[0]]), "but for one"),
    ):
        with pytest.raises(DegenerateError, match=message):
            estimate_camera(points, pixels[: len(points), 0])
    for points, message in ((X.T, "points must have shape"), (X[1:], "19 rows and pixels has 20")):
        with pytest.raises(InputError, match=message):
            estimate_camera(points, pixels[:, 0])
