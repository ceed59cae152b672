"""The public interface as data: signatures, the attributes of results, and the commands' flags.

At a release, `python -m tests.interface > tests/interfaces/VERSION.json` records it. A result is known by
the call that returns it, so its class may be renamed or moved, and a field may become a property.
"""

import enum
import inspect
import json
import types
import typing
from functools import cache

import numpy as np
import typer

import geometry
import geometry.cli
import moments
import moments.cli

# Of these objects only the documented part is public.
_CERTIFICATE = ["verify", "as_expr"]
_DOCUMENTED = {
    "minimize().certificate": [*_CERTIFICATE, "box", "exact", "save", "rational_bound"],
    "minimize().certificate, unbounded": [*_CERTIFICATE, "save"],
    "solve_system().certificate": ["verify"],
    "relax()": ["moment_matrix", "localizing_matrices", "objective", "equalities", "to_cvxpy", "write_sdpa"],
    "Measure()": ["integral", "mass"],
    "AffinePolynomial()": ["unknown", "diff", "subs", "integrate", "to_cvxpy", "coefficients", "value"],
    "sos_constraint()": ["decomposition"],
}


@cache
def objects():
    """An instance of every public class and result."""
    solution, mu = moments.minimize("x^2 + x"), moments.Measure("x", "x^2 <= 1")
    integral = moments.minimize_integral(mu.integral("x"), [mu.mass == 1])
    roots, step = moments.solve_system("x^2 = 2"), moments.solve_trust_region(np.eye(2), np.ones(2), 1.0)
    pair, wand = geometry.simulate.two_views(20, noise=0.1), geometry.simulate.wand()
    scene, matches = geometry.simulate.scene(3, 12, model="PINHOLE", noise=0.1), (pair.x1, pair.x2)
    F, points = geometry.estimate_fundamental(*matches), geometry.triangulate(scene.cameras, scene.tracks)
    return {
        "minimize()": solution,
        "minimize().history[0]": moments.minimize("x^4 - x", order=2).history[0],
        "minimize().certificate": solution.certificate,
        "minimize().certificate, unbounded": moments.minimize("x").certificate,
        "relax()": moments.relax("x^2", order=1),
        "sos()": moments.sos("x^2 + 1"),
        "sos_constraint()": moments.sos_constraint(moments.AffinePolynomial.unknown("x", 2)),
        "AffinePolynomial()": moments.AffinePolynomial("x"),
        "Measure()": mu,
        "minimize_integral()": integral,
        "minimize_integral()[measure]": integral[mu],
        "solve_system()": roots,
        "solve_system().certificate": roots.certificate,
        "solve_trust_region()": step,
        "solve_trust_region().solution_set": moments.solve_trust_region(
            -np.eye(2), np.zeros(2), 1.0
        ).solution_set,
        "least_squares()": moments.least_squares(lambda x: x - 1, [0.0]),
        "minimize_local()": moments.minimize_local(lambda x: x @ x, [1.0]),
        "partitioned_least_squares()": moments.partitioned_least_squares(
            lambda shared, blocks: np.hstack([blocks - shared, blocks]), [1.0], np.ones((2, 1))
        ),
        "simulate.two_views()": pair,
        "simulate.wand()": wand,
        "Scene()": scene,
        "Tracks()": scene.tracks,
        "Lens()": scene.lenses[0],
        "Rigs()": geometry.Rigs([0], [0], [np.eye(3, 4)], [True]),
        "estimate_fundamental()": F,
        "estimate_fundamental(), of seven": geometry.estimate_fundamental(pair.x1[:7] * 0, pair.x2[:7]),
        "refine_fundamental()": geometry.refine_fundamental(F.F, *matches),
        "estimate_essential()": geometry.estimate_essential(*matches, pair.K),
        "reconstruct_two_view()": geometry.reconstruct_two_view(*matches),
        "triangulate()": points,
        "triangulate().diagnostics": geometry.triangulate(
            scene.cameras, scene.tracks, diagnostics=True
        ).diagnostics,
        "estimate_homography()": geometry.estimate_homography(pair.x1, pair.x1 + 1),
        "estimate_camera()": geometry.estimate_camera(scene.points, scene.tracks.to_dense()[:, 0]),
        "solve_known_rotations()": geometry.solve_known_rotations(scene.cameras[..., :3], scene.tracks),
        "locate_cameras()": geometry.locate_cameras(
            [[0, 1], [1, 2], [0, 2]], [[1, 0, 0], [-1, 1, 0], [0, 1, 0]]
        ),
        "retriangulate()": geometry.retriangulate(scene),
        "bundle_adjust()": geometry.bundle_adjust(scene),
        "calibrate_wand()": geometry.calibrate_wand(wand.pixels, wand.positions),
    }


def public_names(module=None, prefix=""):
    """Each public name of both packages, with its value."""
    if module is None:
        return public_names(moments, "moments.") | public_names(geometry, "geometry.")
    found = {}
    for name in module.__all__:
        value = getattr(module, name)
        is_module = isinstance(value, types.ModuleType)
        found |= public_names(value, f"{prefix}{name}.") if is_module else {prefix + name: value}
    return found


def describe(value):
    """What a program may rely on: a signature, an error's bases, or an enum's values."""
    kind = value if inspect.isclass(value) else type(value)
    if issubclass(kind, enum.Enum):
        return {"values": [member.value for member in kind]}
    if issubclass(kind, Exception):
        public = ("builtins", "InputError")
        return {
            "bases": [b.__name__ for b in kind.__mro__[1:] if b.__module__ in public or b.__name__ in public]
        }
    if inspect.isroutine(value) or inspect.isclass(value):
        return {"arguments": dict(map(_argument, enumerate(inspect.signature(value).parameters.values())))}
    return {}


def _argument(numbered):
    position, parameter = numbered
    if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
        return "*" if parameter.kind is parameter.VAR_POSITIONAL else "**", {"default": "none given"}
    facts = {} if parameter.kind is parameter.KEYWORD_ONLY else {"position": position}
    return parameter.name, facts | (
        {} if parameter.default is parameter.empty else _default(parameter.default)
    )


def _default(value):
    return {"default": repr(value.value if isinstance(value, enum.Enum) else value)}


def commands():
    found = {}
    for program, app in (("moments", moments.cli.app), ("geometry", geometry.cli.app)):
        group = typer.main.get_command(app)
        named = {program: group} | {f"{program} {name}": command for name, command in group.commands.items()}
        for name, command in named.items():
            hints, flags = typing.get_type_hints(inspect.unwrap(command.callback)), {}
            for position, parameter in enumerate(command.params):
                facts = {"count": 0 if getattr(parameter, "is_flag", False) else parameter.nargs}
                facts |= {} if parameter.required else _default(parameter.default)
                for kind in (hint := hints.get(parameter.name), *typing.get_args(hint)):
                    facts |= describe(kind) if isinstance(kind, enum.EnumType) else {}
                is_option = parameter.param_type_name == "option"
                flags |= dict.fromkeys(parameter.opts if is_option else [f"argument {position}"], facts)
            found[name] = {"arguments": flags}
    return found


def snapshot():
    found = {name: describe(value) for name, value in public_names().items()} | commands()
    for label, instance in objects().items():
        names = _DOCUMENTED.get(label) or [name for name in dir(instance) if not name.startswith("_")]
        found[label] = {"attributes": {name: describe(getattr(instance, name)) for name in names}}
    return found


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(facts)}" for name, facts in snapshot().items())
    print("{\n" + ",\n".join(lines) + "\n}")
