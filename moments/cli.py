"""The `moments` command. The solvers are imported inside the subcommands, so that `--help` is quick."""

import math
import os
import re
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from moments.support import deadline
from moments.support.command import Jobs, Json, Scheduler, finish, make_app, open_executor, print_json, run
from moments.support.errors import InputError

if TYPE_CHECKING:
    from moments.solve.result import Solution

app = make_app("Global optima of polynomial problems, with checked bounds.")
_POINTS_SHOWN, _COORDINATES_SHOWN = 12, 20


def _optimizer(sense: str) -> Callable[..., None]:
    def command(
        problem: Annotated[
            str, typer.Argument(help='An objective such as "x^4 - x y", or a .toml, .json, .lp or .pip file.')
        ],
        constraints: Annotated[
            list[str] | None,
            typer.Option("--constraint", "-c", help='Such as "x^2 + y^2 <= 1". Repeat for more.'),
        ] = None,
        variables: Annotated[str | None, typer.Option(help='The variables in order, such as "x y".')] = None,
        integers: Annotated[
            list[str] | None, typer.Option(help='Variables that are whole numbers, such as "x y".')
        ] = None,
        bounds: Annotated[
            list[str] | None, typer.Option(help='Such as "x=0:1, y=-2:". An empty end is open.')
        ] = None,
        branch: Annotated[
            bool | None,
            typer.Option(help="Whether to branch. By default, where it helps and no order is given."),
        ] = None,
        order: Annotated[
            int | None, typer.Option(help="Solve the textbook relaxation of this order only.")
        ] = None,
        max_order: Annotated[int | None, typer.Option(help="Try no order above this.")] = None,
        tol: Annotated[
            float | None, typer.Option(help="The relative gap that counts as closed: 1e-6.")
        ] = None,
        solver: Annotated[str | None, typer.Option(help="An SDP solver of CVXPY's; chosen by size.")] = None,
        sparsity: Annotated[str | None, typer.Option(help="auto, none, correlative or term.")] = None,
        time_limit: Annotated[float | None, typer.Option(help="Seconds for each problem.")] = None,
        certificate: Annotated[
            Path | None, typer.Option(help="Save the certificate to this JSON file.")
        ] = None,
        as_json: Json = False,
        jobs: Jobs = 1,
        scheduler: Scheduler = None,
    ) -> None:
        from moments.solve.driver import Interrupted
        from moments.solve.optimize import minimize_many, solve_described

        options = {
            "variables": variables,
            "order": order,
            "max_order": max_order,
            "tol": tol,
            "branch": branch,
        }
        options |= {"solver": solver, "sparsity": sparsity, "time_limit": time_limit}
        given = {name: value for name, value in options.items() if value is not None}
        began = time.monotonic()
        in_file, is_list = _read(problem, time_limit)
        described = [
            _joined({"sense": sense, **d, **given}, constraints or [], integers or [], bounds or [])
            for d in in_file
        ]
        if certificate is not None:
            _check_destination(certificate, problem, is_list)

        def show(solutions: list["Solution"]) -> None:
            if as_json:
                print_json(solutions if is_list else solutions[0])
            else:
                print("\n\n".join(_report(s, d["sense"]) for s, d in zip(solutions, described, strict=True)))
            if certificate is not None:
                _save(solutions[0], certificate)

        with open_executor(jobs, scheduler) as executor:
            if is_list:
                solutions = minimize_many(described, executor=executor)
            else:
                with deadline.until(math.inf if time_limit is None else began + time_limit):
                    try:
                        solutions = [solve_described(described[0] | {"executor": executor})]
                    except Interrupted as stop:
                        show([stop.solution])
                        raise
        show(solutions)
        finish(all(solution.certified for solution in solutions))

    return command


app.command("minimize", help="Find the global minimizers, and a checked lower bound.")(_optimizer("min"))
app.command("maximize", help="Find the global maximizers, and a checked upper bound.")(_optimizer("max"))


@app.command()
def verify(path: Annotated[Path, typer.Argument(help="A saved certificate.")], as_json: Json = False) -> None:
    """Check a saved certificate in exact arithmetic."""
    from moments.io.certificate_file import load_certificate

    certificate = load_certificate(path)
    statement, cause = certificate.judged()
    if as_json:
        print_json({"valid": cause is None, "cause": cause, **certificate.summary()})
    else:
        print(*statement, "valid" if cause is None else f"NOT valid: {cause}", sep="\n")
    finish(cause is None)


def _read(problem: str, time_limit: float | None) -> tuple[list[dict[str, Any]], bool]:
    """Each problem as arguments of `minimize`, and whether a file holds a list of them."""
    from moments.io.problem_file import file_kind, read_problems

    if not file_kind(problem):
        return [{"objective": problem, "constraints": []}], False
    with suppress(deadline.OutOfTimeError), deadline.within(time_limit):
        return read_problems(problem)
    return [{"objective": 0, "constraints": []}], False  # `minimize` finds the time gone too, and says so


def _joined(
    described: dict[str, Any], constraints: list[str], integers: list[str], bounds: list[str]
) -> dict[str, Any]:
    """The command line's constraints and integers join a file's, and its bounds replace those of the file."""
    from moments.model.reading import variable_list

    joined: dict[str, Any] = described | {"constraints": [*described["constraints"], *constraints]}
    if integers:
        lists = [described.get("integers") or [], *integers]
        joined["integers"] = [name for names in lists for name in variable_list(names, "integers")]
    for item in (item for text in bounds for item in re.split(r"[,;](?![^\[(]*[\])])", text) if item.strip()):
        if not (match := re.fullmatch(r"([^=:]+)=([^=:]*):([^=:]*)", item)):
            raise InputError(f'--bounds takes items such as "x=0:1" or "y=-2:", not {item.strip()!r:.60}')
        name, *ends = (part.strip() or None for part in match.groups())
        joined["bounds"] = joined.get("bounds", {}) | {name: ends}
    return joined


def _check_destination(path: Path, problem: str, is_list: bool) -> None:
    if is_list:
        raise InputError("--certificate saves one certificate, and the file holds a list of problems")
    if os.path.exists(problem) and os.path.exists(path) and path.samefile(problem):
        raise InputError(f"--certificate would overwrite the problem file {path}: choose another name")
    if not path.resolve().parent.is_dir():
        raise InputError(f"--certificate: the folder {path.parent} does not exist")


def _save(solution: "Solution", path: Path) -> None:
    if solution.certificate is None:
        print(f"warning: there is no certificate, so {path} was not written", file=sys.stderr)
    else:
        solution.certificate.save(path)


def _report(solution: "Solution", sense: str) -> str:
    lines = {"status": str(solution.status)}
    if solution.value is not None:
        lines[f"{sense}imum" if solution.certified else "best value"] = f"{solution.value:.10g}"
    if solution.status in ("optimal", "feasible", "unknown"):
        order = f", order {solution.order}" if solution.order else ""
        proof = f" ({solution.proof}{order})" if solution.proof else ""
        lines |= {"bound": f"{solution.bound:.10g}{proof}", "gap": f"{solution.gap:.3g}"}
    if solution.nodes > 1:
        lines["nodes"] = f"{solution.nodes:,}"
    for number, point in enumerate(solution.solutions[:_POINTS_SHOWN], 1):
        shown = [f"{name} = {value:.9g}" for name, value in list(point.items())[:_COORDINATES_SHOWN]]
        lines[f"point {number}"] = ", ".join(shown) + (", …" if len(point) > _COORDINATES_SHOWN else "")
    if len(solution.points) > _POINTS_SHOWN:
        lines["…"] = f"{len(solution.points)} points in all; --json prints every one"
    return "\n".join([*(f"{label:<11} {text}" for label, text in lines.items()), solution.message])


def main(arguments: Sequence[str] | None = None) -> None:
    # An expression such as -x^2 is no option. A leading space tells the option parser so.
    given = sys.argv[1:] if arguments is None else arguments
    run(app, "moments", [f" {word}" if re.match(r"-(?!-|[ch]$|j\d*$)", word) else word for word in given])
