"""Each observation's reprojection error and its derivatives.

A view is a 3×4 matrix and the terms of the general lens. With Y = pose·X, where a point X of three
coordinates has a fourth of 1, the steps are

    a rigid pose          Y ← exp([w]×) Y + τ                   6 numbers (w, τ)
    a projective camera   Y ← Y + Δ·X                           12 numbers, Δ by rows
    a lens                terms[slots[k]] += δₖ                       `slots` names a term, or ±f

A rigid pose turns about the camera's own centre, so its derivative, (−[Y]×, I), has no singular rotation
and does not depend on where the world's origin is.
"""

import numpy as np

from geometry.core import distortion
from geometry.core.distortion import B1, PROJECTION, TERMS
from moments.support.arrays import Floats, Ints
from moments.support.jit import compiled_with, kernel

inlined = compiled_with(inline="always")
_bend = kernel(distortion.bend)
_distort = inlined(distortion.distort)
_distortion_jacobian = inlined(distortion.distortion_jacobian)

# The slots that are no single term: both focal lengths, forwards and backwards; and none.
FOCAL, NEGATED_FOCAL, UNUSED = range(len(TERMS), len(TERMS) + 3)


@inlined
def _in_camera(poses: Floats, v: np.uint64, points: Floats, p: np.uint64, i: int) -> float:
    last = points[p, 3] if points.shape[1] == 4 else 1.0
    total = poses[v, i, 0] * points[p, 0] + poses[v, i, 1] * points[p, 1] + poses[v, i, 2] * points[p, 2]
    return total + poses[v, i, 3] * last


@kernel
def fill_residuals(
    poses: Floats, lens: Floats, points: Floats, view: Ints, point: Ints, xy: Floats, e: Floats
) -> None:
    for m in range(len(view)):
        v, p = np.uint64(view[m]), np.uint64(point[m])
        depth = _in_camera(poses, v, points, p, 2)
        x, y = _in_camera(poses, v, points, p, 0) / depth, _in_camera(poses, v, points, p, 1) / depth
        if lens[v, PROJECTION]:
            g = _bend(x * x + y * y, lens[v], int(lens[v, PROJECTION]))[0]
            x, y = g * x, g * y
        bent_x, bent_y, _, _ = _distort(x, y, lens[v])
        e[m, 0] = lens[v, 0] * bent_x + lens[v, 2] - xy[m, 0]
        e[m, 1] = lens[v, 1] * bent_y + lens[v, 3] - xy[m, 1]


@kernel
def fill_jacobians(
    poses: Floats,
    lens: Floats,
    points: Floats,
    view: Ints,
    point: Ints,
    slots: Ints,
    by: Floats,
    A: Floats,
    B: Floats,
) -> None:
    """A by the view's step, its pose first, and B by the point's. `by` is zeros, (2, UNUSED + 1)."""
    pose_size = A.shape[2] - slots.shape[1]
    by[0, 2] = by[1, 3] = 1.0
    has_rare_terms = False
    for slot in slots.flat:
        has_rare_terms |= 8 <= int(slot) < FOCAL
    for m in range(len(view)):
        v, p = np.uint64(view[m]), np.uint64(point[m])
        Y0, Y1 = _in_camera(poses, v, points, p, 0), _in_camera(poses, v, points, p, 1)
        Y2 = _in_camera(poses, v, points, p, 2)
        inverse = 1 / Y2
        x0, y0 = Y0 * inverse, Y1 * inverse
        g, g_by_s, g_by_b1, g_by_b2 = 1.0, 0.0, 0.0, 0.0
        if lens[v, PROJECTION]:
            g, g_by_s, g_by_b1, g_by_b2 = _bend(x0 * x0 + y0 * y0, lens[v], int(lens[v, PROJECTION]))
        x, y = g * x0, g * y0
        s = x * x + y * y
        bent_x, bent_y, radial, reciprocal = _distort(x, y, lens[v])
        xx, xy, yx, yy = _distortion_jacobian(x, y, lens[v], radial, reciprocal)
        for i in range(2):
            focal = lens[v, i]
            if i == 0:
                own, bent, by_x, by_y, by_p1, by_p2 = x, bent_x, xx, xy, 2 * x * y, s + 2 * x * x
            else:
                own, bent, by_x, by_y, by_p1, by_p2 = y, bent_y, yx, yy, s + 2 * y * y, 2 * x * y
            by_g = focal * (by_x * x0 + by_y * y0)
            d0 = inverse * (focal * g * by_x + 2 * g_by_s * by_g * x0)  # pixel i by Y
            d1 = inverse * (focal * g * by_y + 2 * g_by_s * by_g * y0)
            d2 = -(d0 * x0 + d1 * y0)
            for j in range(points.shape[1]):
                B[m, i, j] = d0 * poses[v, 0, j] + d1 * poses[v, 1, j] + d2 * poses[v, 2, j]
            if pose_size == 6:
                A[m, i, 0], A[m, i, 1], A[m, i, 2] = Y1 * d2 - Y2 * d1, Y2 * d0 - Y0 * d2, Y0 * d1 - Y1 * d0
                A[m, i, 3], A[m, i, 4], A[m, i, 5] = d0, d1, d2
            else:
                for j in range(4):
                    X = points[p, j]
                    A[m, i, j], A[m, i, 4 + j], A[m, i, 8 + j] = d0 * X, d1 * X, d2 * X
            by_k1 = focal * own * s * reciprocal
            by[i, i], by[i, FOCAL], by[i, NEGATED_FOCAL] = bent, bent, -bent
            by[i, 4], by[i, 5], by[i, 6], by[i, 7] = by_k1, by_k1 * s, focal * by_p1, focal * by_p2
            if has_rare_terms:
                by[i, 8], by[i, 9] = by_k1 * s * s, by_k1 * s * s * s
                by[i, 10], by[i, 11], by[i, 12] = -radial * by_k1, -radial * by[i, 5], -radial * by[i, 8]
                by[i, 13 + 2 * i], by[i, 14 + 2 * i] = focal * s, focal * s * s
                by[i, B1], by[i, B1 + 1] = by_g * g_by_b1, by_g * g_by_b2
                # Only the equidistant series goes on, each term θ² times the one before.
                for j in range(B1 + 2, PROJECTION):
                    by[i, j] = by[i, j - 1] * g_by_b2 / g_by_b1 if g_by_b1 else 0.0
            for k in range(slots.shape[1]):
                A[m, i, pose_size + k] = by[i, np.uint64(slots[v, k])]
