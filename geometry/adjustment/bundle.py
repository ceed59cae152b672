"""Bundle adjustment: the cameras, lenses and points of least reprojection error near a scene's own.

    minimise  Σ ρ(‖projection of the point in the view − observed pixel‖²)

by partitioned Levenberg-Marquardt, with the points eliminated. The minimum is a local one. The choice of
world frame is left free: the damping keeps each step from moving it more than it must.
"""

import sys
import time
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from geometry.core.errors import InputError
from geometry.core.lenses import MODELS, Lens
from geometry.core.scene import Scene
from moments.local.partitioned import partitioned_least_squares
from moments.local.status import LocalStatus
from moments.support.arrays import Bools, Floats
from moments.support.results import Result


@dataclass(frozen=True, repr=False, eq=False)
class Adjustment(Result):
    """The costs are sums of the loss over the usable observations: of squared pixel errors, by default.

    The RMS errors are in pixels whatever the loss. `history` holds the cost at the start and after each of
    the `iterations` accepted steps. `solver` says how the reduced camera system was solved.

    With s an observation's squared error and δ the `loss_scale`, the loss "huber" is s up to δ² and 2δ√s − δ²
    beyond, and "cauchy" is δ² log(1 + s/δ²).

    It has `converged` if `status` is "converged_cost", "converged_gradient" or "converged_step", which means that
    the next step is lost in rounding. Otherwise `status` is "iteration_limit", "stalled" or "not_finite".
    """

    scene: Scene
    initial_cost: float
    cost: float
    initial_rms: float
    rms: float
    iterations: int
    status: LocalStatus
    converged: bool
    solver: str
    history: Floats = field(repr=False)


def bundle_adjust(
    scene: Scene,
    *,
    loss: str = "squared",
    loss_scale: float = 1.0,
    fixed_cameras: ArrayLike = False,
    fixed_intrinsics: ArrayLike | Collection[str] | Mapping[int, Collection[str]] = False,
    fixed_points: ArrayLike = False,
    fixed_rigs: bool = False,
    refine_principal_point: bool = False,
    solver: str = "auto",
    tolerance: float = 1e-6,
    max_iterations: int = 200,
    progress: bool | None = None,
) -> Adjustment:
    """Refine a scene's poses, points, focal lengths and distortion. The scene given is not changed.

    The cost is in the pixels as observed, through the lenses. A scene with no points is triangulated first.

    Args:
        scene: The start.
        loss: "squared", "huber" or "cauchy". The last two discount errors above `loss_scale` pixels.
        loss_scale: In pixels.
        fixed_cameras: The poses to hold: True for all, or a mask or indices into `scene.poses`.
        fixed_intrinsics: The lenses to hold, likewise. Or the parameters to hold in every lens, by name
            ("f", "k2", …) or by group ("focal", "principal_point", "distortion"). Or a dict from a lens's
            index to such names.
        fixed_points: The points to hold, likewise.
        fixed_rigs: Hold the sensors within their rigs.
        refine_principal_point: Also refine cx and cy, unless `fixed_intrinsics` holds them.
        solver: "auto", "dense", "sparse" or "iterative".
        tolerance: Stop when a step gains less than this share of the cost.
        max_iterations: The most steps.
        progress: Report on stderr. By default, only if that is a terminal.

    Returns:
        The adjusted `scene`, with its `cost` and `rms` before and after.

    Example:
        >>> import geometry
        >>> scene = geometry.simulate.scene()
        >>> adjusted = geometry.bundle_adjust(scene, fixed_intrinsics="focal").scene
        >>> bool(adjusted.lenses[0].params[0] == scene.lenses[0].params[0])
        True
    """
    from geometry.adjustment.bundle_problem import BundleProblem
    from geometry.adjustment.bundle_views import Freedom

    scene = _with_points(scene)
    held_lenses, held_params = _held_intrinsics(fixed_intrinsics, scene.lenses)
    freedom = Freedom(
        views=~_chosen(fixed_cameras, "fixed_cameras", len(scene.poses)),
        lenses=~held_lenses,
        points=~_chosen(fixed_points, "fixed_points", len(scene.points)),
        rigs=not fixed_rigs,
        principal_point=bool(refine_principal_point),
        held_params=held_params,
    )
    problem = BundleProblem(scene, freedom)
    with _reporting(progress) as report:
        fit = partitioned_least_squares(
            problem.residuals,
            *problem.start,
            problem.jacobians,
            block_of_row=problem.point,
            group_of_row=problem.view,
            update_shared=problem.cameras.moved,
            isotropic_blocks=True,
            loss=loss,
            loss_scale=loss_scale,
            solver=solver,
            tolerance=tolerance,
            max_iterations=max_iterations,
            callback=report,
        )
    return Adjustment(
        scene=problem.scene_at(fit.shared, fit.blocks),
        initial_cost=fit.initial_cost,
        cost=fit.cost,
        initial_rms=_rms(problem.initial_errors),
        rms=_rms(fit.residuals),
        iterations=fit.iterations,
        status=fit.status,
        converged=fit.status.converged,
        solver=fit.solver,
        history=fit.history,
    )


def _with_points(scene: Scene) -> Scene:
    if not isinstance(scene, Scene):
        raise InputError(
            f"scene must be a Scene, not {type(scene).__name__}: "
            "use read_scene(path) or Scene(cameras, tracks, points)"
        )
    if not np.isnan(scene.points).all() or not scene.registered.any():
        return scene
    from geometry.adjustment.starts import retriangulate

    return retriangulate(scene, relax_up_to=0).scene


def _held_intrinsics(fixed: Any, lenses: tuple[Lens, ...]) -> tuple[Bools, dict[int, set[str]]]:
    """The lenses that are held whole, and the names that are held in others."""
    none = np.zeros(len(lenses), dtype=bool)
    if isinstance(fixed, Mapping):
        _chosen(list(fixed), "the keys of fixed_intrinsics", len(lenses))
        return none, {index % len(lenses): _names(names, [lenses[index]]) for index, names in fixed.items()}
    if isinstance(fixed, str | list | tuple | set | frozenset) and any(isinstance(n, str) for n in fixed):
        return none, dict.fromkeys(range(len(lenses)), _names(fixed, lenses))
    return _chosen(fixed, "fixed_intrinsics", len(lenses)), {}


def _names(given: Any, lenses: Collection[Lens]) -> set[str]:
    names = list(given) if isinstance(given, Collection) and not isinstance(given, str) else [given]
    known = dict.fromkeys(name for lens in lenses for name in MODELS.get(lens.model, ()))
    choices = ["focal", "principal_point", "distortion", *known]
    for name in names:
        if name not in choices:
            raise InputError(f"fixed_intrinsics names {name!r}, which is none of {', '.join(choices)}")
    return set(names)


def _chosen(choice: ArrayLike, name: str, count: int) -> Bools:
    """A mask from True, False, a mask or indices."""
    try:
        array = np.asarray(list(choice) if isinstance(choice, set | frozenset) else choice)
    except ValueError:
        array = np.array(None)
    mask = np.zeros(count, dtype=bool)
    if array.dtype == bool and array.shape in ((), (count,)):
        return mask | array
    indices = array.size == 0 or (array.dtype.kind in "iu" and array.min() >= -count and array.max() < count)
    # A bare 0 or 1 could mean an index or a truth value.
    if array.ndim != 1 or not indices:
        raise InputError(
            f"{name} must be True, False, a mask of length {count} or a list of indices below {count}"
        )
    mask[array.astype(np.int64)] = True
    return mask


def _rms(residuals: Floats) -> float:
    return float(np.sqrt(np.square(residuals).sum() / len(residuals)))


@contextmanager
def _reporting(progress: bool | None) -> Iterator[Callable[[int, float], None] | None]:
    """A callback that keeps one line up to date on a terminal, and adds a line each time to a log."""
    terminal = sys.stderr is not None and sys.stderr.isatty()
    if not (terminal if progress is None else progress):
        yield None
        return
    start = time.perf_counter()

    def report(iteration: int, cost: float) -> None:
        line = f"iteration {iteration:3d}   cost {cost:<16.9g} {time.perf_counter() - start:6.1f} s"
        print(f"\r{line}" if terminal else f"{line}\n", end="", file=sys.stderr, flush=True)

    try:
        yield report
    finally:
        if terminal:
            print(file=sys.stderr)
