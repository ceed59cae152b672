"""Simulated reconstructions of any size, for every camera model.

The cameras stand on a wavy ring and look inwards. With many of them the ring grows, and each point lies in
front of the views that see it, so the parallax and the field of view stay those of a small scene.
"""

from dataclasses import replace

import numpy as np

from geometry.core.distortion import B1, TERMS
from geometry.core.errors import InputError
from geometry.core.lenses import PROJECTIVE, Lens, terms_from_params
from geometry.core.rotations import pose_from, rotation_from_vector
from geometry.core.scene import Scene
from geometry.core.tracks import Tracks
from moments.support.arrays import Floats, Ints

_TYPICAL_LENS = np.array([800, 790, 320, 240, -0.1, 0.03, 0.002, -0.001])  # fx, fy, cx, cy, k1, k2, p1, p2
_OTHER_TERMS = 0.003
_TYPICAL_BENDS = {"FOV": [0.9], "SIMPLE_DIVISION": [-0.1], "DIVISION": [-0.1], "EUCM": [0.6, 1.1]}
_LEAST_DEPTH = 10.0
_SPACING = 0.5  # between neighbours on a large ring


def scene(
    views: int = 8,
    points: int = 200,
    *,
    model: str = "SIMPLE_RADIAL",
    shared_lens: bool = True,
    track_length: int | None = None,
    sequential: bool = True,
    noise: float = 0.5,
    seed: int = 0,
) -> Scene:
    """True cameras and points, and observations with Gaussian noise of `noise` pixels in each coordinate.

    Args:
        views, points: How many of each.
        model: The lens model, as for `Lens`.
        shared_lens: All views have one lens.
        track_length: How many views see each point; all, by default.
        sequential: Those views are neighbours, as in a video, and not from anywhere, as in a collection.
        noise: The standard deviation, in pixels.
        seed: Of the random numbers.

    Returns:
        The scene.

    Example:
        >>> simulate.scene(views=4, points=30).points.shape
        (30, 3)
    """
    length = views if track_length is None else track_length
    if not (1 <= length <= views and points >= 1 and noise >= 0):
        raise InputError("a simulated scene needs points ≥ 1, 1 ≤ track_length ≤ views and noise ≥ 0")
    random = np.random.default_rng(seed)
    radius = max(_LEAST_DEPTH, views * _SPACING / (2 * np.pi))
    depth = min(radius, max(_LEAST_DEPTH, 1.5 * _SPACING * length)) if sequential else radius
    seen = _visibility(views, points, length, sequential, random)
    middles = (radius - depth) * _outwards(2 * np.pi * seen[:, length // 2] / views)
    positions = middles + depth * random.uniform(-0.2, 0.2, (points, 3))
    tracks = Tracks(np.repeat(np.arange(points), length), seen.ravel(), np.zeros((seen.size, 2)))
    lenses = [_lens(model, random) for _ in range(1 if shared_lens else views)]
    poses = _ring(views, radius, depth, random)
    if model == "BAL":
        poses *= [[1], [-1], [-1]]
    blind = Scene(poses, tracks, positions, lenses)
    if model == PROJECTIVE:
        blind = Scene(blind.cameras, tracks, positions)
    pixels = blind.residuals() + noise * random.normal(size=tracks.xy.shape)
    return replace(blind, tracks=Tracks(tracks.point, tracks.view, pixels, points, views))


def disturbed(scene: Scene, pixels: float = 5.0, *, cameras: bool = True, seed: int = 0) -> Scene:
    """A start for adjustment: points, and cameras outside rigs, moved at random by about `pixels` each.

    Args:
        scene: Any scene.
        pixels: The size of the errors that the moves cause.
        cameras: Move the cameras too.
        seed: Of the random numbers.

    Returns:
        A moved copy.

    Example:
        >>> bool(simulate.disturbed(simulate.scene()).rms > 1)
        True
    """
    random = np.random.default_rng(seed)
    seen = scene.tracks.select(scene.usable)
    matrices, points = scene.cameras[seen.view], scene.points[seen.point]
    # A pixel's width at the point, from the derivative of the projection.
    depths = np.einsum("mi,mi->m", matrices[:, 2, :3], points) + matrices[:, 2, 3]
    slopes = np.linalg.norm(matrices[:, 0, :3] - seen.xy[:, :1] * matrices[:, 2, :3], axis=1)
    widths = np.full(len(scene.points), np.inf)
    np.minimum.at(widths, seen.point, np.abs(depths) / slopes)
    shifts = pixels * np.nan_to_num(widths, posinf=0)[:, None] * random.normal(size=scene.points.shape)
    poses = scene.poses
    if cameras and scene.rigs is None:
        motions = pixels * random.normal(size=(len(poses), 3)) * [1, 1, 0]
        turns = rotation_from_vector(motions / scene.K[:, :1, 0])
        slides = np.eye(3) + motions[:, :, None] * [0, 0, 1]
        poses = np.where(scene.projective[:, None, None], slides, turns) @ poses
    return replace(scene, poses=poses, points=scene.points + shifts)


def _visibility(views: int, points: int, length: int, sequential: bool, random: np.random.Generator) -> Ints:
    """(points, length): distinct views for each point."""
    offsets = np.arange(length)
    if not sequential:
        offsets = offsets + np.sort(random.integers(views - length + 1, size=(points, length)), axis=1)
    return (random.integers(views, size=(points, 1)) + offsets) % views


def _outwards(angles: Floats) -> Floats:
    return np.column_stack([np.sin(angles), np.zeros(len(angles)), -np.cos(angles)])


def _ring(views: int, radius: float, depth: float, random: np.random.Generator) -> Floats:
    angles = 2 * np.pi * np.arange(views) / views
    centres = radius * _outwards(angles) + depth * random.uniform(-0.1, 0.1, (views, 3))
    # Cameras whose axes all meet, or are all level, could not be calibrated.
    wobble = rotation_from_vector(random.uniform(-0.1, 0.1, (views, 3)))
    rotations = wobble @ rotation_from_vector(angles[:, None] * [0, 1, 0])
    return pose_from(rotations, -np.einsum("vij,vj->vi", rotations, centres))


def _lens(model: str, random: np.random.Generator) -> Lens:
    model = "PINHOLE" if model == PROJECTIVE else model
    signs = [-1, -1, 1, 1, 1, 1, 1, 1] if model == "BAL" else 1
    terms, bends = np.full(len(TERMS), _OTHER_TERMS), _TYPICAL_BENDS.get(model, [])
    terms[:8], terms[B1 : B1 + len(bends)] = _TYPICAL_LENS * signs * random.uniform(0.98, 1.02, 8), bends
    return Lens(model, np.zeros(terms_from_params(model).shape[1]), size=(640, 480)).with_coefficients(terms)
