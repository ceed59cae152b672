"""The relative pose of least Sampson error, with the points in front of both cameras."""

import numpy as np
from numpy.typing import ArrayLike

from geometry.core.errors import DegenerateError, InputError
from geometry.core.lenses import Lens, as_pinhole, lens_note, reached_by_rays
from geometry.core.matches import as_matches
from geometry.core.rotations import pose_from
from geometry.epipolar.degeneracy import pose_degeneracy
from geometry.epipolar.inliers import as_threshold, essential_inliers, reselected
from geometry.epipolar.pairs import with_unit_norm
from geometry.epipolar.pose_search import Poses, Search, Views, local_minima, search
from geometry.epipolar.poses import essential_of
from geometry.epipolar.results import Answer, Degeneracy, ProofMethod, RelativePose, RivalPose, sentences
from geometry.epipolar.sampson import descend
from geometry.epipolar.sampson_proof import proof_of
from geometry.epipolar.sampson_search import prove
from geometry.ratios.boxes.tolerances import RELATIVE_GAP
from moments.support.arrays import Bools, Floats

LEAST_MATCHES = 5
_WIDEST = 1e9


def estimate_relative_pose(
    x1: ArrayLike,
    x2: ArrayLike,
    K1: ArrayLike | Lens,
    K2: ArrayLike | Lens | None = None,
    *,
    threshold: float | None = None,
) -> RelativePose:
    """The pose X₂ = R X₁ + t of least Sampson error with its points in front, and a proof where one closes.

    Args:
        x1, x2: Five or more matched pixels, (N, 2).
        K1, K2: Each camera's 3×3 matrix or `Lens`. K2 is K1 by default. With a lens that distorts, give the
            pixels as observed: the cost and the threshold are then in undistorted pixels.
        threshold: If the matches hold outliers, the Sampson distance in pixels within which a match is kept.
            The pose and its proof then cover `inliers` only. It needs the `robust` extra.

    Returns:
        `R` and the unit vector `t`; the `cost` in squared pixels, a `bound` and whether it is `certified`.
        `degeneracy` names a plane, a pure rotation or a short baseline, and `alternatives` holds the rivals.

    Example:
        >>> import geometry
        >>> scene = geometry.simulate.scene(model="OPENCV")
        >>> pixels = scene.tracks.to_dense()
        >>> pose = geometry.estimate_relative_pose(pixels[:, 0], pixels[:, 1], scene.lenses[0])
        >>> pose.certified, pose.degeneracy, pose.alternatives
        (True, None, ())
    """
    views, K, usable = calibrated_views(x1, x2, K1, K2, threshold)
    inliers, known = usable.copy(), None
    if threshold is not None:
        inliers[usable], known = _consensus(views, as_threshold(threshold))
    chosen = views.take(inliers[usable])
    found, answer = _solve(chosen, known)
    poses, in_front = found.poses, np.zeros((len(found.poses.E), len(inliers)), dtype=bool)
    in_front[:, inliers] = poses.in_front
    rivals = zip(poses.R[1:], poses.t[1:], poses.costs[1:].tolist(), in_front[1:], strict=True)
    return RelativePose(
        **pose_fields(pose_from(poses.R[0], poses.t[0]), K),
        **answer.figures(),
        pixel_error=(answer.cost / chosen.matches.size) ** 0.5,
        inliers=inliers,
        in_front=in_front[0],
        alternatives=tuple(RivalPose(*rival) for rival in rivals),
        message=sentences(
            answer.message(chosen.matches.size, len(inliers)), _behind_note(found, answer), lens_note(K1, K2)
        ),
    )


def calibrated_views(
    x1: ArrayLike, x2: ArrayLike, K1: ArrayLike | Lens, K2: ArrayLike | Lens | None, threshold: float | None
) -> tuple[Views, Floats, Bools]:
    """The matches that both lenses can undistort, the two K, and which matches those are."""
    x1, x2 = as_matches(x1, x2, minimum=LEAST_MATCHES)
    (first, x1), (second, x2) = as_pinhole(K1, x1, "K1"), as_pinhole(K1 if K2 is None else K2, x2, "K2")
    required, K = threshold is None, np.array([first, second])
    usable = reached_by_rays(x1, "x1", required=required) & reached_by_rays(x2, "x2", required=required)
    if usable.sum() < LEAST_MATCHES:
        raise DegenerateError(
            f"only {usable.sum()} matches lie where the lenses can be inverted: check the lenses"
        )
    views = Views.of(x1[usable], x2[usable], K)
    if not np.abs(views.matches.xy).max() < _WIDEST:
        raise InputError(
            "a pixel lies a billion focal lengths from the principal point: check the units of K"
        )
    return views, K, usable


def pose_fields(pose: Floats, K: Floats) -> dict:
    """The fields of a result that follow from its pose."""
    E, inverses = essential_of(pose), np.linalg.inv(K)
    F = with_unit_norm(inverses[1].T @ E @ inverses[0])[0]
    return {"F": F, "E": E, "R": pose[:, :3], "t": pose[:, 3], "cameras": K @ np.array([np.eye(3, 4), pose])}


def sampled_inliers(views: Views, threshold: float) -> Bools:
    """RANSAC's choice."""
    q1, q2 = views.matches.points[..., :2]
    return essential_inliers(q1, q2, views.matches.image_size, threshold)


def _consensus(views: Views, threshold: float) -> tuple[Bools, Floats]:
    """The inliers, and their essential matrix.

    RANSAC can settle on a plane's false pose, or in the wrong valley of a long lens. So every minimum of its
    inliers is scored on all the matches.
    """

    def squared_errors(E: Floats) -> Floats:
        poses = Poses.of(views, E, 2 * threshold**2)
        return poses.errors + poses.charges

    def refit(inliers: Bools, E: Floats) -> Floats:
        return descend(views.matches.take(inliers), E, essential=True).matrices

    inliers = sampled_inliers(views, threshold)
    return reselected(
        inliers, local_minima(views.take(inliers))[0], squared_errors, refit, threshold, LEAST_MATCHES
    )


def _solve(views: Views, known: Floats | None) -> tuple[Search, Answer]:
    """The proof is about all essential matrices. It certifies the pose only if that is also the cheapest of them."""
    found = search(views, known)
    exact = pose_degeneracy(*views.matches.points[..., :2])
    determined = exact in (None, Degeneracy.NEARLY_PLANAR, Degeneracy.PLANAR_OR_ROTATION)
    exact_fit = found.cheapest.cost <= views.matches.floor
    thorough = determined and not (exact_fit and found.degeneracy)
    cheapest, bound = prove(views.matches, found.cheapest, essential=True, thorough=thorough)
    if cheapest is not found.cheapest:
        found = search(views, np.vstack([found.poses.E, cheapest.matrix[None]]))
    cost, degeneracy = float(found.poses.costs[0]), found.degeneracy if determined else exact
    proof = proof_of(cost, bound, views.matches.floor)
    unique = proof is not ProofMethod.NONE and bound.unique and degeneracy is None
    return found, Answer(found.poses.E[:1], cost, min(bound.value, cost), proof, unique, degeneracy)


def _behind_note(found: Search, answer: Answer) -> str:
    if answer.proof is not ProofMethod.NONE or found.cheapest.cost >= answer.cost * (1 - RELATIVE_GAP):
        return ""
    return f"A pose that puts points behind a camera costs only {found.cheapest.cost:.6g}, and the bound covers it too."
