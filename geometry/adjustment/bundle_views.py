"""The cameras of a bundle adjustment, as the groups of the partitioned solver.

Each view has a row of `shared` with its own copy of all that it depends on. Views that share a lens, a frame
or a sensor take the same step for it, so the copies stay equal. `columns` says which free parameter moves
each entry of a view's step, with −1 for none, and `chain` is the solver's form of the same.

In a rig, the view's pose is cam_from_rig ∘ rig_from_world = [Q | q] ∘ rig_from_world. A step (w, τ) of the
frame then moves the view by (Qw, Qτ + q × Qw), and a step of the sensor moves it by that step itself.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from geometry.adjustment.bundle_kernels import FOCAL, NEGATED_FOCAL, UNUSED
from geometry.core.cameras import homogeneous
from geometry.core.distortion import TERMS
from geometry.core.errors import InputError
from geometry.core.lenses import MODELS, Lens, terms_from_params
from geometry.core.rotations import compose, cross_matrix, invert, pose_from, rotation_from_vector
from geometry.core.scene import Rigs, Scene
from moments.support.arrays import Bools, Floats, Ints

# How far a pose may be from the one that its rig gives it: in rotation, and as a share of the translations.
_RIG_TOLERANCE = 1e-6
# A frame need only be roughly even, and a flat scene is stretched by at most a thousand, 1/√_FLATTEST.
_SPREADING_STEPS, _FLATTEST = 4, 1e-6
# A parameter that is in none of these groups is in "distortion".
_GROUPS = {"f": "focal", "fx": "focal", "fy": "focal", "cx": "principal_point", "cy": "principal_point"}


@dataclass(frozen=True, eq=False)
class Freedom:
    """What the user lets the adjustment change."""

    views: Bools
    lenses: Bools
    points: Bools
    rigs: bool
    principal_point: bool
    held_params: dict[int, set[str]] = field(default_factory=dict)  # by lens: names of parameters or groups

    def params(self, lens: int, model: str) -> Bools:
        """Which of this lens's parameters may change."""
        held = self.held_params.get(lens, set()) | (set() if self.principal_point else {"principal_point"})
        free = [not held & {name, _GROUPS.get(name, "distortion")} for name in MODELS[model]]
        return np.array(free, dtype=bool) & self.lenses[lens]


class ProjectiveViews:
    """A row of `shared` is a 3×4 camera for pixels measured from the mean of the view's observations.

    A projective frame is arbitrary, and its plane at infinity may cut the scene. So the points are
    homogeneous, which lets them cross it, and the frame is changed to one in which they are well spread.
    """

    def __init__(self, scene: Scene, views: Ints, points: Floats, freedom: Freedom) -> None:
        self.scene, self.views, self.free = scene, views, freedom.views[views]
        seen = scene.tracks.select(scene.usable)
        sums = np.column_stack([np.bincount(seen.view, weights)[views] for weights in seen.xy.T])
        self.centres = sums / np.bincount(seen.view)[views, None]
        self.frame_from_world, self.world_from_frame = _spreading_frame(points)
        self.start = _shifted(scene.poses[views], -self.centres) @ self.world_from_frame
        self.slots = np.zeros((len(views), 0), dtype=np.int64)
        self.size = 12
        self.columns = _number(np.arange(len(views)), np.tile(self.free[:, None], 12))
        self._chain = _chain(self.columns, np.eye(12))

    def poses_and_lenses(self, shared: Floats) -> tuple[Floats, Floats]:
        coefficients = np.tile(Lens().terms, (len(shared), 1))
        coefficients[:, 2:4] = self.centres
        return shared, coefficients

    def chain(self, shared: Floats) -> Any:
        return self._chain

    def moved(self, shared: Floats, step: Floats) -> Floats:
        return shared + _gather(step, self.columns).reshape(-1, 3, 4)

    def blocks_from(self, points: Floats) -> Floats:
        blocks = homogeneous(points) @ self.frame_from_world.T
        return blocks / np.linalg.norm(blocks, axis=1, keepdims=True)

    def points_from(self, blocks: Floats) -> Floats:
        points = blocks @ self.world_from_frame.T
        return points[:, :3] / points[:, 3:]

    def scene_at(self, shared: Floats) -> Scene:
        poses = self.scene.poses.copy()
        poses[self.views[self.free]] = _shifted(shared, self.centres)[self.free] @ self.frame_from_world
        return replace(self.scene, poses=poses)


class CalibratedViews:
    """A row of `shared` is rig_from_world, cam_from_rig and the lens's terms, in rows of 4."""

    def __init__(self, scene: Scene, views: Ints, freedom: Freedom) -> None:
        self.scene, self.rigs = scene, scene.rigs or _lone_cameras(len(scene.poses))
        self.views = views
        self.frames = _frame_poses(scene, self.rigs)
        frame, sensor = self.rigs.frame_of_view[views], self.rigs.sensor_of_view[views]
        coefficients = scene.lens_terms[views].reshape(len(views), -1, 4)
        self.start = np.hstack([self.frames[frame], self.rigs.sensor_from_rig[sensor], coefficients])
        self.directions = _lens_directions(scene, views, freedom)
        self.slots = _slots(self.directions)
        self.size = 6 + self.directions.shape[1]

        # A view stays where it is only if both its frame and its sensor do.
        self.frame_moves = ~np.isin(frame, self.rigs.frame_of_view[~freedom.views])
        self.sensor_moves = ~np.isin(sensor, self.rigs.sensor_of_view[~freedom.views])
        self.sensor_moves &= ~self.rigs.is_reference[sensor] & freedom.rigs
        self.columns = _side_by_side(
            _number(frame, np.tile(self.frame_moves[:, None], 6)),
            _number(sensor, np.tile(self.sensor_moves[:, None], 6)),
            _number(scene.lens_of_view[views], self.slots != UNUSED),
        )

    def poses_and_lenses(self, shared: Floats) -> tuple[Floats, Floats]:
        return compose(shared[:, 3:6], shared[:, :3]), shared[:, 6:].reshape(len(shared), -1).copy()

    def chain(self, shared: Floats) -> Any:
        Q, q = shared[:, 3:6, :3], shared[:, 3:6, 3]
        local = np.zeros((len(shared), self.size, 6 + self.size))
        local[:, :3, :3] = local[:, 3:6, 3:6] = Q
        local[:, 3:6, :3] = cross_matrix(q) @ Q
        local[:, :, 6:] = np.eye(self.size)
        return _chain(self.columns, local)

    def moved(self, shared: Floats, step: Floats) -> Floats:
        steps = _gather(step, self.columns)
        motions = steps[:, :12].reshape(-1, 2, 6)
        motions = pose_from(rotation_from_vector(motions[..., :3]), motions[..., 3:])
        poses = compose(motions, shared[:, :6].reshape(-1, 2, 3, 4)).reshape(-1, 6, 4)
        changes = (steps[:, None, 12:] @ self.directions).reshape(len(shared), -1, 4)
        return np.hstack([poses, shared[:, 6:] + changes])

    def blocks_from(self, points: Floats) -> Floats:
        return points

    def points_from(self, blocks: Floats) -> Floats:
        return blocks

    def scene_at(self, shared: Floats) -> Scene:
        scene, rigs = self.scene, self.rigs
        frame, sensor = rigs.frame_of_view, rigs.sensor_of_view
        frames, sensors, poses = self.frames.copy(), rigs.sensor_from_rig.copy(), scene.poses.copy()
        frames[frame[self.views]], sensors[sensor[self.views]] = shared[:, :3], shared[:, 3:6]
        # A view that sees nothing still moves with its rig.
        carried = np.isin(frame, frame[self.views[self.frame_moves]])
        carried |= np.isin(sensor, sensor[self.views[self.sensor_moves]])
        carried &= scene.registered
        poses[carried] = compose(sensors[sensor[carried]], frames[frame[carried]])
        lenses = list(scene.lenses)
        for index, coefficients in dict(
            zip(scene.lens_of_view[self.views], shared[:, 6:], strict=True)
        ).items():
            lenses[index] = lenses[index].with_coefficients(coefficients.ravel())
        adjusted_rigs = scene.rigs and replace(rigs, sensor_from_rig=sensors)
        return replace(scene, poses=poses, lenses=tuple(lenses), rigs=adjusted_rigs)


def parametrise(
    scene: Scene, views: Ints, points: Floats, freedom: Freedom
) -> ProjectiveViews | CalibratedViews:
    projective = scene.projective[views]
    if not projective.any():
        return CalibratedViews(scene, views, freedom)
    if scene.rigs is not None:
        raise InputError("a rig of PROJECTIVE cameras cannot be adjusted: give them lenses, or set rigs=None")
    if not projective.all():
        raise InputError(
            f"view {views[projective][0]} is PROJECTIVE and view {views[~projective][0]} has a lens: "
            "give every view a lens, or none"
        )
    return ProjectiveViews(scene, views, points, freedom)


def _spreading_frame(points: Floats) -> tuple[Floats, Floats]:
    """A projective map, and its inverse, after which the points' unit 4-vectors point evenly all ways.

    This is Tyler's iteration for a scatter matrix, on which distant points have no more pull than others.
    """
    centre = np.median(points, axis=0)
    size = np.median(np.linalg.norm(points - centre, axis=1)) or 1.0
    centred = homogeneous((points - centre) / size)
    whitening = np.eye(4)
    for _ in range(_SPREADING_STEPS):
        weighted = centred / np.linalg.norm(centred @ whitening.T, axis=1, keepdims=True)
        root = np.linalg.cholesky(weighted.T @ weighted / np.vdot(weighted, weighted) + _FLATTEST * np.eye(4))
        whitening = np.linalg.inv(root)
    inwards, outwards = np.diag([1 / size] * 3 + [1]), np.diag([size] * 3 + [1])
    inwards[:3, 3], outwards[:3, 3] = -centre / size, centre
    return whitening @ inwards, outwards @ root


def _shifted(cameras: Floats, pixels: Floats) -> Floats:
    """The cameras whose images are moved by these pixels."""
    shifted = cameras.copy()
    shifted[:, :2] += pixels[..., None] * cameras[:, 2:]
    return shifted


def _lone_cameras(views: int) -> Rigs:
    return Rigs(np.arange(views), np.zeros(views, dtype=np.int64), np.eye(3, 4)[None], np.array([True]))


def _frame_poses(scene: Scene, rigs: Rigs) -> Floats:
    """rig_from_world of each frame, on which all of its registered views must agree."""
    views = np.flatnonzero(scene.registered)
    frame, sensors = rigs.frame_of_view[views], rigs.sensor_from_rig[rigs.sensor_of_view[views]]
    implied = compose(invert(sensors), scene.poses[views])
    frames = np.full((rigs.frame_of_view.max() + 1, 3, 4), np.nan)
    frames[frame] = implied
    units = [1, 1, 1, np.abs(scene.poses[views, :, 3]).max()]
    wrong = ~(np.abs(implied - frames[frame]) <= _RIG_TOLERANCE * np.array(units)).all(axis=(1, 2))
    if wrong.any():
        raise InputError(
            f"the pose of view {views[wrong][0]} is not the one that its rig gives it: "
            "correct rigs.sensor_from_rig, or free the cameras with dataclasses.replace(scene, rigs=None)"
        )
    return frames


def _lens_directions(scene: Scene, views: Ints, freedom: Freedom) -> Floats:
    """(views, k, terms): how each free parameter of a view's lens moves its terms, padded with zeros."""
    used, position = np.unique(scene.lens_of_view[views], return_inverse=True)
    models = {int(lens): scene.lenses[lens].model for lens in used}
    free = [terms_from_params(model).T[freedom.params(lens, model)] for lens, model in models.items()]
    directions = np.zeros((len(free), max(map(len, free)), len(TERMS)))
    for place, rows in enumerate(free):
        directions[place, : len(rows)] = rows
    return directions[position]


def _slots(directions: Floats) -> Ints:
    """The same, as the kernels read it."""
    total = directions.sum(axis=2)
    return np.select(
        [total == 1, total == 2, total == -2], [directions.argmax(axis=2), FOCAL, NEGATED_FOCAL], UNUSED
    )


def _number(owner: Ints, free: Bools) -> Ints:
    """Consecutive numbers for the free entries, equal for views with one owner, and −1 for the others."""
    keys = owner[:, None] * free.shape[1] + np.arange(free.shape[1])
    columns = np.full(free.shape, -1)
    columns[free] = np.unique(keys[free], return_inverse=True)[1]
    return columns


def _side_by_side(*parts: Ints) -> Ints:
    offsets = np.cumsum([0] + [part.max(initial=-1) + 1 for part in parts[:-1]])
    return np.hstack(
        [np.where(part < 0, -1, part + offset) for part, offset in zip(parts, offsets, strict=True)]
    )


def _gather(step: Floats, columns: Ints) -> Floats:
    return np.append(step, 0.0)[columns]


def _chain(columns: Ints, local: Floats) -> Any:
    """The sparse matrix that takes a step to `local @ _gather(step, columns)`, view by view."""
    local = np.broadcast_to(local, (len(columns), *local.shape[-2:]))
    view, row, entry = np.nonzero((local != 0) & (columns[:, None] >= 0))
    shape = (len(columns) * local.shape[1], columns.max() + 1)
    return sparse.csr_array(
        (local[view, row, entry], (view * local.shape[1] + row, columns[view, entry])), shape
    )
