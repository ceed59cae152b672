"""Run the benchmarks and print their rows; with --write, put their tables in docs/measurements.md."""

import argparse
import importlib
import inspect
import os
import platform
import re
import subprocess
import sys
from pathlib import Path

from benchmarks.harness import ROOT, Row
from moments.support.files import write_text

PAGE = ROOT / "docs" / "measurements.md"
TOPICS = sorted(path.stem.removeprefix("bench_") for path in Path(__file__).parent.glob("bench_*.py"))


def hardware() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    processor = model[1] if model else platform.processor()
    return f"{processor}, {os.cpu_count()} cores, {platform.system()}, Python {platform.python_version()}"


def measure(topic: str) -> list[Row]:
    """Print the topic's rows as they come, with their targets."""
    print(f"{topic}, on {hardware()}", flush=True)
    rows = []
    for row in importlib.import_module(f"benchmarks.bench_{topic}").rows():
        verdict = {None: "", True: ": met", False: ": MISSED"}[None if row.met is None else bool(row.met)]
        cells = (row.what, row.ours, row.peer, row.comparison, row.target and f"target {row.target}{verdict}")
        print("  " + " | ".join(filter(None, cells)), flush=True)
        rows.append(row)
    return rows


def section(topic: str, rows: list[Row]) -> str:
    """For the manual: the title and method in the topic's docstring, and its table without targets."""
    module = importlib.import_module(f"benchmarks.bench_{topic}")
    title, _, method = inspect.cleandoc(module.__doc__ or topic).partition("\n")
    cells = [(row.what, row.ours, row.peer, row.comparison) for row in rows if row.published]
    columns = zip(("measurement", "ours", "peer", "comparison"), *cells, strict=True)
    lines = list(zip(*(column for column in columns if any(column[1:])), strict=True))
    head, *body = ("| " + " | ".join(cell.replace("|", "\\|") for cell in line) + " |\n" for line in lines)
    table = "".join([head, "|---" * len(lines[0]) + "|\n", *body])
    command = f"`python -m benchmarks {topic}`."
    return f"## {title.rstrip('.')}\n\n{table}\n{f'{command} {method.strip()}'.strip()}\n"


def store_section(topic: str, section: str) -> None:
    start, end = f"<!-- {topic} -->\n", f"<!-- /{topic} -->\n"
    page = PAGE.read_text(encoding="utf-8")
    before, found, rest = page.partition(start)
    write_text(PAGE, before + ("" if found else "\n") + start + section + end + rest.partition(end)[2])


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("topics", nargs="*", help=f"of {', '.join(TOPICS)}; all by default")
    parser.add_argument("--write", action="store_true", help="replace the topics' sections in the docs")
    arguments = parser.parse_args()
    if unknown := set(arguments.topics) - set(TOPICS):
        parser.error(f"no such topic: {', '.join(sorted(unknown))}")
    if len(arguments.topics) == 1:
        rows = measure(topic := arguments.topics[0])
        if arguments.write:
            store_section(topic, section(topic, rows))
            store_section("hardware", f"Measured on {hardware()}.\n")
        return
    for topic in arguments.topics or TOPICS:
        # A process a topic, so that none inherits another's memory or threads.
        command = [sys.executable, "-m", "benchmarks", topic, *["--write"] * arguments.write]
        subprocess.run(command, cwd=ROOT, check=True)


if __name__ == "__main__":
    main()
