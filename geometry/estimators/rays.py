"""Centres and points from rays of known direction, of which some are wrong. Nothing is proved.

Points tie the cameras together, so collinear centres are no special case. First a convex problem, which needs
no start (Özyeşil and Singer's least unsquared deviations): for the unit ray v from a centre C to a point X,

    minimise  Σ w‖X − C − s·v‖   over the centres, the points, and a length s ≥ 1 for each ray.

It favours short rays. So the angles themselves are then minimised, under the Cauchy loss.
"""

import numpy as np

from geometry.core.tracks import Tracks
from geometry.ratios.laplacian import Laplacian
from geometry.ratios.network import Network
from geometry.ratios.problem import unit
from moments.local.partitioned import partitioned_least_squares
from moments.support.arrays import Floats
from moments.support.threads import one_blas_thread

_REWEIGHTINGS = 20
# Deviations below this, where the shortest rays have length 1, are weighted alike.
_SMALL_DEVIATION = 3e-3
# The stiffness along a ray that is longer than 1, beside 1 across it. It keeps each step's equations definite.
_ALONG = 1e-4
_ANGULAR_STEPS = 25


@one_blas_thread()
def place_on_rays(
    tracks: Tracks, rays: Floats, weights: np.ndarray, scale: float
) -> tuple[Floats, Floats, Floats]:
    """The centres and points, NaN where not in `tracks`, and the angle by which each ray misses its point.

    `rays` is (M,3), in the world's frame. Angles above `scale`, in radians, are discounted. The tracks must
    connect their views, and each have two or more observations.
    """
    (views, view), (points, point) = (
        np.unique(each, return_inverse=True) for each in (tracks.view, tracks.point)
    )
    rays, count = unit(rays), len(views)
    network = Network(
        np.empty((len(rays), 3, 3)), np.ones(len(rays)), view, count + point, count, count + len(points)
    )
    x = _least_deviations(network, rays, weights)

    def residuals(centres: Floats, positions: Floats) -> Floats:
        return unit(positions[point] - centres[view]) - rays

    def jacobians(centres: Floats, positions: Floats) -> tuple[Floats, Floats]:
        edges = positions[point] - centres[view]
        by_point = (np.eye(3) - _outer(unit(edges))) / np.linalg.norm(edges, axis=1)[:, None, None]
        return -by_point, by_point

    fit = partitioned_least_squares(
        residuals,
        x[:count],
        x[count:],
        jacobians,
        block_of_row=point,
        group_of_row=view,
        isotropic_blocks=True,
        loss="cauchy",
        loss_scale=scale,
        tolerance=1e-3,
        max_iterations=_ANGULAR_STEPS,
    )
    centres, positions = np.full((tracks.n_views, 3), np.nan), np.full((tracks.n_points, 3), np.nan)
    centres[views], positions[points] = fit.shared, fit.blocks
    chords = np.linalg.norm(residuals(fit.shared, fit.blocks), axis=1)
    return centres, positions, 2 * np.arcsin(np.minimum(chords / 2, 1))


def _least_deviations(network: Network, rays: Floats, trust: np.ndarray) -> Floats:
    """By reweighted least squares, in which the rays that are too short are held at length 1."""
    x, along = np.zeros((network.nodes, 3)), _outer(rays)
    for _ in range(_REWEIGHTINGS):
        edges = network.incidence @ x
        lengths = np.einsum("mi,mi->m", edges, rays)
        deviations = edges - np.maximum(lengths, 1)[:, None] * rays
        weights = trust / np.maximum(np.linalg.norm(deviations, axis=1), _SMALL_DEVIATION)
        give = np.where(lengths < 1, 0, 1 - _ALONG**0.5)
        system = Laplacian(
            network, np.sqrt(weights)[:, None, None] * (np.eye(3) - give[:, None, None] * along)
        )
        x -= system.solve(network.incidence.T @ (weights[:, None] * deviations))
    return x


def _outer(vectors: Floats) -> Floats:
    return vectors[:, :, None] * vectors[:, None]
