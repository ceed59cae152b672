"""What a triangulated track is checked for: observations that disagree with the rest, and a narrow angle."""

import math

import numpy as np

from geometry.ratios.compiled import kernel
from geometry.ratios.descent import descend
from geometry.ratios.problem import Ratios
from geometry.ratios.starts import symmedian_points
from moments.support.arrays import Bools, Floats, Ints

# Pairs of observations tried in a track: all those of up to 9 views. With half of a longer track wrong,
# none of them is right once in 30,000 times.
_PAIRS = 36
_REFITS = 3
# Of a longer track, about this many rays are each compared with all the others.
_RAYS_COMPARED = 256


def agreeing_observations(tracks: Ratios, threshold: float) -> Bools:
    """For each track, the observations within `threshold` of the point that best fits a pair of them."""
    agreeing = _squared_errors(tracks, _fitted(tracks)) <= threshold**2
    suspects = np.flatnonzero((tracks.count(~agreeing) > 0) & (tracks.lengths > 2))
    if not len(suspects):
        return agreeing
    these = tracks.take(suspects)
    owner, pairs = _pairs(these)
    points = _fitted(Ratios(these.rows[pairs], these.offsets[pairs], np.arange(0, len(pairs) + 1, 2)))
    trials = these.take(owner)
    losses = np.add.reduceat(np.fmin(_squared_errors(trials, points), threshold**2), trials.starts[:-1])
    best = np.lexsort((losses, owner))[np.searchsorted(owner, np.arange(len(these)))]
    kept = _squared_errors(these, points[best]) <= threshold**2
    for _ in range(_REFITS):
        refitted = _squared_errors(these, _fitted(these.keeping(kept))) <= threshold**2
        kept = np.where((these.count(refitted) >= these.count(kept))[these.owner], refitted, kept)
    agreeing[np.isin(tracks.owner, suspects)] = kept
    return agreeing


def worst_beyond(tracks: Ratios, points: Floats, threshold: float) -> Bools:
    """Each track's observation of largest error, where that is above `threshold`."""
    errors, largest = _squared_errors(tracks, points), np.zeros(len(tracks))
    np.fmax.at(largest, tracks.owner, errors)
    return (errors > threshold**2) & (errors == largest[tracks.owner])


def largest_angles(centres: Floats, view: Ints, starts: Ints, points: Floats) -> Floats:
    """In degrees, at each homogeneous point, between the homogeneous centres of the views that see it."""
    chords = np.empty(len(points))
    _longest_chords(centres, view, starts, points, np.empty((np.diff(starts).max(initial=0), 3)), chords)
    return np.degrees(2 * np.arcsin(np.minimum(np.sqrt(chords) / 2, 1.0)))


def _fitted(tracks: Ratios) -> Floats:
    return descend(tracks, symmedian_points(tracks), iterations=5).x


def _squared_errors(tracks: Ratios, points: Floats) -> Floats:
    images = np.einsum("mij,mj->mi", tracks.rows, np.repeat(points, tracks.lengths, axis=0))
    return (images[:, 0] ** 2 + images[:, 1] ** 2) / images[:, 2] ** 2


def _pairs(tracks: Ratios) -> tuple[Ints, Ints]:
    """The track of each pair that is tried, and the pairs' observations end to end."""
    lengths = tracks.lengths
    available = lengths * (lengths - 1) // 2
    counts = np.minimum(available, _PAIRS)
    owner = np.repeat(np.arange(len(tracks)), counts)
    turn = np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
    # Pair number k is (k mod n, that + 1 + k div n), which lists every pair once. The golden ratio spreads a sample.
    sampled = (turn * 0.6180339887 % 1 * available[owner]).astype(np.int64)
    gap, first = np.divmod(np.where(available[owner] > _PAIRS, sampled, turn), lengths[owner])
    second = (first + gap + 1) % lengths[owner]
    return owner, (np.column_stack([first, second]) + tracks.starts[owner, None]).ravel()


@kernel
def _longest_chords(
    centres: Floats, view: Ints, starts: Ints, points: Floats, rays: Floats, out: Floats
) -> None:
    """The largest squared distance between two unit rays of each point; NaN where there is no point."""
    for p in range(len(points)):
        count = starts[p + 1] - starts[p]
        for i in range(count):
            v = view[starts[p] + i]
            x = points[p, 0] * centres[v, 3] - centres[v, 0] * points[p, 3]
            y = points[p, 1] * centres[v, 3] - centres[v, 1] * points[p, 3]
            z = points[p, 2] * centres[v, 3] - centres[v, 2] * points[p, 3]
            scale = math.copysign(1.0, centres[v, 3]) / math.sqrt(x * x + y * y + z * z)
            rays[i, 0], rays[i, 1], rays[i, 2] = x * scale, y * scale, z * scale
        longest, stride = 0.0, 1 + count // _RAYS_COMPARED
        for i in range(0, count, stride):
            for j in range(i if stride == 1 else count):
                x, y, z = rays[i, 0] - rays[j, 0], rays[i, 1] - rays[j, 1], rays[i, 2] - rays[j, 2]
                longest = max(longest, x * x + y * y + z * z)
        out[p] = math.nan if math.isnan(points[p, 0]) else longest
