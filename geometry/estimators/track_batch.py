"""Tracks laid out point by point, with their cameras: what triangulation cuts up and sends to its workers."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from geometry.core.cameras import homogeneous_centres
from geometry.core.tracks import Tracks
from geometry.estimators import frames
from geometry.ratios.descent import descend
from geometry.ratios.problem import Ratios, runs
from geometry.ratios.starts import symmedian_points
from moments.support.arrays import Bools, Floats, Ints

_VOTING_STEPS = 2
# A point votes when it would cost this many times more at infinity.
_CLEAR_PARALLAX = 25.0


@dataclass(frozen=True, eq=False)
class TrackBatch:
    cameras: Floats  # (V,3,4), about `origin`
    origin: Floats
    given: Floats  # (V,3,4), in the caller's frame, where rounding tells whether two centres differ
    centres: Floats  # (V,4), of `given`
    starts: Ints  # (N+1,)
    view: Ints
    xy: Floats
    whitening: Floats | None

    @classmethod
    def of(
        cls, cameras: Floats, tracks: Tracks, order: Ints, starts: Ints, whitening: Floats | None
    ) -> "TrackBatch":
        given = frames.at_unit_scale(cameras)
        centres = np.ascontiguousarray(homogeneous_centres(given))
        frame = (*frames.near_origin(given, centres), given, centres)
        return cls(*frame, starts, tracks.view, tracks.xy, whitening)._with(order, starts)

    def facing(self, signs: Floats) -> "TrackBatch":
        return replace(self, cameras=self.cameras * signs[:, None, None])

    def ratios(self) -> Ratios:
        return Ratios.from_maps(
            self.cameras.take(self.view, 0), self.xy, self.starts, self.whitening, in_place=True
        )

    def chunks(self, size: int) -> Iterator["TrackBatch"]:
        """Runs of points with at most about `size` observations; a point counts as one more.

        They are equal, and even in number unless one is small enough, so that two cores finish together.
        """
        load = self.starts + np.arange(len(self.starts))
        count = 1 if 2 * load[-1] < size else 2 * math.ceil(load[-1] / (2 * size))
        inner = np.unique(np.searchsorted(load, np.arange(1, count) * load[-1] // count))
        for first, last in pairwise([0, *inner, len(self.starts) - 1]):
            starts = self.starts[first : last + 1]
            yield self._with(slice(starts[0], starts[-1]), starts - starts[0])

    def with_baselines(self, kept: Bools) -> Bools:
        """`kept`, less the observations of points that it leaves with only one viewpoint."""
        used = kept.copy()
        frames.drop_single_viewpoints(self.given, self.centres, self.view, self.starts, used)
        return used

    @np.errstate(all="ignore")
    def inferred_signs(self) -> Floats:
        """The front of each camera, by the vote of a sample of the points that it sees."""
        voters = frames.voters(self.view, len(self.cameras))
        points = np.searchsorted(self.starts, voters, side="right") - 1
        sampled, position = np.unique(points, return_inverse=True)
        sample = self._with(*runs(self.starts, sampled))
        problems = sample.ratios().keeping(sample.with_baselines(np.ones(len(sample.view), dtype=bool)))
        found = descend(problems, symmedian_points(problems), iterations=_VOTING_STEPS)
        # Without clear parallax, noise decides on which side of the cameras a point falls.
        far = descend(
            replace(problems, rows=problems.rows * [1, 1, 1, 0]), _first_rays(problems), iterations=1
        )
        votes = found.isolated & (far.cost > _CLEAR_PARALLAX * found.cost)
        x = np.where(votes[:, None], found.x, 0.0)[position]
        depths = np.einsum("mj,mj->m", self.cameras[self.view[voters], 2], x)
        return frames.front_signs(self.cameras, self.view[voters], np.sign(depths) * np.sign(x[:, 3]))

    def _with(self, observations: Ints | slice, starts: Ints) -> "TrackBatch":
        def part(array: Any) -> Any:
            return array[observations] if isinstance(observations, slice) else array.take(observations, 0)

        whitening = None if self.whitening is None else part(self.whitening)
        return replace(self, starts=starts, view=part(self.view), xy=part(self.xy), whitening=whitening)


def _first_rays(problems: Ratios) -> Floats:
    """The point at infinity of each track's first ray."""
    rays, seen = np.zeros((len(problems), 4)), problems.lengths > 0
    planes = problems.rows[problems.starts[:-1][seen], :2, :3]
    rays[seen, :3] = np.cross(planes[:, 0], planes[:, 1])
    return rays
