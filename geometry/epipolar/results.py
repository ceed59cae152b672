"""What the estimates of fundamental and essential matrices return."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple

from moments.support.arrays import Bools, Floats
from moments.support.results import Result


class ProofMethod(StrEnum):
    """The argument that closed the gap."""

    CLOSED_FORM = "closed_form"
    SUBDIVISION = "subdivision"
    RELAXATION = "relaxation"
    EIGENVALUE = "eigenvalue"
    NONE = "none"


class Degeneracy(StrEnum):
    """Why the matches do not determine one matrix. A result's `message` says more."""

    COINCIDENT = "coincident"
    COLLINEAR = "collinear"
    REPEATED_MATCHES = "repeated_matches"
    PLANAR_OR_ROTATION = "planar_or_rotation"
    CRITICAL_SURFACE = "critical_surface"
    SEVEN_MATCHES = "seven_matches"
    FIVE_MATCHES = "five_matches"
    NEARLY_PLANAR = "nearly_planar"
    UNUSABLE = "unusable"
    PLANAR = "planar"
    PURE_ROTATION = "pure_rotation"
    SHORT_BASELINE = "short_baseline"
    AMBIGUOUS = "ambiguous"
    THREE_POINTS = "three_points"


_EXPLANATIONS = {
    Degeneracy.COINCIDENT: "All the points of one image coincide, so they determine nothing.",
    Degeneracy.COLLINEAR: "The points of one image are collinear, so many matrices fit equally well.",
    Degeneracy.REPEATED_MATCHES: "Too few of the matches are distinct, so many matrices fit equally well.",
    Degeneracy.PLANAR_OR_ROTATION: (
        "A homography maps one image to the other (a planar scene or a pure rotation), so several matrices "
        "fit equally well: use estimate_homography."
    ),
    Degeneracy.CRITICAL_SURFACE: (
        "The points and both cameras lie on one quadric, as a plane and one more point do, so several "
        "matrices fit equally well: add matches off it."
    ),
    Degeneracy.SEVEN_MATCHES: "Seven matches fit each matrix in `solutions` exactly: an eighth would choose.",
    Degeneracy.FIVE_MATCHES: (
        "At most five of the matches are independent, so several essential matrices fit: a sixth would choose."
    ),
    Degeneracy.NEARLY_PLANAR: (
        "The parallax is little more than the noise (a nearly planar scene or nearly pure rotation), so the "
        "epipoles of even the optimal matrix are unreliable."
    ),
    Degeneracy.PLANAR: (
        "The points are planar to within the noise. A plane has two poses, and only the points that one of them "
        "puts behind a camera tell them apart: see `alternatives`."
    ),
    Degeneracy.PURE_ROTATION: "A pure rotation explains the matches to within the noise, so t means nothing.",
    Degeneracy.SHORT_BASELINE: (
        "The baseline is too short for the noise: the parallax is only a few times the errors, so t and the "
        "depths are unreliable."
    ),
    Degeneracy.THREE_POINTS: (
        "Three points fit up to four poses exactly, of which `alternatives` holds the others: a fourth would choose."
    ),
    Degeneracy.AMBIGUOUS: (
        "Other poses fit to within the noise: those in `alternatives`, or, if there are none, poses 10° from this "
        "one. More matches, spread more widely, would choose."
    ),
}


def sentences(*parts: str) -> str:
    return " ".join(part for part in parts if part)


class Answer(NamedTuple):
    """One pair's estimate in normalised coordinates. `solutions` is (k, 9), the best first."""

    solutions: Floats
    cost: float
    bound: float
    proof: ProofMethod
    unique: bool
    degeneracy: Degeneracy | None = None
    lost_to_rounding: bool = False  # it was certified until it was moved to the user's origin

    def figures(self) -> dict[str, Any]:
        """The fields of an `EpipolarEstimate` that do not depend on pixels."""
        return {
            "cost": self.cost,
            "bound": self.bound,
            "gap": self.cost - self.bound,
            "certified": self.proof is not ProofMethod.NONE,
            "proof": self.proof,
            "unique": self.unique,
            "degeneracy": self.degeneracy,
        }

    def message(self, inliers: int, matches: int, method: str = "auto") -> str:
        """What a user should know beyond the figures; usually nothing."""
        said = [_EXPLANATIONS[self.degeneracy]] if self.degeneracy else []
        if self.proof is ProofMethod.NONE and method == "eight_point":
            said.append("The eight-point estimate is not proved optimal: use the method 'auto'.")
        elif self.lost_to_rounding:
            said.append(
                "Rounding to these coordinates spoils the optimum: move their origin nearer to the data."
            )
        elif self.proof is ProofMethod.NONE:
            said.append("No proof closed the gap: the least cost lies between the bound and the cost.")
        if inliers < matches:
            said.append(f"The bound covers the {inliers} inliers of {matches} matches, not their choice.")
        return sentences(*said)


@dataclass(frozen=True, repr=False, eq=False)
class EpipolarEstimate(Result):
    """An epipolar geometry, and how far from the least cost it is proved to be."""

    F: Floats
    """In pixels: x2ᵀ F x1 = 0, ‖F‖ = 1, det F = 0, and the first of its largest entries is positive."""
    cost: float
    bound: float
    """No feasible matrix costs less. It holds whether or not the gap closed."""
    gap: float
    certified: bool
    proof: ProofMethod
    unique: bool
    """The matrix is certified, and the proof also leaves no other minimiser but its negative."""
    degeneracy: Degeneracy | None
    pixel_error: float
    """The inliers' RMS Sampson distance."""
    inliers: Bools
    """The matches that the cost and the proof cover: all of them without a threshold."""
    message: str


@dataclass(frozen=True, repr=False, eq=False)
class Fundamental(EpipolarEstimate):
    """`cost` is Σ(q2ᵀ F q1)² over the inliers, in normalised coordinates and with F of unit norm there.

    With `cost="sampson"` it is the sum of their squared Sampson distances in pixels, and so is `eight_point_cost`.

    Far from the origin a matrix in pixels loses digits. `cost` and `pixel_error` are computed in normalised
    coordinates, and keep theirs.

    `degeneracy` says that the matches:

    - "coincident", "collinear": are all at one point, or on a line, in an image.
    - "repeated_matches": have fewer than 7 distinct rows (5 for E).
    - "planar_or_rotation": fit a homography. Without intrinsics, a plane and a pure rotation look alike.
    - "critical_surface": lie on a quadric through both cameras, such as a plane and one more point.
    - "seven_matches": are 7, with three solutions. With one solution, F is unique.
    - "five_matches": for E, are 5 or give at most five independent equations. One solution is returned.
    - "nearly_planar": have little more parallax than noise.
    - "unusable": in a batch, are too few or not finite. F is NaN, and the other pairs are still solved.

    Attributes:
        F: In pixels, with ‖F‖ = 1. The first of its largest entries is positive; entries within 0.01% tie.
        bound: No singular matrix costs less, whether F is certified or not. `gap` is `cost` less this.
        certified: The gap is at most 1e-6·cost plus a floor: at most 1e-12 px² a match, or 1e-10 of the trace of
            the algebraic cost's 9×9 matrix Q.
        proof: "closed_form", "subdivision", "relaxation", "eigenvalue" or "none".
        unique: F is certified, and the proof leaves no other minimiser but −F.
        degeneracy: None, or why the matches leave F open. One is named when a second matrix costs under
            1e-10·trace Q, and every method then gives the same F. "nearly_planar" is a heuristic on Q's eigenvalues.
        solutions: (k, 3, 3), F first: all one or three exact solutions of 7 matches.
        eight_point_cost: The cost of the eight-point estimate.
        pixel_error: The inliers' RMS Sampson distance.
        inliers: The mask of the matches that the cost and the proof cover.
        message: What else to know; usually nothing.
    """

    eight_point_cost: float
    solutions: Floats = field(repr=False)
    """(k, 3, 3), F first. There are three when seven matches have three exact solutions."""


@dataclass(frozen=True, repr=False, eq=False)
class Essential(EpipolarEstimate):
    """A pose X₂ = R X₁ + t with ‖t‖ = 1. `cost` is Σ(q2ᵀ E q1)² over the inliers, for q = K⁻¹x.

    From `estimate_essential`, `unique` is False if this pose fits the pixels much worse than the best one, puts over
    a tenth of the points clearly behind a camera, or has a rival within the noise.
    """

    E: Floats
    """[t]× R / √2, which has norm 1."""
    R: Floats
    t: Floats
    in_front: Bools
    """The inliers whose rays pass closest in front of both cameras."""
    cameras: Floats = field(repr=False)
    """K1 [I | 0] and K2 [R | t], for `triangulate`."""


@dataclass(frozen=True, repr=False, eq=False)
class RivalPose(Result):
    """Another local minimum of the Sampson error, over the same inliers."""

    R: Floats
    t: Floats
    cost: float
    in_front: Bools


@dataclass(frozen=True, repr=False, eq=False)
class RelativePose(Essential):
    """A pose X₂ = R X₁ + t with ‖t‖ = 1. `cost` is the sum of the inliers' squared Sampson distances, in pixels.

    `unique` says that the pose is certified, with no degeneracy and no other minimiser.

    A `degeneracy` is judged by the noise, which is estimated from the best fit's errors. A simpler model explains
    the data if Fisher's test at 1% cannot reject it, or if its extra errors are under twice the noise for a plane,
    or √2 times for a rotation. With few matches the noise is poorly known, so these names come readily. They never
    affect a certificate.

    In ranking poses, a point behind a camera is charged the error that it would have at infinity. That is nothing
    for a distant point, and it is capped, so that one wrong match cannot choose the pose. Of poses that then tie to
    within the noise, one with every point in front goes first.
    """

    alternatives: tuple[RivalPose, ...]
    """The other poses that fit to within the noise, and a plane's second pose; the best first."""
