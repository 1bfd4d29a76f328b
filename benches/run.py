#!/usr/bin/env python3
"""Measures isotest beside its peers, and prints Markdown. docs/performance.md has the method."""

from __future__ import annotations

import argparse
import os
import platform
import re
import shlex
import signal
import sys
import tempfile
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path

import scripted
import timing
import verdicts
import volume
from rig import PROJECT, BenchmarkError, Rig, Table, cores_awake

ROWS: dict[str, Callable[[Rig], Table]] = {
    "replay": timing.replay,
    "answer": timing.answer,
    "check": volume.check,
    "cip-check": volume.cip_check,
    "scripted": scripted.scripted,
    "watchdog": timing.watchdog,
    "full-system": volume.full_system,
    "fastest": volume.fastest,
    "one-connection": volume.one_connection,
    "cpu": volume.ordinary,
    "catalogue": volume.catalogue,
    "seconds": volume.seconds,
    "real-time": verdicts.quiet,
    "busy": verdicts.busy,
}


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"{', '.join(ROWS)} (default: all)")
    parser.add_argument("--isotest", type=Path, default=PROJECT / "target/release/isotest")
    parser.add_argument("--soak", type=float, default=600, metavar="SECONDS", help="default: 600")
    parser.add_argument("--repeats", type=int, default=3, metavar="N", help="default: 3")
    parser.add_argument("--tuning", default="", help="for the harness: --tuning='--realtime'")
    parser.add_argument("--awake", action="store_true", help="keep the cores from going idle")
    parser.add_argument("--python", default="/usr/bin/python3", help="the one that has Scapy")
    options = parser.parse_args()
    if unknown := [row for row in options.rows if row not in ROWS]:
        parser.error(f"there is no row {unknown[0]}: choose from {', '.join(ROWS)}")
    if options.repeats < 1 or not options.soak >= 1:
        parser.error("--repeats and --soak must be at least 1")
    if not options.isotest.is_file():
        parser.error(f"{options.isotest} is missing: run `cargo build --release`")
    if os.geteuid() != 0:
        parser.error("it makes network namespaces, so run it as root")
    return options


def machine() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    processor = model[1] if model else platform.machine()
    kernel, load = platform.release().split("-")[0], os.getloadavg()[0]
    return f"{os.cpu_count()} x {processor}, Linux {kernel}, load {load:.1f} at the start."


def markdown(table: Table) -> str:
    head, *body = table
    return "\n".join(f"| {' | '.join(row)} |" for row in [head, ["---"] * len(head), *body])


def main() -> int:
    options, unmeasured = arguments(), 0
    # Unwinds like Ctrl-C, so that the namespaces are removed.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    print(machine())
    for name in options.rows or ROWS:
        print(f"\n## {ROWS[name].__doc__}\n", flush=True)
        with tempfile.TemporaryDirectory(prefix="isotest-bench-") as folder:
            rig = Rig(
                options.isotest.resolve(),
                Path(folder),
                options.soak,
                options.repeats,
                shlex.split(options.tuning),
                options.python,
            )
            try:
                with rig.cabled(), cores_awake() if options.awake else nullcontext():
                    print(markdown(ROWS[name](rig)), flush=True)
            except BenchmarkError as error:
                print(f"Not measured: {error}", flush=True)
                unmeasured += 1
    return 1 if unmeasured else 0


if __name__ == "__main__":
    sys.exit(main())
