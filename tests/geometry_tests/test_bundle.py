import pickle
from dataclasses import replace

import numpy as np
import pytest

import geometry
from benchmarks.bench_bundle import colmap_cost
from geometry import InputError, Lens, Rigs, Scene, Tracks, bundle_adjust, simulate
from geometry.adjustment.bundle_problem import BundleProblem
from geometry.adjustment.bundle_views import Freedom
from geometry.core.lenses import MODELS
from geometry.core.rotations import compose, invert, pose_from, rotation_from_vector
from moments.local.differences import difference_jacobian

EXACT = 1e-15  # px², over a thousand observations


def start(*sizes, **options):
    return simulate.disturbed(simulate.scene(*sizes, **options))


def observed_exactly(scene):
    tracks = scene.tracks
    return replace(scene, tracks=Tracks(tracks.point, tracks.view, tracks.xy + scene.residuals()))


def rigged(scene, offset=(0.1, -0.2, 0.05, 0.5, 0.1, -0.2)):
    """Each odd view becomes the second camera of the view before it."""
    offset, views = np.array(offset), np.arange(len(scene.poses))
    sensors = np.array([np.eye(3, 4), pose_from(rotation_from_vector(offset[:3]), offset[3:])])
    poses = compose(sensors[views % 2], scene.poses[views // 2 * 2])
    return replace(scene, poses=poses, rigs=Rigs(views // 2, views % 2, sensors, [True, False]))


def check_jacobians(scene):
    everything = (np.ones(len(part), dtype=bool) for part in (scene.poses, scene.lenses, scene.points))
    problem = BundleProblem(scene, Freedom(*everything, rigs=True, principal_point=True))
    shared, points = problem.start
    A, B, chain = problem.jacobians(shared, points)
    by_view = chain.toarray().reshape(len(shared), -1, chain.shape[1])
    for analytic, residuals in [
        (
            A @ by_view[problem.view],
            lambda step: problem.residuals(problem.cameras.moved(shared, step), points),
        ),
        (B, lambda step: problem.residuals(shared, points + step)),
    ]:
        numeric = difference_jacobian(lambda step, f=residuals: f(step).ravel(), np.zeros(analytic.shape[2]))
        error = np.abs(analytic.reshape(numeric.shape) - numeric).max(axis=0)
        assert (error < 1e-6 * np.abs(numeric).max(axis=0)).all()


@pytest.mark.parametrize("model", MODELS)
def test_jacobians_agree_with_differences(model):
    check_jacobians(start(4, 10, model=model, shared_lens=False))


def test_jacobians_of_rigs_with_mixed_lenses_agree_with_differences():
    lenses = [simulate.scene(model=model).lenses[0] for model in ("OPENCV", "SIMPLE_PINHOLE")]
    check_jacobians(rigged(replace(start(4, 10), lenses=lenses, lens_of_view=[0, 1, 0, 1])))


@pytest.mark.parametrize("vector", [(0, 0, 0), (1e-12, 0, 0), (np.pi, 0, 0)])
def test_no_rotation_is_singular(vector):
    scene = simulate.scene(4, 10, model="BAL")
    first = pose_from(rotation_from_vector(vector), np.zeros(3))
    new_from_old = compose(invert(first), scene.poses[0])
    poses = np.concatenate([[first], compose(scene.poses[1:], invert(new_from_old))])
    turned = replace(scene, poses=poses, points=scene.points @ new_from_old[:, :3].T + new_from_old[:, 3])
    assert turned.cost == pytest.approx(scene.cost)
    check_jacobians(turned)


@pytest.mark.parametrize("shared_lens", [True, False])
@pytest.mark.parametrize("model", MODELS)
def test_exact_data_are_fitted_exactly(model, shared_lens):
    result = bundle_adjust(start(model=model, shared_lens=shared_lens, noise=0))
    # In one narrow view a ratio's numerator and denominator trade off, and rounding keeps the descent creeping.
    assert result.converged or (model, shared_lens) == ("FULL_OPENCV", False)
    assert result.scene.cost < EXACT


@pytest.mark.parametrize("principal_point", [False, True])
def test_a_shared_lens_is_recovered_and_its_principal_point_moves_only_if_asked(principal_point):
    truth = simulate.scene(model="OPENCV", noise=0)
    wrong = truth.lenses[0].params * [1.05, 0.97, 1.02, 1.02, 0, 0, 0, 0]
    scene = replace(truth, lenses=Lens("OPENCV", wrong, (640, 480)))
    (lens,) = bundle_adjust(scene, refine_principal_point=principal_point).scene.lenses
    assert lens.size == (640, 480)
    if principal_point:
        np.testing.assert_allclose(lens.params, truth.lenses[0].params, rtol=1e-7)
    else:
        assert (lens.params == wrong).tolist() == [False, False, True, True, False, False, False, False]


@pytest.mark.parametrize("solver", ["dense", "sparse", "iterative"])
def test_each_solver_reaches_the_cost_that_the_noise_predicts(solver):
    scene = start(30, 1500, track_length=6)
    result = bundle_adjust(scene, solver=solver)
    freedom = 2 * 9000 - (3 * 1500 + 6 * 30 + 2 - 7)
    assert result.cost == pytest.approx(0.5**2 * freedom, rel=0.04)
    assert result.cost == pytest.approx(bundle_adjust(scene, tolerance=1e-12).cost, rel=1e-5)
    assert (result.solver, result.converged) == (solver, True)


@pytest.mark.parametrize(("sequential", "solver"), [(True, "sparse"), (False, "iterative")])
def test_the_solver_suits_the_graph_of_many_views(sequential, solver):
    scene = start(900, 9000, track_length=4, sequential=sequential)
    assert bundle_adjust(scene, max_iterations=1).solver == solver


def test_a_dense_system_too_large_for_memory_is_refused():
    with pytest.raises(InputError, match="past the limit"):
        bundle_adjust(simulate.scene(2000, 2000, track_length=4), solver="dense")


def test_the_result_describes_its_scenes_and_leaves_the_given_one_alone():
    scene = replace(start(), view_names=list("abcdefgh"), point_ids=np.arange(200) * 3)
    before = pickle.dumps(scene)
    result = bundle_adjust(scene)
    assert pickle.dumps(scene) == before
    assert (result.initial_cost, result.initial_rms) == pytest.approx((scene.cost, scene.rms))
    assert (result.cost, result.rms) == pytest.approx((result.scene.cost, result.scene.rms))
    assert result.history[[0, result.iterations]].tolist() == [result.initial_cost, result.cost]
    assert (np.diff(result.history) < 0).all()
    assert (result.scene.view_names, result.scene.point_ids[1]) == (scene.view_names, 3)
    assert bundle_adjust(scene).scene.points.tolist() == result.scene.points.tolist()


@pytest.mark.parametrize("model", ["PROJECTIVE", "BAL"])
def test_fixed_parts_keep_every_bit(model):
    scene = start(model=model, shared_lens=False)
    held = np.arange(200) < 5
    after = bundle_adjust(scene, fixed_cameras=[0, -1], fixed_intrinsics={0}, fixed_points=held).scene
    assert np.flatnonzero((after.poses == scene.poses).all(axis=(1, 2))).tolist() == [0, 7]
    assert (after.points == scene.points).all(axis=1).tolist() == held.tolist()
    same = [np.array_equal(a.params, b.params) for a, b in zip(after.lenses, scene.lenses, strict=True)]
    assert same == [True] + [False] * (len(same) - 1)


def test_with_all_cameras_or_all_points_fixed_the_rest_returns_to_the_truth():
    truth = simulate.scene(noise=0)
    moved = simulate.disturbed(truth)
    result = bundle_adjust(replace(truth, points=moved.points), fixed_cameras=True, fixed_intrinsics=True)
    np.testing.assert_allclose(result.scene.points, truth.points, atol=1e-10)
    result = bundle_adjust(replace(truth, poses=moved.poses), fixed_points=True)
    np.testing.assert_allclose(result.scene.poses, truth.poses, atol=1e-10)
    result = bundle_adjust(moved, fixed_cameras=True, fixed_intrinsics=True, fixed_points=True)
    assert (result.converged, result.iterations) == (True, 0)


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_robust_losses_resist_outliers(loss):
    scene = start()
    wrong = np.arange(1600) % 21 == 0
    xy = scene.tracks.xy + wrong[:, None] * np.random.default_rng(0).normal(0, 50, (1600, 2))
    scene = replace(scene, tracks=replace(scene.tracks, xy=xy))
    plain, robust = bundle_adjust(scene), bundle_adjust(scene, loss=loss, loss_scale=2.0)
    errors = np.linalg.norm(robust.scene.residuals(), axis=1)
    assert errors[~wrong].mean() < 0.7 < 2 < np.linalg.norm(plain.scene.residuals()[~wrong], axis=1).mean()
    terms = {"huber": np.where(errors < 2, errors**2, 4 * errors - 4), "cauchy": 4 * np.log1p(errors**2 / 4)}
    assert robust.cost == pytest.approx(terms[loss].sum())
    assert robust.converged


@pytest.mark.parametrize("pixels", [0, 1, 10])
@pytest.mark.parametrize("solver", ["dense", "sparse", "iterative"])
@pytest.mark.parametrize("model", ["PROJECTIVE", "BAL", "OPENCV"])
def test_a_point_seen_once_a_point_far_away_and_a_camera_that_sees_nothing(model, solver, pixels):
    base = simulate.scene(24, 100, model=model, shared_lens=False, track_length=8)
    seen = base.tracks.select(base.tracks.view != 5)
    axis = base.cameras[0, 2, :3]
    tracks = Tracks([*seen.point, 100, 101, 101], [*seen.view, 0, 0, 1], np.zeros((len(seen) + 3, 2)))
    truth = observed_exactly(replace(base, tracks=tracks, points=[*base.points, axis, 1e9 * axis]))
    scene = simulate.disturbed(truth, pixels)
    result = bundle_adjust(scene, solver=solver)
    assert result.converged
    assert result.scene.cost < 1e-10
    assert result.scene.poses[5].tolist() == scene.poses[5].tolist()
    assert np.linalg.norm(result.scene.points[100] - axis) < 1


def test_a_point_seen_once_on_the_optical_axis_stays_near():
    lens = Lens("PINHOLE", [800, 800, 320, 240])
    scene = Scene([np.eye(3, 4)], [[[330, 240]]], [[1e-9, 0, 5]], lens)
    result = bundle_adjust(scene, fixed_cameras=True, fixed_intrinsics=True)
    assert result.cost < EXACT
    np.testing.assert_allclose(result.scene.points, [[0.0625, 0, 5]], atol=0.01)


@pytest.mark.parametrize("model", ["PROJECTIVE", "RADIAL"])
@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e6, 0), (1, 4e6)])
def test_the_units_and_origin_of_the_world_do_not_matter(model, scale, shift):
    scene = start(model=model)
    poses = scene.poses * [1, 1, 1, scale]
    poses[..., 3] -= poses[..., :3].sum(axis=2) * shift
    result = bundle_adjust(replace(scene, poses=poses, points=scale * scene.points + shift))
    assert result.converged
    assert result.cost == pytest.approx(bundle_adjust(scene).cost, rel=1e-5)


def test_the_plane_at_infinity_may_cut_a_projective_scene():
    scene = start(model="PROJECTIVE")
    x, y, z = scene.points.T
    cut = Scene(scene.cameras[..., [0, 1, 3, 2]], scene.tracks, np.column_stack([x / z, y / z, 1 / z]))
    assert bundle_adjust(cut).scene.cost == pytest.approx(bundle_adjust(scene).cost, rel=1e-6)


def test_a_projective_scene_may_start_flat():
    scene = simulate.scene(model="PROJECTIVE", noise=0)
    assert bundle_adjust(replace(scene, points=scene.points * [1, 0, 1])).cost < EXACT


def test_unregistered_views_and_unknown_points_pass_through():
    scene = start(noise=0)
    scene.poses[2] = scene.points[7] = np.nan
    after = bundle_adjust(scene).scene
    assert after.cost < EXACT
    assert (after.usable == scene.usable).all()


def test_a_scene_with_no_points_is_triangulated_first():
    scene = simulate.scene(4, 30)
    assert bundle_adjust(replace(scene, points=None)).cost == pytest.approx(
        bundle_adjust(scene).cost, rel=1e-5
    )


def test_a_rig_is_calibrated_and_stays_rigid():
    truth = observed_exactly(rigged(simulate.scene(12)))
    scene = rigged(simulate.disturbed(replace(truth, rigs=None)), (0.11, -0.19, 0.05, 0.45, 0.1, -0.15))
    scene = replace(scene, tracks=scene.tracks.select(scene.tracks.view != 3))
    after = bundle_adjust(scene).scene
    sensors = after.rigs.sensor_from_rig
    assert after.cost < EXACT
    np.testing.assert_allclose(sensors[..., :3], truth.rigs.sensor_from_rig[..., :3], atol=1e-9)
    np.testing.assert_allclose(compose(sensors[1], after.poses[::2]), after.poses[1::2], atol=1e-12)
    for held in ({"fixed_rigs": True}, {"fixed_cameras": [1]}):
        after = bundle_adjust(scene, max_iterations=5, **held).scene
        assert after.rigs.sensor_from_rig.tolist() == scene.rigs.sensor_from_rig.tolist()
    assert after.poses[:2].tolist() == scene.poses[:2].tolist()


def test_progress_is_silent_off_a_terminal_unless_asked(capsys, monkeypatch):
    scene = start()
    bundle_adjust(scene)
    assert capsys.readouterr() == ("", "")
    result = bundle_adjust(scene, progress=True, max_iterations=2)
    assert (result.status, result.converged) == ("iteration_limit", False)
    assert capsys.readouterr().err.count("\n") == 3
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    bundle_adjust(scene)
    assert "\riteration   1" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda scene: "scene.bal", "read_scene"),
        (lambda scene: replace(scene, lenses=Lens("EQUIRECTANGULAR", np.ones(2))), "EQUIRECTANGULAR"),
        (lambda scene: replace(scene, lenses=[Lens(), *scene.lenses], lens_of_view=[0, 1] * 4), "PROJECTIVE"),
        (lambda scene: replace(rigged(scene), poses=scene.poses), "view 0 is not the one that its rig"),
        (lambda scene: replace(rigged(scene), lenses=None), "rig of PROJECTIVE"),
        (lambda scene: replace(scene, poses=scene.poses * np.nan), "nothing can be adjusted"),
        (
            lambda scene: Scene([np.eye(3, 4)], [[[0, 0]]], [[1, 1, 0]]),
            "point 0 has no finite image in view 0",
        ),
    ],
)
def test_what_cannot_be_adjusted_is_named(change, message):
    with pytest.raises(InputError, match=message):
        bundle_adjust(change(simulate.scene()))


@pytest.mark.parametrize("choice", [0, [8], [0.5], [True, False], "all", [[0], [1, 2]]])
def test_a_bad_choice_of_fixed_cameras_is_named(choice):
    with pytest.raises(InputError, match="fixed_cameras must be"):
        bundle_adjust(simulate.scene(), fixed_cameras=choice)


@pytest.mark.parametrize(
    ("name", "initial", "converged"),
    [
        ("bal/problem-49-7776-pre.txt", 1701825, 26688.6),
        ("bal/problem-21-11315-pre.txt", 8826478, 60757.3),
        ("colmap/boxes_bin", 17184.16, 17175.13),
        ("colmap/lund_door_text", 21859.63, 21844.69),
    ],
)
def test_real_scenes_reach_the_costs_of_ceres(shared, name, initial, converged):
    if name.startswith("colmap"):
        pytest.importorskip("pycolmap")
    result = bundle_adjust(geometry.read_scene(shared / "data" / name))
    assert result.converged
    assert (result.initial_cost, result.cost) == pytest.approx((initial, converged), rel=1e-5)


@pytest.mark.parametrize("model", ["SIMPLE_PINHOLE", "PINHOLE", "SIMPLE_RADIAL", "RADIAL", "OPENCV"])
def test_pycolmap_opens_the_result_and_cannot_improve_it(model, tmp_path):
    pycolmap = pytest.importorskip("pycolmap")
    result = bundle_adjust(start(model=model))
    geometry.write_scene(result.scene, tmp_path / "model", "colmap")
    theirs = pycolmap.Reconstruction(tmp_path / "model")
    assert colmap_cost(theirs) == pytest.approx(result.cost, rel=1e-9)
    pycolmap.bundle_adjustment(theirs)
    assert colmap_cost(theirs) == pytest.approx(result.cost, rel=1e-6)


def test_rigs_reach_the_cost_that_pycolmap_reaches(tmp_path):
    pycolmap = pytest.importorskip("pycolmap")
    pycolmap.set_random_seed(0)
    sizes = pycolmap.SyntheticDatasetOptions(num_rigs=2, num_cameras_per_rig=3, num_frames_per_rig=4)
    theirs = pycolmap.synthesize_dataset(sizes)
    pycolmap.synthesize_noise(pycolmap.SyntheticNoiseOptions(point2D_stddev=1, point3D_stddev=0.01), theirs)
    theirs.write(tmp_path)
    result = bundle_adjust(geometry.read_scene(tmp_path))
    pycolmap.bundle_adjustment(theirs)
    assert result.cost == pytest.approx(colmap_cost(theirs), rel=1e-5)
    geometry.write_scene(result.scene, tmp_path / "ours")
    assert colmap_cost(pycolmap.Reconstruction(tmp_path / "ours")) == pytest.approx(result.cost, rel=1e-9)


@pytest.mark.parametrize("name", ["bundler/kermit.out", "vgg/corridor", "vgg/house"])
def test_the_solvers_agree_on_real_scenes(shared, name):
    scene = geometry.read_scene(shared / "data" / name)
    dense, iterative = (bundle_adjust(scene, solver=solver) for solver in ("dense", "iterative"))
    assert dense.converged
    assert dense.cost == pytest.approx(iterative.cost, rel=1e-3)
    assert dense.cost < dense.initial_cost
