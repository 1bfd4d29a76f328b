#!/usr/bin/env python3
"""Measures how well failures are grouped by cause, on simulated devices with one or two faults.

Usage: benches/causes.py ISOTEST BENCH... [--sample N] [--pairs N] [--seed N]
"""

import argparse
import json
import os
import random
import re
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path

FAULT_LINE = re.compile(r"^  (\S+) .*\[([A-Z0-9, -]+)\]$", re.MULTILINE)


@dataclass(frozen=True)
class Fault:
    bench: str
    name: str
    breaks: frozenset[str]


@dataclass
class Run:
    exit_code: int
    # The tests of each cause, by its requirement.
    causes: dict[str, list[str]]

    def failed(self) -> set[str]:
        return {test for tests in self.causes.values() for test in tests}

    def __str__(self) -> str:
        return ", ".join(f"{id} ({len(tests)})" for id, tests in self.causes.items())


def faults_of(isotest: str, bench: str) -> list[Fault]:
    command = [isotest, "simulate", "--list", "--bench", bench]
    listing = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return [
        Fault(bench, name, frozenset(ids.split(", "))) for name, ids in FAULT_LINE.findall(listing)
    ]


def run(isotest: str, faults: list[Fault], known: dict[str, list[str]]) -> Run:
    """Runs the whole catalogue, with the given causes listed as known failures."""
    with tempfile.TemporaryDirectory() as name:
        known_file, out = Path(name, "known.yaml"), Path(name, "out")
        entries = [
            {"cause": id, "tests": len(tests), "reason": "known"} for id, tests in known.items()
        ]
        known_file.write_text(json.dumps({"version": 1, "known_failures": entries}))
        command = [isotest, "run", "--simulated", "--seed=1", f"--out={out}"]
        command += [f"--bench={faults[0].bench}", f"--known-failures={known_file}"]
        command += [f"--fault={fault.name}" for fault in faults]
        code = subprocess.run(command, stdout=subprocess.DEVNULL, check=False).returncode
        causes = json.loads((out / "results.json").read_text())["causes"]
        return Run(code, {cause["requirement"]: cause["tests"] for cause in causes})


def are_unrelated(one: Fault, other: Fault, alone: dict[Fault, Run]) -> bool:
    """They break different requirements, and each fails a test that the other does not."""
    first, second = alone[one].failed(), alone[other].failed()
    return (
        one.bench == other.bench
        and not one.breaks & other.breaks
        and bool(first - second and second - first)
    )


def state(what: str, misses: list[str], total: int) -> None:
    for miss in misses:
        print(f"  {miss}")
    hits = total - len(misses)
    print(f"{what}: {hits} of {total}, {100 * hits / max(total, 1):.1f} %", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("isotest")
    parser.add_argument("benches", nargs="+")
    parser.add_argument("--sample", type=int, help="only this many of the faults")
    parser.add_argument("--pairs", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    chance, pool = random.Random(args.seed), ThreadPoolExecutor(os.cpu_count())

    faults = [it for bench in args.benches for it in faults_of(args.isotest, bench)]
    chance.shuffle(faults)
    faults = faults[: args.sample]
    runs = pool.map(lambda fault: run(args.isotest, [fault], {}), faults)
    alone = {fault: it for fault, it in zip(faults, runs, strict=True) if it.causes}
    print(f"{len(faults) - len(alone)} of {len(faults)} faults fail no test here")
    misses = [
        f"{fault.bench} {fault.name}: {it}"
        for fault, it in alone.items()
        if len(it.causes) != 1 or not fault.breaks >= it.causes.keys()
    ]
    state("one fault, one cause under a requirement that it breaks", misses, len(alone))

    pairs = [pair for pair in combinations(alone, 2) if are_unrelated(*pair, alone)]
    pairs = chance.sample(pairs, min(args.pairs, len(pairs)))
    runs = pool.map(lambda it: run(args.isotest, list(it), alone[it[0]].causes), pairs)
    both = [
        (f"{one.bench} {one.name} and {other.name}: {it}", it)
        for (one, other), it in zip(pairs, runs, strict=True)
    ]
    misses = [line for line, it in both if len(it.causes) != 2]
    state("two unrelated faults, two causes", misses, len(both))
    # One fault may undo the other in the simulator, or stop the tests that would show it.
    shown = [
        (line, it)
        for (one, other), (line, it) in zip(pairs, both, strict=True)
        if it.failed() & (alone[one].failed() - alone[other].failed())
        and it.failed() & (alone[other].failed() - alone[one].failed())
    ]
    count = sum(len(it.causes) == 2 for _, it in shown)
    print(f"the same, where each still fails a test of its own: {count} of {len(shown)}")
    misses = [line for line, it in both if it.exit_code != 1]
    state("the first is known, and the second still fails the run", misses, len(both))


if __name__ == "__main__":
    main()
