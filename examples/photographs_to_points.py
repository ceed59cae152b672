"""From two photographs to a plotted point cloud: SIFT, a certified pose, triangulation and adjustment.

    python photographs_to_points.py
    python photographs_to_points.py LEFT RIGHT FOCAL_LENGTH_IN_PIXELS

The default is the Middlebury pair credited in motorcycle_matches.py. It writes epipolar_lines.png and
point_cloud.png in the working folder. It needs the extras `robust` and `plot`, opencv-python-headless and
scikit-image.
"""

import argparse

import numpy as np
from motorcycle_matches import sift_matches
from skimage import color, data, io

import geometry


def intrinsics(focal_length, x, y):
    return np.array([[focal_length, 0, x], [0, focal_length, y], [0, 0, 1]])


def photographs():
    """Two RGB images, and their intrinsic matrices."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("left", nargs="?")
    parser.add_argument("right", nargs="?")
    parser.add_argument("focal_length", nargs="?", type=float)
    given = parser.parse_args()
    if given.left is None:
        # The calibration that comes with the pair.
        return data.stereo_motorcycle()[:2], [intrinsics(994.978, x, 254.877) for x in (311.193, 342.279)]
    if given.focal_length is None:
        parser.error("give two photographs and their focal length in pixels")
    images = [io.imread(path) for path in (given.left, given.right)]
    images = [color.gray2rgb(image) if image.ndim == 2 else image[..., :3] for image in images]
    return images, [
        intrinsics(given.focal_length, image.shape[1] / 2, image.shape[0] / 2) for image in images
    ]


def main():
    images, (K1, K2) = photographs()
    matches = sift_matches(*images)
    x1, x2 = matches[:, :2], matches[:, 2:]

    pose = geometry.estimate_relative_pose(x1, x2, K1, K2, threshold=1.0)
    print(pose)
    geometry.plot.epipolar_lines(pose.F, x1, x2, images, inliers=pose.inliers, path="epipolar_lines.png")

    x1, x2 = x1[pose.in_front], x2[pose.in_front]
    cloud = geometry.triangulate(pose.cameras, np.stack([x1, x2], axis=1))
    print(f"{cloud.certified.sum()} of {len(x1)} points are certified")
    columns, rows = x1.astype(int).T
    colours = images[0][rows, columns]
    geometry.plot.reconstruction(cloud.points, pose.cameras, colours=colours, path="point_cloud.png")

    # Without the intrinsics, the scene is known only up to a projective map.
    projective = geometry.reconstruct_two_view(x1, x2)
    print(f"uncalibrated: {projective.initial_rms:.4f} px before adjustment, {projective.rms:.4f} px after")
    print("wrote epipolar_lines.png and point_cloud.png")


if __name__ == "__main__":
    main()
