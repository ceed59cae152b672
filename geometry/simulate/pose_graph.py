"""A simulated robot that walks the streets of a town, and recognises the corners that it has seen."""

import numpy as np

from geometry.core.errors import InputError
from geometry.core.pose_graph import PoseGraph
from geometry.core.rotations import pose_from, rotation_from_vector
from moments.support.arrays import Floats, Ints

_BLOCK = 10  # steps of length 1 from one corner to the next


def pose_graph(
    poses: int = 1000, *, dimension: int = 3, noise: float = 0.05, angle_noise: float = 0.5, seed: int = 0
) -> tuple[PoseGraph, Floats]:
    """A pose graph with odometry and loop closures, whose own poses are dead reckoning.

    Args:
        poses: How many. The town grows with them.
        dimension: 2, or 3 for a town on hills.
        noise: The standard deviation of each coordinate of a measured translation. A step has length 1.
        angle_noise: That of a measured rotation about each axis, in degrees.
        seed: Of the random numbers.

    Returns:
        The graph, and the true poses.

    Example:
        >>> graph, truth = pose_graph(100, dimension=2)
        >>> truth.shape
        (100, 2, 3)
    """
    if poses < 2 or dimension not in (2, 3) or not (noise > 0 and angle_noise > 0):
        raise InputError("a simulated pose graph needs poses ≥ 2, dimension 2 or 3, and positive noise")
    random, d, sigma = np.random.default_rng(seed), dimension, np.radians(angle_noise)
    places, headings = _walk(poses, random)
    truth = np.tile(np.eye(4), (poses, 1, 1))
    truth[:, :3, :3], truth[:, :2, 3] = rotation_from_vector(np.outer(headings, [0, 0, 1])), places
    if d == 3:
        truth[:, :3, :3] = truth[:, :3, :3] @ rotation_from_vector(random.normal(0, 0.1, (poses, 3)))
        truth[:, 2, 3] = 3 * np.sin(places / 17).sum(axis=1)
    pairs = np.vstack([np.column_stack([np.arange(poses - 1), np.arange(1, poses)]), _revisits(places)])
    measured = np.linalg.solve(truth[pairs[:, 0]], truth[pairs[:, 1]])
    turns = random.normal(0, sigma, (len(pairs), 3)) * [d == 3, d == 3, 1]
    measured[:, :3, :3] = measured[:, :3, :3] @ rotation_from_vector(turns)
    measured[:, :d, 3] += random.normal(0, noise, (len(pairs), d))
    reckoned = truth.copy()
    for step in range(1, poses):
        reckoned[step] = reckoned[step - 1] @ measured[step - 1]
    measured, reckoned, truth = (
        pose_from(each[:, :d, :d], each[:, :d, 3]) for each in (measured, reckoned, truth)
    )
    information = np.diag(np.repeat([noise**-2, sigma**-2], [d, 2 * d - 3]))
    return PoseGraph(pairs, measured, information, reckoned), truth


def _walk(poses: int, random: np.random.Generator) -> tuple[Ints, Floats]:
    """The places and headings of a walk that turns at random at corners, and stays within the town."""
    blocks = -(-poses // _BLOCK)
    reach, corner, heading, headings = max(1, round(np.sqrt(blocks) / 3)), 0j, 1 + 0j, []
    for _ in range(blocks):
        ways = [heading * turn for turn in (1, 1j, -1j)]
        ways = [way for way in ways if max(abs((corner + way).real), abs((corner + way).imag)) <= reach]
        heading = ways[random.integers(len(ways))]
        corner += heading
        headings.append(heading)
    steps = np.repeat(headings, _BLOCK)[:poses]
    places = np.cumsum(steps) - steps
    return np.column_stack([places.real, places.imag]).astype(np.int64), np.angle(steps)


def _revisits(places: Ints) -> Ints:
    """Each pose that stands where an earlier one stood, after the latest of those."""
    order = np.lexsort(places.T)
    again = (places[order[1:]] == places[order[:-1]]).all(axis=1)
    return np.column_stack([order[:-1][again], order[1:][again]])
