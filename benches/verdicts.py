"""The rows about the whole catalogue in real time, on a quiet machine and on a busy one."""

from __future__ import annotations

import json
import os
import shlex
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, replace

from rig import Rig, Table, goal, running

HOOKS = ("reset", "reload", "read", "write", "firmware")
VERDICTS = ("pass", "fail", "inconclusive", "error", "skipped")
COLUMNS = ["device", "hooks", "time", *VERDICTS, "retried", "goal"]
LIMIT_SECONDS = {"slave": 90, "master": 240}


@dataclass
class Outcome:
    role: str
    hooks: bool
    seconds: float
    verdicts: Counter[str]
    retried: int

    def row(self, met: bool) -> list[str]:
        counts = [*(self.verdicts[name] for name in VERDICTS), self.retried]
        hooks = "all" if self.hooks else "none"
        return [self.role, hooks, f"{self.seconds:.0f} s", *map(str, counts), goal(met)]


def run_catalogue(rig: Rig, role: str, hooks: bool) -> Outcome:
    bench, control = rig.bench("sample.yaml", role=role), str(rig.path(".sock"))
    if hooks:
        command = shlex.join([str(rig.isotest), "simulate", "--control", control, "--hook"])
        entries = json.dumps({name: f"{command} {name}" for name in HOOKS})
        bench.write_text(f"{bench.read_text()}hooks: {entries}\n")
    with rig.device(bench, "--control", control):
        started = time.perf_counter()
        tests = rig.run(bench).results["tests"]
        seconds = time.perf_counter() - started
    retried = sum(test["attempts"] > 1 for test in tests)
    return Outcome(role, hooks, seconds, Counter(test["verdict"] for test in tests), retried)


def run_together(rig: Rig, hooks_of_each_role: list[bool]) -> list[Outcome]:
    """Each run has a cable of its own."""

    def cabled_run(index: int, role: str, hooks: bool) -> Outcome:
        own = replace(rig, near_name=f"{rig.near_name}{index}", far_name=f"{rig.far_name}{index}")
        with own.cabled():
            return run_catalogue(own, role, hooks)

    cases = [(role, hooks) for role in LIMIT_SECONDS for hooks in hooks_of_each_role]
    with ThreadPoolExecutor(len(cases)) as pool:
        runs = [pool.submit(cabled_run, index, *case) for index, case in enumerate(cases)]
        return [run.result() for run in runs]


def quiet(rig: Rig) -> Table:
    """The whole catalogue in real time"""
    table = [COLUMNS]
    for it in run_together(rig, [True, False]):
        clean = set(it.verdicts) - {"skipped"} == {"pass"}
        table.append(it.row(clean and it.seconds < LIMIT_SECONDS[it.role]))
    return table


def busy(rig: Rig) -> Table:
    """Ten runs of the whole catalogue with every core kept busy"""
    with ExitStack() as loops:
        for _ in range(os.cpu_count() or 1):
            loops.enter_context(running([sys.executable, "-c", "while True: pass"]))
        outcomes = run_together(rig, [True, True, True, False, False])
    return [
        COLUMNS,
        *(it.row("pass" in it.verdicts and "fail" not in it.verdicts) for it in outcomes),
    ]
