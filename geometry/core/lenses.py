"""Lens models, each a choice among the terms of the general lens in `distortion`.

A BAL or Bundler camera looks down −Y₃, which makes fx = fy = −f. A PROJECTIVE camera has no parameters:
fx = fy = 1, and its "pose" is any 3×4 matrix.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from geometry.core import distortion
from geometry.core.distortion import PROJECTION, TERMS, Projection
from geometry.core.matches import LARGEST_COORDINATE, as_pixels, as_points
from moments.support.arrays import EPSILON, Floats, as_floats
from moments.support.errors import InputError

PROJECTIVE = "PROJECTIVE"
_ONE_FOCAL, _TWO_FOCALS, _OPENCV = ("f", "cx", "cy"), TERMS[:4], TERMS[:8]

# Each model's parameters, in the order of its files.
MODELS: dict[str, tuple[str, ...]] = {
    PROJECTIVE: (),
    "BAL": ("f", "k1", "k2"),
    "SIMPLE_PINHOLE": _ONE_FOCAL,
    "PINHOLE": _TWO_FOCALS,
    "SIMPLE_RADIAL": (*_ONE_FOCAL, "k1"),
    "RADIAL": (*_ONE_FOCAL, "k1", "k2"),
    "OPENCV": _OPENCV,
    "FULL_OPENCV": (*_OPENCV, "k3", "k4", "k5", "k6"),
    "SIMPLE_FISHEYE": _ONE_FOCAL,
    "FISHEYE": _TWO_FOCALS,
    "SIMPLE_RADIAL_FISHEYE": (*_ONE_FOCAL, "k1"),
    "RADIAL_FISHEYE": (*_ONE_FOCAL, "k1", "k2"),
    "OPENCV_FISHEYE": (*_TWO_FOCALS, "k1", "k2", "k3", "k4"),
    "THIN_PRISM_FISHEYE": (*_OPENCV, "k3", "k4", "sx1", "sy1"),
    "RAD_TAN_THIN_PRISM_FISHEYE": (
        *_TWO_FOCALS,
        *("k0", "k1", "k2", "k3", "k4", "k5", "p0", "p1", "s0", "s1", "s2", "s3"),
    ),
    "FOV": (*_TWO_FOCALS, "omega"),
    "SIMPLE_DIVISION": (*_ONE_FOCAL, "k1"),
    "DIVISION": (*_TWO_FOCALS, "k1"),
    "EUCM": (*_TWO_FOCALS, "alpha", "beta"),
}
# Where a model's last parameters are not the terms of their own names, the terms that they are.
_LAST_TERMS = {
    "FULL_OPENCV": ("d1", "d2", "d3"),
    "RAD_TAN_THIN_PRISM_FISHEYE": (
        "b1",
        "b2",
        "b3",
        "b4",
        "b5",
        "b6",
        "p2",
        "p1",
        "sx1",
        "sx2",
        "sy1",
        "sy2",
    ),
    "FOV": ("b1",),
    "SIMPLE_DIVISION": ("b1",),
    "DIVISION": ("b1",),
    "EUCM": ("b1", "b2"),
}
# By the last word of a model's name. Any other is perspective.
_PROJECTIONS = {
    "FISHEYE": Projection.EQUIDISTANT,
    "FOV": Projection.FIELD_OF_VIEW,
    "DIVISION": Projection.DIVISION,
    "EUCM": Projection.UNIFIED,
}


@dataclass(frozen=True, eq=False)
class Lens:
    """Intrinsics, which several views may share.

    Args:
        model: A name in `MODELS`: COLMAP's camera models, "BAL" and "PROJECTIVE". A lens of any other model
            can be read and written, but projecting through it is an error.
        params: In the order of `MODELS[model]`, which is COLMAP's.
        size: (width, height), where known.

    Example:
        >>> Lens("SIMPLE_RADIAL", [800, 320, 240, -0.1]).project([[0.5, 0, 1]])
        array([[710., 240.]])
    """

    model: str = PROJECTIVE
    params: Floats = ()  # type: ignore[assignment]
    size: tuple[int, int] | None = None

    def __post_init__(self) -> None:
        params = as_floats(self.params, f"params of the {self.model} lens").copy()
        names = MODELS.get(self.model)
        if names is not None and params.shape != (len(names),):
            raise InputError(
                f"a {self.model} lens takes {len(names)} params ({', '.join(names)}), "
                f"not an array of shape {params.shape}"
            )
        object.__setattr__(self, "params", params)

    @classmethod
    def from_opencv(cls, K: ArrayLike, distortion: ArrayLike | None, *, fisheye: bool = False) -> "Lens":
        """The lens of an OpenCV calibration.

        Args:
            K: The camera matrix, [[fx, 0, cx], [0, fy, cy], [0, 0, 1]].
            distortion: OpenCV's 4, 5 or 8 coefficients (k1, k2, p1, p2, k3, k4, k5, k6), or None.
            fisheye: The coefficients are the four of `cv2.fisheye`.

        Returns:
            A PINHOLE, OPENCV, FULL_OPENCV or OPENCV_FISHEYE lens that projects as OpenCV does.

        Example:
            >>> Lens.from_opencv([[800, 0, 320], [0, 800, 240], [0, 0, 1]], [-0.1, 0.03, 0, 0, 0.01]).model
            'FULL_OPENCV'
        """
        matrix = as_floats(K, "K")
        if matrix.shape != (3, 3) or (matrix[[1, 2, 2, 2], [0, 0, 1, 2]] != [0, 0, 0, 1]).any():
            raise InputError(f"K must be [[fx, 0, cx], [0, fy, cy], [0, 0, 1]], not {matrix.tolist()}")
        pinhole = matrix[[0, 1, 0, 1], [0, 1, 2, 2]]
        if not pinhole[:2].all():
            raise InputError(f"K has the focal lengths {pinhole[0]:g} and {pinhole[1]:g}: neither may be 0")
        if matrix[0, 1]:
            raise InputError(
                f"K has a skew of {matrix[0, 1]:g}, which no lens model holds: set K[0, 1] to 0, as "
                "cv2.projectPoints takes it to be, or calibrate a fisheye with CALIB_FIX_SKEW"
            )
        given = as_floats([] if distortion is None else distortion, "distortion").ravel()
        if len(given) not in ((0, 4) if fisheye else (0, 4, 5, 8, 12, 14)) or given[8:].any():
            wanted = "4, for a fisheye" if fisheye else "4, 5 or 8; thin prisms and tilt are not supported"
            raise InputError(f"distortion has {len(given)} coefficients, but must have {wanted}")
        model = "OPENCV_FISHEYE" if fisheye else {0: "PINHOLE", 4: "OPENCV"}.get(len(given), "FULL_OPENCV")
        return cls(model, np.concatenate([pinhole, given, np.zeros(8)])[: len(MODELS[model])])

    @property
    def forward(self) -> float:
        """The sign of Y₃ in front of the camera."""
        return _forward(self.model)

    @property
    def terms(self) -> Floats:
        """This lens as the general one: the values of `distortion.TERMS`."""
        terms = terms_from_params(self.model) @ self.params
        terms[:2] += self.model == PROJECTIVE
        terms[PROJECTION] = _PROJECTIONS.get(self.model.rpartition("_")[2], Projection.PERSPECTIVE)
        return terms

    @property
    def coefficients(self) -> Floats:
        """fx, fy, cx, cy, k1, k2, p1 and p2, of a lens that has no other terms."""
        terms = self.terms
        if terms[8:].any():
            raise InputError(
                f"this {self.model} lens has more than OPENCV's eight coefficients: use its params"
            )
        return terms[:8]

    @property
    def K(self) -> Floats:
        """The calibration matrix, signed so that (KY)₃ > 0 in front of the camera."""
        fx, fy, cx, cy = self.terms[:4]
        return self.forward * np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]]) + 0.0

    def project(self, points: ArrayLike) -> Floats:
        """The (N, 2) pixels, with distortion, of (N, 3) points in the camera's own frame."""
        in_camera = as_points(points)
        return distortion.project(in_camera, self.terms[None], np.zeros(len(in_camera), dtype=np.int64))

    def undistort(self, pixels: ArrayLike) -> Floats:
        """Where a pinhole camera with this lens's `K` would have seen these pixels.

        Args:
            pixels: (N, 2), or OpenCV's (N, 1, 2).

        Returns:
            (N, 2) pixels, as from `cv2.undistortPoints(..., P=K)`. A row is NaN if no ray in front of the
            camera reaches its pixel: where the model folds back, or a fisheye sees 90° or more off its axis.

        Example:
            >>> Lens("SIMPLE_RADIAL", [800, 320, 240, -0.1]).undistort([[710, 240]]).round(6)
            array([[720., 240.]])
        """
        seen = as_pixels(pixels, "pixels")
        return distortion.undistort(seen, self.terms[None], np.zeros(len(seen), dtype=np.int64))

    def with_coefficients(self, coefficients: Floats) -> "Lens":
        """The lens of this model whose first `terms` are nearest to these."""
        matrix, terms = (
            terms_from_params(self.model),
            np.append(coefficients, self.terms[len(coefficients) :]),
        )
        return replace(self, params=terms @ matrix / np.square(matrix).sum(axis=0))


def _forward(model: str) -> float:
    return -1.0 if model == "BAL" else 1.0


@cache
def terms_from_params(model: str) -> Floats:
    """The matrix that takes a model's parameters to the general lens's terms."""
    if model not in MODELS:
        raise InputError(
            f"the camera model {model} is not supported: undistort the images, or use one of "
            + ", ".join(MODELS)
        )
    names, last = MODELS[model], _LAST_TERMS.get(model, ())
    matrix = np.zeros((len(TERMS), len(names)))
    for column, name in enumerate(names[: len(names) - len(last)] + last):
        if name == "f":
            matrix[:2, column] = _forward(model)
        else:
            matrix[TERMS.index(name), column] = 1.0
    matrix.flags.writeable = False
    return matrix


def as_pinhole(intrinsics: "ArrayLike | Lens", pixels: Floats, name: str) -> tuple[Floats, Floats]:
    """K with K₃₃ = ±1, and `pixels` undistorted. The ray K⁻¹(x, 1) points to the front of the camera."""
    if isinstance(intrinsics, Lens):
        if intrinsics.model == PROJECTIVE:
            raise InputError(f"{name} is a PROJECTIVE lens, which has no calibration: give a focal length")
        return _as_calibration(intrinsics.K, name), intrinsics.undistort(pixels)
    return _as_calibration(intrinsics, name), pixels


def lens_note(*intrinsics: object) -> str:
    """What a result's message says if any of these is a lens that distorts."""
    distorts = any(isinstance(each, Lens) and each.terms[4:].any() for each in intrinsics)
    return "The errors are in undistorted pixels." if distorts else ""


def reached_by_rays(pixels: Floats, name: str, *, required: bool) -> np.ndarray:
    """Which of these undistorted pixels exist. If all are `required`, one that does not is an error."""
    reached = ~np.isnan(pixels[:, 0])
    if required and not reached.all():
        raise InputError(
            f"row {reached.argmin()} of {name} lies where the lens cannot be inverted, or 90° or more off its "
            "axis: remove it, or give a threshold to have it left out"
        )
    return reached


def _as_calibration(value: ArrayLike, name: str) -> Floats:
    K = as_floats(value, name)
    if K.shape != (3, 3):
        raise InputError(f"{name} must have shape (3, 3), or be a Lens, not {K.shape}")
    (a, b, _), (c, d, _), (g, h, last) = K.tolist()
    flat = abs(a * d - b * c) <= 4 * EPSILON * (a * a + b * b + c * c + d * d)
    if flat or not max(abs(g), abs(h)) < 1e3 * EPSILON * abs(last):
        raise InputError(
            f"{name} must be invertible, as [[fx, s, cx], [0, fy, cy], [0, 0, 1]], but is {K.tolist()}: "
            "if the principal point is in its last row, transpose it"
        )
    # diag(f, f, −1) looks down −z, as a BAL camera does. A wholly negated K is the usual camera.
    K = K / (last if max(a, d) < 0 else abs(last))
    K[2, :2] = 0.0
    # The proofs square errors in pixels, and do not charge for underflow or overflow.
    if not 1 / LARGEST_COORDINATE <= max(map(abs, (a, b, c, d))) / abs(last) <= LARGEST_COORDINATE:
        raise InputError(
            f"{name} has a focal length beyond {LARGEST_COORDINATE:g} or its inverse: change the units"
        )
    return K
