"""The essential matrix of least algebraic error: Problem 2 of Pham Dinh et al. (1997).

    min Σ(q2ᵀ E q1)²   over   E = [t]× R / √2,  ‖t‖ = 1,  R a rotation,

where q = K⁻¹x has a last coordinate of 1. A local descent proposes E, and a relaxation proves it or finds a
better one. Four poses share ±E; the one that puts the most points in front of both cameras is returned.
"""

from functools import partial
from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike

from geometry.core.lenses import Lens, lens_note
from geometry.epipolar.degeneracy import pose_degeneracy
from geometry.epipolar.design import AlgebraicCost, factor_designs
from geometry.epipolar.pose_search import Poses, Views, search
from geometry.epipolar.poses import descend_pose, essential_of, in_front, poses_of
from geometry.epipolar.relative_pose import calibrated_views, pose_fields, sampled_inliers
from geometry.epipolar.results import Answer, Degeneracy, Essential, ProofMethod, sentences
from geometry.epipolar.tolerances import SMALL_MATRIX_ERROR, closes
from moments.support.arrays import Floats

# The optimum is disowned if more than this share of the points lie clearly behind a camera,
_MANY_BEHIND = 0.1
# or if, beyond what the noise allows, it has this many times the Sampson error of the best pose,
_MUCH_WORSE = 4.0
# or is worse than a pose this many radians away.
_ELSEWHERE = np.radians(5)


def estimate_essential(
    x1: ArrayLike,
    x2: ArrayLike,
    K1: ArrayLike | Lens,
    K2: ArrayLike | Lens | None = None,
    *,
    threshold: float | None = None,
) -> Essential:
    """The essential matrix of least algebraic error with a proof that none is better, and its pose.

    On planes and through long lenses that matrix can be far from the truth. For a pose, call
    `estimate_relative_pose`, whose arguments these are.

    Args:
        x1, x2: Five or more matched pixels, (N, 2).
        K1, K2: Each camera's 3×3 matrix or `Lens`. K2 is K1 by default.
        threshold: If the matches hold outliers, the Sampson distance in pixels within which RANSAC keeps one.

    Returns:
        `E`, `R` and `t`, with the algebraic `cost` and its `bound`. Where another pose explains the pixels much
        better, or many points lie behind a camera, `message` says so and `unique` is False.

    Example:
        >>> import geometry
        >>> scene = geometry.simulate.scene(model="PINHOLE")
        >>> pixels = scene.tracks.to_dense()
        >>> geometry.estimate_essential(pixels[:, 0], pixels[:, 1], scene.K[0]).certified
        True
    """
    views, K, usable = calibrated_views(x1, x2, K1, K2, threshold)
    inliers, ahead = usable.copy(), usable.copy()
    if threshold is not None:
        inliers[usable] = sampled_inliers(views, threshold)
    chosen = views.take(inliers[usable])
    answer = _solve(chosen)
    pose = _frontmost(answer.solutions[0], chosen.rays)
    doubt = _doubt(chosen, pose) if answer.degeneracy in (None, Degeneracy.NEARLY_PLANAR) else ""
    if doubt:
        answer, doubt = answer._replace(unique=False), f"{doubt}: use estimate_relative_pose."
    ahead[usable] = in_front(pose, views.rays)
    return Essential(
        **pose_fields(pose, K),
        **answer.figures(),
        pixel_error=float(np.sqrt(chosen.matches.squared_distances(essential_of(pose)[None]).mean())),
        inliers=inliers,
        in_front=ahead & inliers,
        message=sentences(doubt, answer.message(int(inliers.sum()), len(inliers)), lens_note(K1, K2)),
    )


def _doubt(views: Views, pose: Floats) -> str:
    """What the errors in pixels say against the algebraic optimum."""
    E = essential_of(pose)[None]
    found = search(views, E)
    margin = found.noise.margin(5)
    ours, least = Poses.of(views, E, margin), found.noise.cost
    elsewhere = found.poses.angles_from(pose[:, :3], pose[:, 3])[0] > _ELSEWHERE
    if ours.costs[0] > (1.0 if elsewhere else _MUCH_WORSE) * least + margin:
        errors = np.sqrt(np.array([least, ours.costs[0]]) / views.matches.size)
        return "Another pose explains the pixels better, to {:.3g} px against {:.3g} px".format(*errors)
    if np.mean(ours.charges >= found.noise.excess(1)) > _MANY_BEHIND:
        return f"This pose puts {np.sum(~ours.in_front)} of {views.matches.size} points behind a camera"
    if elsewhere or found.degeneracy:
        return "Other poses explain the pixels as well as this one, to within the noise"
    return ""


def _solve(views: Views) -> Answer:
    rays, (q1, q2) = views.rays, np.ascontiguousarray(views.matches.points[..., :2])
    cost = factor_designs(q1, q2, np.array([0, len(q1)], dtype=np.int64)).of_pair(0)
    polish = partial(_polish, cost, rays)
    point, value = polish(_starts(cost))
    degeneracy = pose_degeneracy(q1, q2)
    ambiguous = degeneracy not in (None, Degeneracy.NEARLY_PLANAR)
    answer = Answer(point[None], value, cost.eigenvalue_bound, ProofMethod.EIGENVALUE, True)
    # With six or seven matches only the relaxation can tell whether an exact fit is the only one.
    if not (closes(value, answer.bound, cost.trace) and (cost.isolates(value) or ambiguous)):
        from geometry.epipolar.relaxed import relax_essential

        answer = relax_essential(cost, answer, polish)
    return answer._replace(unique=answer.unique and not ambiguous, degeneracy=degeneracy)


def _starts(cost: AlgebraicCost) -> Floats:
    """The cheapest axis; or, where several cost nothing, a spread over their span."""
    axes = cost.axes[::-1][: min(max(cost.nullity, 1), 4)]
    return np.array([*axes, *(a + sign * b for a, b in combinations(axes, 2) for sign in (1, -1))])


def _polish(cost: AlgebraicCost, rays: Floats, starts: Floats) -> tuple[Floats, float]:
    """The cheapest local minimum from the starts; of equally cheap ones, that with most points in front."""
    minima = [descend_pose(cost.R, poses_of(start.reshape(3, 3))[0]) for start in starts]
    ceiling = min(value for _, value in minima) + SMALL_MATRIX_ERROR * cost.trace
    tied = [(essential_of(pose).ravel(), value) for pose, value in minima if value <= ceiling]
    if len(tied) == 1:
        return tied[0]
    return max(tied, key=lambda minimum: in_front(_frontmost(minimum[0], rays), rays).sum())


def _frontmost(E: Floats, rays: Floats) -> Floats:
    return max(poses_of(E.reshape(3, 3)), key=lambda pose: in_front(pose, rays).sum())
