"""The local minima of Sampson's error over relative poses, ranked, and what the noise leaves open about them.

Sampson's error cannot tell a point in front of the cameras from one behind. To be in front, a point that lies
behind would have to move at least to infinity. So it is charged the error that it would have there, which is
within the noise for a distant point, and large for half the scene of a plane's false pose.
"""

from typing import NamedTuple

import numpy as np

from geometry.core.noise import LOOSE_ANGLE, Noise
from geometry.epipolar import pose_starts
from geometry.epipolar.poses import QUARTER_TURN
from geometry.epipolar.results import Degeneracy
from geometry.epipolar.sampson import Matches, Minimum, descend
from moments.support.arrays import Bools, Floats

# The many starts descend on this many matches, and only the distinct minima on all.
_SAMPLE = 128
# Of those, any that costs this many times the least is dropped.
_HOPELESS = 30.0
# Essential matrices within this angle, in radians, are one minimum.
_SAME_MINIMUM = 2e-3
# Real errors are larger along epipolar lines than across. Parallax must be this many deviations to count.
_LEAST_PARALLAX = 2.0
# A baseline is too short if the parallax is below this many deviations of the noise.
_SHORT_PARALLAX = 5.0


class Views(NamedTuple):
    """Calibrated matches: q = K⁻¹x scaled to a last coordinate of 1, and the unit rays, which point forwards."""

    matches: Matches
    rays: Floats  # (2, N, 3)

    @classmethod
    def of(cls, x1: Floats, x2: Floats, K: Floats) -> "Views":
        inverses = np.linalg.inv(K)
        rays = np.array([x1, x2]) @ inverses[:, :, :2].transpose(0, 2, 1) + inverses[:, None, :, 2]
        q1, q2 = rays[..., :2] / rays[..., 2:]
        return cls(
            Matches.of(q1, q2, *inverses), rays / np.sqrt(np.einsum("vnj,vnj->vn", rays, rays))[..., None]
        )

    def take(self, which: Bools) -> "Views":
        return Views(self.matches.take(which), self.rays[:, which])


class Poses(NamedTuple):
    """Poses, and how each explains each match."""

    E: Floats  # (k, 3, 3), up to sign
    R: Floats
    t: Floats
    errors: Floats  # (k, N): squared Sampson distances
    in_front: Bools  # (k, N)
    charges: Floats  # (k, N): what a match behind a camera would cost more at infinity, up to a cap

    @classmethod
    def of(cls, views: Views, E: Floats, cap: float) -> "Poses":
        """Of the four poses of each matrix, the one with the least charges, or else the most points in front."""
        U, _, Vt = np.linalg.svd(E)
        R = (
            np.linalg.det(U @ Vt)[:, None, None, None]
            * U[:, None]
            @ [QUARTER_TURN, QUARTER_TURN.T]
            @ Vt[:, None]
        )
        t, errors = U[:, :, 2], views.matches.squared_distances(E)
        first, second = views.rays[0] @ R.transpose(0, 1, 3, 2), views.rays[1]
        cosines = np.einsum("krnj,nj->krn", first, second)
        along1, along2 = (first @ t[:, None, :, None])[..., 0], (t @ second.T)[:, None]
        depth1, depth2 = cosines * along2 - along1, along2 - cosines * along1
        in_front = np.concatenate([(depth1 > 0) & (depth2 > 0), (depth1 < 0) & (depth2 < 0)], axis=1)
        at_infinity = np.clip((1 - cosines) * views.matches.image_size**2 - errors[:, None], 0, cap)
        charges = np.where(in_front, 0.0, np.tile(at_infinity, (1, 2, 1)))
        each, best = np.arange(len(E)), np.lexsort((-in_front.sum(axis=2), charges.sum(axis=2)))[:, 0]
        signs = np.where(best < 2, 1.0, -1.0)[:, None]
        return cls(E, R[each, best % 2], signs * t, errors, in_front[each, best], charges[each, best])

    @property
    def costs(self) -> Floats:
        return self.errors.sum(axis=1)

    def take(self, which: np.ndarray) -> "Poses":
        return Poses(*(field[which] for field in self))

    def angles_from(self, R: Floats, t: Floats) -> Floats:
        """In radians: the larger of the turn from R, and of the angle with t."""
        cosines = np.minimum((np.einsum("kij,ij->k", self.R, R) - 1) / 2, self.t @ t)
        return np.arccos(np.clip(cosines, -1, 1))


class Search(NamedTuple):
    poses: Poses  # the best, and then its rivals
    cheapest: Minimum  # the essential matrix of least cost, wherever its points lie
    noise: Noise
    degeneracy: Degeneracy | None


def local_minima(views: Views, known: Floats | None = None) -> tuple[Floats, Floats, Bools, Floats, Floats]:
    """The distinct minima by cost; their costs; which are a plane's; and the best homography and rotation."""
    H, R = pose_starts.best_homography(*views.matches.points), pose_starts.best_rotation(views.rays)
    starts = [
        pose_starts.from_plane(H),
        pose_starts.from_five_equations(views.rays),
        pose_starts.from_rotation(R),
    ]
    found = descend(views.matches.sample(_SAMPLE), np.concatenate(starts), essential=True)
    E, costs, of_plane = _distinct(found.matrices, found.run.costs, np.arange(len(found.matrices)) < 2)
    if views.matches.size > _SAMPLE:
        hopeful = (costs <= _HOPELESS * costs[0]) | of_plane
        E, of_plane = E[hopeful], of_plane[hopeful]
    if known is not None:
        E, of_plane = np.concatenate([E, known]), np.append(of_plane, np.zeros(len(known), dtype=bool))
    found = descend(views.matches, E, essential=True)
    return *_distinct(found.matrices, found.run.costs, of_plane), H, R


def search(views: Views, known: Floats | None = None) -> Search:
    """The best pose with its points in front, from many starts and any `known` matrices."""
    E, costs, of_plane, H, R = local_minima(views, known)
    noise = Noise(float(costs[0]), views.matches.size - 5, views.matches.image_size)
    margin = noise.margin(5)
    # The cap keeps one wrong match, which happens to lie on its epipolar line, from choosing the pose.
    poses = Poses.of(views, E, margin)
    scores = costs + poses.charges.sum(axis=1)
    rivals = scores < scores.min() + margin
    # Among poses that the noise cannot tell apart, one with every point in front goes first.
    order = np.lexsort((scores, ~(rivals & poses.in_front.all(axis=1))))
    best, noise = order[0], noise._replace(cost=float(costs[order[0]]))
    degeneracy = _flatness(views.matches, noise, H, R)
    if degeneracy is Degeneracy.PLANAR:
        rivals |= of_plane
    elif degeneracy is None and (rivals.sum() > 1 or _is_loose(views.matches, E[best], noise)):
        degeneracy = Degeneracy.AMBIGUOUS
    return Search(
        poses.take(order[rivals[order]]),
        descend(views.matches, E[0], essential=True).best(),
        noise,
        degeneracy,
    )


def _distinct(matrices: Floats, costs: Floats, marked: Bools) -> tuple[Floats, Floats, Bools]:
    """The cheapest of each cluster, by cost, and whether any of its cluster is marked."""
    order = np.argsort(costs, kind="stable")
    vectors = matrices[order].reshape(-1, 9)
    same = np.abs(vectors @ vectors.T) > np.cos(_SAME_MINIMUM)
    first = same.argmax(axis=1) == np.arange(len(order))
    return matrices[order[first]], costs[order[first]], (same[first] & marked[order]).any(axis=1)


def _flatness(matches: Matches, noise: Noise, H: Floats, R: Floats) -> Degeneracy | None:
    """Whether a rotation or a homography explains the matches as well as a pose with a depth for each."""
    count = matches.size

    def explains(matrix: Floats, extra: int, deviations: float) -> bool:
        allowed = max(noise.excess(extra), deviations**2 * noise.variance * extra)
        return _transfer_cost(matches, matrix) - noise.cost <= allowed

    if explains(R, count + 2, _SHORT_PARALLAX):
        still = explains(R, count + 2, np.sqrt(_LEAST_PARALLAX))
        return Degeneracy.PURE_ROTATION if still else Degeneracy.SHORT_BASELINE
    return Degeneracy.PLANAR if explains(H, count - 3, _LEAST_PARALLAX) else None


@np.errstate(all="ignore")
def _transfer_cost(matches: Matches, H: Floats) -> float:
    """Sampson's error of q2 ∝ H q1, in squared pixels."""
    image = matches.xy[:2].T @ H[:, :2].T + H[:, 2]
    moved = image[:, :2] / image[:, 2:]
    slopes = ((H[:2, :2] - moved[:, :, None] * H[2, :2]) / image[:, 2, None, None]) @ matches.by_pixel[0]
    spread = slopes @ slopes.transpose(0, 2, 1) + matches.by_pixel[1] @ matches.by_pixel[1].T
    (xx, xy, _, yy), (x, y) = spread.reshape(-1, 4).T, moved.T - matches.xy[2:]
    return float(((yy * x * x - 2 * xy * x * y + xx * y * y) / (xx * yy - xy * xy)).sum())


def _is_loose(matches: Matches, E: Floats, noise: Noise) -> bool:
    normal = descend(matches, E, essential=True).run.normal[0, :5, :5]
    # A step of the matrix, which has norm 1, turns the pose by about its length.
    return bool(np.linalg.eigvalsh(normal)[0] * LOOSE_ANGLE**2 < noise.excess(1))
