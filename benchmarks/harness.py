"""What every benchmark shares: a row of the table, and timing beside a peer."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"


@dataclass(frozen=True)
class Row:
    """One measurement, as it reads in the table. `met` is None where there is no target.

    Targets are shown on the terminal only, and so is a row that is not `published`.
    """

    what: str
    ours: str
    peer: str = ""
    comparison: str = ""
    target: str = ""
    met: bool | None = None
    published: bool = True


def unpublished(rows: Iterable[Row]) -> Iterator[Row]:
    """Details for the terminal, which keep the manual's tables short. Never a case that a peer wins."""
    return (replace(row, published=False) for row in rows)


def best_times(*calls: Callable[[], object], rounds: int = 5, at_least: float = 0.05) -> list[float]:
    """Seconds per call: the best of `rounds` interleaved runs of `at_least` seconds, after a warm-up."""
    best = [math.inf] * len(calls)
    for call in calls:
        call()
    for _ in range(rounds):
        for position, call in enumerate(calls):
            count, start = 0, time.perf_counter()
            while (elapsed := time.perf_counter() - start) < at_least or count == 0:
                call()
                count += 1
            best[position] = min(best[position], elapsed / count)
    return best


def duration(seconds: float) -> str:
    for unit, size in (("s", 1.0), ("ms", 1e-3)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}" if seconds < 999 else f"{seconds:.0f} s"
    return f"{seconds * 1e6:.3g} µs"


def timing_row(what: str, ours: float, peer_name: str, peer: float, at_most: float | None = None) -> Row:
    """Our time beside a peer's. `at_most` is the target for their ratio."""
    ratio = ours / peer
    comparison = f"{1 / ratio:.3g}× faster" if ratio <= 1 else f"the peer is {ratio:.3g}× faster"
    peer_text = f"{peer_name}: {duration(peer)}"
    if at_most is None:
        return Row(what, duration(ours), peer_text, comparison)
    return Row(what, duration(ours), peer_text, comparison, f"time ratio ≤ {at_most:.3g}", ratio <= at_most)
