"""Real problems, beside SCIP.

121 instances from MINLPLib, BoxQP and PGLib-OPF, each solved once with `tol=1e-4`, 15 s and one thread, two at a
time. An instance is settled when the solver closes the gap at the library's optimum. Our time includes reading
the text; SCIP, through PySCIPOpt, is handed the expanded polynomials. Every certificate, also of a gap that stayed
open, is written to a file and checked by `checker.py` in a process of its own.
"""

import json
import math
import multiprocessing
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any

import moments
from benchmarks.harness import ROOT, SHARED, Row, duration
from moments.model.problem import Problem
from moments.model.reading import read_problem
from moments.presolve.limits import Limits

TOLERANCE, SECONDS, GRACE = 1e-4, 15.0, 1.5
RESULTS = ROOT / "build" / "library.jsonl"  # one line for each run, written as it ends
PLOT = ROOT / "docs" / "images" / "library.png"
LONG_INSTANCE = "ex1252a"
Entry = dict[str, Any]


def read(entry: Entry) -> Problem:
    sense = 1 if entry["sense"] == "min" else -1
    parts = entry["objective"], entry["constraints"], entry["variables"]
    return read_problem(*parts, sense=sense, integers=entry["integers"])


def solved(entry: Entry, **options: Any) -> tuple[Any, float]:
    solve = moments.minimize if entry["sense"] == "min" else moments.maximize
    options = {"tol": TOLERANCE, "time_limit": SECONDS, "integers": entry["integers"]} | options
    started = time.perf_counter()
    result = solve(entry["objective"], entry["constraints"], variables=entry["variables"], **options)
    return result, time.perf_counter() - started


def excess(entry: Entry, value: float) -> float:
    """How much worse than the library's optimum, in units of the tolerance."""
    sense = 1 if entry["sense"] == "min" else -1
    return sense * (value - entry["optimum"]) / (TOLERANCE * max(1.0, abs(entry["optimum"])))


def ours(entry: Entry) -> Entry:
    try:
        result, seconds = solved(entry)
    except Exception as error:  # a refusal or a crash is a result
        return {"seconds": SECONDS, "settled": False, "faults": [repr(error)]}
    problem, faults = read(entry), []
    for x in result.points.tolist():
        violations = [*(-g(x) for g in problem.inequalities), *(abs(h(x)) for h in problem.equalities)]
        if max(violations, default=0) > 1e-6 or any(x[i] % 1 for i in problem.integers):
            faults.append("an infeasible point")
    if excess(entry, result.bound) > 1 or (result.value is not None and excess(entry, result.value) < -1):
        faults.append("a wrong claim")
    if seconds > SECONDS + GRACE:
        faults.append("an overrun")
    run = {"seconds": seconds, "settled": result.certified, "nodes": result.nodes, "gap": result.gap}
    if result.certificate is not None and result.proof == "verified":
        with tempfile.TemporaryDirectory() as folder:
            result.certificate.save(path := Path(folder) / "proof.json")
            started = time.perf_counter()
            command = [sys.executable, "-I", "-S", ROOT / "moments" / "checker.py", path]
            if subprocess.run(command, capture_output=True, check=False).returncode:
                faults.append("a refused certificate")
            run |= {"bytes": path.stat().st_size, "check": time.perf_counter() - started}
    return run | {"settled": result.certified and "bytes" in run and not faults, "faults": faults}


def scip(entry: Entry) -> Entry:
    import pyscipopt

    problem = read(entry)
    limits, started, model = Limits.of(problem), time.perf_counter(), pyscipopt.Model()
    model.hideOutput()
    model.setParams({"limits/time": SECONDS, "limits/gap": TOLERANCE, "limits/absgap": TOLERANCE})
    ends = ([end if math.isfinite(end) else None for end in side] for side in (limits.lower, limits.upper))
    x = [
        model.addVar(lb=low, ub=high, vtype="I" if i in problem.integers else "C")
        for i, (low, high) in enumerate(zip(*ends, strict=True))
    ]

    def expression(p: Any) -> Any:
        return pyscipopt.quicksum(float(c) * pyscipopt.quickprod(x[i] for i in t) for t, c in p.terms.items())

    model.addConss([expression(g) >= 0 for g in limits.inequalities])
    model.addConss([expression(h) == 0 for h in limits.equalities])
    objective = expression(problem.objective)
    if problem.objective.degree > 1:  # SCIP takes only a linear one
        model.addCons((epigraph := model.addVar(lb=None)) >= objective)
        objective = epigraph
    model.setObjective(objective)
    model.optimize()
    seconds, is_closed = time.perf_counter() - started, model.getStatus() in ("optimal", "gaplimit")
    is_right = is_closed and abs(excess(entry, problem.sense * model.getObjVal())) <= 2
    return {"seconds": seconds, "settled": is_right, "nodes": model.getNNodes()}


def warm_up() -> None:
    entry = {"sense": "min", "objective": "x*y*z", "constraints": ["x^2 + y^2 + z^2 <= 9"], "optimum": 0}
    for integers in ([], ["x"]):
        solved(entry := entry | {"variables": ["x", "y", "z"], "integers": integers})
    scip(entry)


def pool() -> ProcessPoolExecutor:
    os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"), "1"))
    return ProcessPoolExecutor(2, multiprocessing.get_context("spawn"), warm_up)


def all_runs(entries: list[Entry]) -> dict[str, list[Entry]]:
    RESULTS.parent.mkdir(exist_ok=True)
    with pool() as workers, RESULTS.open("w", buffering=1) as file:
        jobs = {
            workers.submit(run, entry): (run.__name__, entry) for entry in entries for run in (ours, scip)
        }
        for job in as_completed(jobs):
            solver, entry = jobs[job]
            print(json.dumps({"name": entry["name"], "solver": solver} | job.result()), file=file)
    return {name: [job.result() for job in jobs if jobs[job][0] == name] for name in ("ours", "scip")}


def plot(runs: dict[str, list[Entry]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes = figure.subplots()
    for solver, label in (("ours", "moments, with a checked proof"), ("scip", "SCIP")):
        times = sorted(min(max(run["seconds"], 0.01), SECONDS) for run in runs[solver] if run["settled"])
        counts = [*range(len(times) + 1), len(times)]
        axes.step([0.01, *times, SECONDS], counts, where="post", label=f"{label}: {len(times)}")
    axes.set(xscale="log", xlim=(0.01, SECONDS), ylim=(0, len(runs["ours"])))
    axes.set(xlabel="seconds for an instance", ylabel=f"instances settled, of {len(runs['ours'])}")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    figure.savefig(PLOT, dpi=130)


def counts_row(what: str, pairs: list[tuple[Entry, Entry]], share: float | None = None) -> Row:
    mine, theirs = (sum(run["settled"] for run in side) for side in zip(*pairs, strict=True))
    target = "" if share is None else "more than SCIP" if share > 1 else f"at least {share:.0%} of SCIP's"
    met = None if share is None else mine > theirs if share > 1 else mine >= share * theirs
    return Row(f"settled, of {len(pairs)}: {what}", str(mine), f"SCIP: {theirs}", "", target, met)


def workers_row(entry: Entry) -> Row:
    warm_up()
    _, alone = solved(entry, time_limit=60)
    with pool() as workers:
        list(workers.map(solved, [entry | {"objective": "0", "constraints": []}] * 2))
        result, spread = solved(entry, time_limit=60, executor=workers)
    what = f"{entry['name']} on two workers ({result.status})"
    return Row(what, duration(spread), f"serial: {duration(alone)}", f"{alone / spread:.2g}× faster")


def rows() -> Iterator[Row]:
    """LIBRARY_NAMES, a regular expression, chooses some instances, and then the plot is left as it is."""
    library = json.loads((SHARED / "problems" / "library.json").read_text())
    entries = [entry for entry in library if re.search(os.environ.get("LIBRARY_NAMES", ""), entry["name"])]
    runs = all_runs(entries)
    pairs = list(zip(runs["ours"], runs["scip"], strict=True))

    def of(*families: str) -> list[tuple[Entry, Entry]]:
        return [pair for entry, pair in zip(entries, pairs, strict=True) if entry["family"] in families]

    yield counts_row("all", pairs, 0.9)
    for family in sorted({entry["family"] for entry in entries}):
        yield counts_row(family.replace("_", " "), of(family))
    if together := of("boxqp", "power_flow"):
        yield Row(**vars(counts_row("boxqp and power flow", together, 1.01)) | {"published": False})
    both = [(a["seconds"], max(b["seconds"], 0.01)) for a, b in pairs if a["settled"] and b["settled"]]
    mine, theirs = map(statistics.median, zip(*both, strict=True))
    ratio = statistics.median(a / b for a, b in both)
    what, comparison = f"median time on the {len(both)} that both settle", f"median ratio {ratio:.2g}"
    yield Row(
        what, duration(mine), f"SCIP: {duration(theirs)}", comparison, "≤ 5", max(ratio, mine / theirs) <= 5
    )
    faults = [
        f"{e['name']}: {fault}"
        for e, run in zip(entries, runs["ours"], strict=True)
        for fault in run["faults"]
    ]
    what = "wrong claims, infeasible points, refusals, crashes, overruns and refused certificates"
    yield Row(what, "; ".join(faults) or "none", target="none", met=not faults)
    sizes, checks = zip(
        *((run["bytes"], run["check"]) for run in runs["ours"] if "bytes" in run), strict=True
    )
    yield Row(
        f"size of the {len(sizes)} certificates: median, largest",
        f"{statistics.median(sizes) / 1e3:.3g} kB, {max(sizes) / 1e6:.3g} MB",
    )
    yield Row(
        "time to check one: median, longest",
        f"{duration(statistics.median(checks))}, {duration(max(checks))}",
    )
    if entries == library:
        plot(runs)
    yield from (workers_row(entry) for entry in entries if entry["name"] == LONG_INSTANCE)
