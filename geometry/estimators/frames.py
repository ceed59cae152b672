"""What triangulation must know about its cameras: where to put the origin, and where each has its front.

P and −P are one camera, and det P[:, :3] does not settle the front either: in a mirrored world it is negative
for every camera, and in a projective one its sign may differ from camera to camera.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from geometry.core.errors import InputError
from geometry.ratios.problem import magnification, unit
from moments.support.arrays import Bools, Floats, Ints, as_floats
from moments.support.jit import lean

# The origin moves to the cameras when it is this many times further from them than they are from each other.
_FAR_ORIGIN = 100.0
# P C, against the sum of its terms' magnitudes, below which C is P's centre.
_SAME_CENTRE = 1e-13
# det P[:, :3], for unit rows, below which a camera is at infinity and its sign means nothing.
_SINGULAR = 1e-12
# The third row of K [R | t] is this close to unit length, also in a file with six digits.
_UNIT_ROW = 1e-5

# The observations of each camera that vote on its front.
VOTES_PER_CAMERA = 15
# Cameras that agree with each other are turned round only by a landslide of this many votes or more.
_LEAST_LANDSLIDE, _LANDSLIDE = 12, 0.9


def at_unit_scale(cameras: Floats) -> Floats:
    """Each camera times a power of two, which rounds nothing, so that no product overflows."""
    return np.ldexp(cameras, -np.frexp(np.abs(cameras).max(axis=(1, 2), keepdims=True, initial=0.0))[1])


@np.errstate(all="ignore")
def magnification_for(cameras: Floats) -> float:
    """`magnification` for images as wide as the longest focal length. A camera at infinity has none."""
    sizes = np.abs(cameras[..., :3]).max(axis=2)
    return magnification(float(np.fmax.reduce(sizes[:, :2].max(axis=1) / sizes[:, 2], initial=0.0)))


@np.errstate(divide="ignore", invalid="ignore")
def near_origin(cameras: Floats, centres: Floats) -> tuple[Floats, Floats]:
    """The cameras in a frame whose origin is among them, and that origin. Map coordinates lose no digits."""
    positions = centres[:, :3] / centres[:, 3:]
    positions = positions[(np.abs(positions) < 1e30).all(axis=1)]
    if len(positions) < 2:
        return cameras, np.zeros(3)
    origin = np.median(positions, axis=0)
    if np.abs(origin).max() <= _FAR_ORIGIN * np.median(np.abs(positions - origin).max(axis=1)):
        return cameras, np.zeros(3)
    # Halves of 24 and 29 bits, times an origin of 24 bits, are exact products; fsum rounds their sum once.
    origin = origin.astype(np.float32).astype(np.float64)
    high = cameras[..., :3].astype(np.float32).astype(np.float64)
    terms = np.concatenate([high * origin, (cameras[..., :3] - high) * origin, cameras[..., 3:]], axis=2)
    moved = cameras.copy()
    moved[..., 3] = np.reshape([math.fsum(row) for row in terms.reshape(-1, 7).tolist()], (-1, 3))
    return moved, origin


@lean
def drop_single_viewpoints(cameras: Floats, centres: Floats, view: Ints, starts: Ints, kept: Bools) -> None:
    """Unmark the observations of each point whose marked ones share a centre, to within rounding."""
    for p in range(len(starts) - 1):
        first, has_baseline = -1, False
        for i in range(starts[p], starts[p + 1]):
            if kept[i] and first < 0:
                first = view[i]
            elif kept[i] and not has_baseline:
                image = terms = 0.0
                for row in range(3):
                    total = 0.0
                    for j in range(4):
                        total += cameras[view[i], row, j] * centres[first, j]
                        terms += abs(cameras[view[i], row, j] * centres[first, j])
                    image += abs(total)
                has_baseline = not image <= _SAME_CENTRE * terms
        for i in range(starts[p], starts[p + 1]):
            kept[i] &= has_baseline


@np.errstate(over="ignore")
def are_calibrated(cameras: Floats) -> Bools:
    """Whether each camera is K [R | t] as it stands, with K₃₃ = 1 and det K R > 0. Its front is then known."""
    left = cameras[..., :3]
    return (np.abs(np.linalg.norm(left[:, 2], axis=1) - 1) <= _UNIT_ROW) & (handedness(left) > 0)


def voters(view: Ints, views: int) -> Ints:
    """Up to VOTES_PER_CAMERA observations of each view, evenly spread."""
    order = np.argsort(view.astype(np.min_scalar_type(views)), kind="stable")
    counts = np.bincount(view, minlength=views)
    shares = np.arange(VOTES_PER_CAMERA) * np.maximum(counts, VOTES_PER_CAMERA)[:, None] // VOTES_PER_CAMERA
    is_new = np.arange(VOTES_PER_CAMERA) < counts[:, None]
    return order[(shares + (np.cumsum(counts) - counts)[:, None])[is_new]]


def front_signs(cameras: Floats, view: Ints, depth_signs: Floats) -> Floats:
    """±1 for each camera, such that sign · (P X)₃ > 0 in front of it.

    The votes are the signs of (P X)₃ for points X that camera `view` sees. When the determinants of the
    cameras in use share one sign, only a landslide turns a camera against the rest; if that sign is negative,
    all the votes together tell negated cameras from a mirrored world. Otherwise a majority decides, and a
    tie gives the camera the handedness of most of the others.
    """
    cast = np.bincount(view, np.abs(depth_signs), len(cameras))
    lead = np.bincount(view, depth_signs, len(cameras))
    in_use = handedness(cameras[np.unique(view), :, :3])
    if abs(in_use.sum()) == len(in_use):
        shared = -1.0 if in_use.sum() < 0 and lead.sum() < 0 else 1.0
        landslide = (cast >= _LEAST_LANDSLIDE) & (cast - shared * lead >= 2 * _LANDSLIDE * cast)
        return np.where(landslide, -shared, shared)
    return np.where(lead == 0, like_most(cameras[..., :3], np.unique(view)), np.sign(lead))


def like_most(matrices: Floats, in_use: Ints) -> Floats:
    """±1 for each 3×3 matrix: the sign that gives it the handedness of most of those in use."""
    hands = handedness(matrices)
    return np.where(hands * (-1 if hands[in_use].sum() < 0 else 1) < 0, -1.0, 1.0)


def handedness(matrices: Floats) -> Floats:
    determinants = np.linalg.det(np.nan_to_num(unit(matrices)))
    return np.where(np.abs(determinants) > _SINGULAR, np.sign(determinants), 0.0)


def as_signs(signs: ArrayLike, count: int, name: str = "signs") -> Floats:
    given = as_floats(signs, name)
    if given.shape not in ((), (count,)) or (np.abs(given) != 1).any():
        raise InputError(f"{name} must be 1, -1, or a vector of {count} of them")
    return np.broadcast_to(given, count)
