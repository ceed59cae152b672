"""What a reconstruction starts from: views, their keypoints, and matches between pairs of them."""

from dataclasses import dataclass, field

import numpy as np

from geometry.core import distortion
from geometry.core.scene import Scene
from moments.support.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Correspondences:
    """Keypoints are numbered across all views, and sorted by view."""

    views: Scene  # with lenses and names, and no poses
    guessed: Bools  # for each lens: its focal length is only a guess
    view: Ints  # (K,)
    xy: Floats  # (K,2)
    pairs: Ints  # (P,2)
    matches: tuple[Ints, ...]  # for each pair (N,2): a keypoint of its first view, and one of its second
    point: Ints | None = None  # (K,), if the tracks are given
    unreadable: dict[str, str] = field(default_factory=dict)  # images that are not views, and why

    def undistorted(self, scene: Scene) -> Floats:
        """The keypoints without the distortion of this scene's lenses; NaN where one cannot be inverted."""
        return distortion.undistort(self.xy, scene.lens_terms, self.view)

    def rays(self, scene: Scene) -> Floats:
        """(K,3): each keypoint's unit direction in its camera's frame."""
        pixels = np.column_stack([self.undistorted(scene), np.ones(len(self.xy))])
        rays = np.einsum("kij,kj->ki", np.linalg.inv(scene.K)[self.view], pixels)
        return rays / np.linalg.norm(rays, axis=1, keepdims=True)
