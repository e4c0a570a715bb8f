"""Measures what auditing costs, and prints Markdown tables with each target and whether it was met."""

import argparse
import os
import platform
import re
import signal
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from sandbox import Installation

from . import commits, ddl, delivery, large, overhead, pgbench, preload, search, travel, volume
from .rig import Rig


def searches(rig: Rig) -> Iterator[str]:
    # The workload comes in rounds of a thousand entries, and needs ten of them.
    small = max(rig.scaled(search.SIZES[0]), 10_000)
    with rig.server() as server:
        costs = search.measure(server, (small, 10 * small))
    yield f"### Searching logs of {small:,} and {10 * small:,} entries\n\n{search.report(costs)}"
    missed = "; ".join(search.misses(costs)) or "none"
    yield f"Over {search.LARGEST_RATIO} times the cost: {missed}."


PARTS = {
    "overhead": overhead.measure,
    "commits": commits.measure,
    "tpcb": pgbench.tpcb,
    "preload": preload.measure,
    "ddl": ddl.measure,
    "travel": travel.measure,
    "large": large.measure,
    "latency": delivery.latency,
    "drain": delivery.drain,
    "growth": volume.growth,
    "statements": volume.statements,
    "snapshot": volume.snapshot,
    "cycles": volume.cycles,
    "idle": volume.idle,
    "search": searches,
}
DEFAULT = [part for part in PARTS if part not in ("large", "search")]


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="make bench BENCH=…", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"{', '.join(PARTS)}; by default all but search")
    parser.add_argument("--scale", type=float, default=1, help="multiplies every size and duration")
    parser.add_argument("--pg", type=int, choices=range(15, 19), default=15, help="the server's major version")
    parser.add_argument("--profile", choices=["release", "test"], default="release", help="the build to measure")
    options = parser.parse_intermixed_args()
    if unknown := [part for part in options.parts if part not in PARTS]:
        parser.error(f"there is no part {unknown[0]!r}; choose from {', '.join(PARTS)}")
    if not 0 < options.scale <= 100:
        parser.error("--scale must be above 0, and at most 100")
    return options


def main() -> None:
    options = arguments()
    # So that the clusters are removed however we are asked to stop.
    for stop in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(stop, signal.default_int_handler)
    with Installation(options.pg, options.profile) as installation:
        model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
        print(
            f"PostgreSQL {options.pg}, {options.profile} build, scale {options.scale:g}, on "
            f"{len(os.sched_getaffinity(0))} cores of {model[1] if model else platform.machine()}."
        )
        rig = Rig(installation, options.scale)
        for part in options.parts or DEFAULT:
            started = time.monotonic()
            for table in PARTS[part](rig):
                print(f"\n{table}", flush=True)
            print(f"({part} took {time.monotonic() - started:.0f} s)", file=sys.stderr)


if __name__ == "__main__":
    main()
