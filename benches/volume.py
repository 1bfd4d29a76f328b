"""The rows about volume: reading captures, holding a load, and the catalogue in simulated time."""

from __future__ import annotations

import json
from collections import Counter
from pathlib import Path
from statistics import median
from typing import Any

from rig import BenchmarkError, Command, Cost, Rig, Table, goal, output_of

# The sample bench makes 400 packets a second.
SECONDS_PER_MILLION = 2500
# CIP Safety's makes 205.
CIP_SECONDS_PER_MILLION = 4900
WRONG_CIP_CRC = " || ".join(f"cipsafety.crc_s{crc}.status == 0" for crc in (1, 2, 3, 5))
TRIAL_SECONDS = 20
FULL_SYSTEM_CONNECTIONS = 255
SOAK_COLUMNS = [
    "length",
    "verdicts",
    "dropped",
    "packets/s",
    "harness / device",
    "peak memory by thirds",
    "CPU",
    "taken by the host",
    "held",
]


def typical_cost(rig: Rig, command: Command) -> Cost:
    costs = sorted((rig.cost(command) for _ in range(rig.repeats)), key=lambda cost: cost.seconds)
    if failed := next((cost for cost in costs if cost.exit_code != 0), None):
        raise BenchmarkError(f"`{' '.join(map(str, command))}` exited {failed.exit_code}")
    return costs[len(costs) // 2]


def packets_in(capture: Path) -> str:
    return output_of(["capinfos", "-c", "-M", capture]).split()[-1]


def check(rig: Rig) -> Table:
    """`check` on 1 and 10 million packets"""
    bench, table = rig.bench("sample.yaml"), [["", "packets", "time", "peak memory"]]
    costs: dict[tuple[str, int], Cost] = {}
    for millions in (1, 10):
        capture, length = rig.path(".pcapng"), f"{millions * SECONDS_PER_MILLION}s"
        record = ["--record", str(capture), "--for", length, "--seed", "1"]
        output_of([rig.isotest, "simulate", "--bench", bench, *record])
        counted = packets_in(capture)
        readers: dict[str, Command] = {"isotest": [rig.isotest, "check", capture, "--bench", bench]}
        if millions == 1:
            readers["tshark"] = ["tshark", "-n", "-q", "-z", "conv,udp", "-r", capture]
            readers["capinfos"] = ["capinfos", "-c", capture]
        for name, command in readers.items():
            cost = costs[name, millions] = typical_cost(rig, command)
            table.append([name, counted, f"{cost.seconds:.2f} s", f"{cost.peak_mib:.1f} MiB"])
        capture.unlink()

    one, ten = costs["isotest", 1], costs["isotest", 10]
    speed, growth = costs["tshark", 1].seconds / one.seconds, ten.seconds / one.seconds
    flat = ten.peak_mib < min(32, one.peak_mib + 2)
    return [
        *table,
        [
            "goal",
            "1 million",
            f"{speed:.0f} x tshark: {goal(speed >= 25)}",
            goal(one.peak_mib < 32),
        ],
        ["goal", "10 million", f"{growth:.1f} x as long: {goal(growth <= 12)}", goal(flat)],
    ]


def cip_check(rig: Rig) -> Table:
    """`check` on 1 million packets of CIP Safety"""
    bench, capture = rig.path(".yaml"), rig.path(".pcapng")
    output_of([rig.isotest, "init", "--protocol", "cip-safety", bench])
    record = ["--record", str(capture), "--for", f"{CIP_SECONDS_PER_MILLION}s"]
    output_of([rig.isotest, "simulate", "--bench", bench, *record])
    counted = packets_in(capture)
    ours = typical_cost(rig, [rig.isotest, "check", "--protocol", "cip-safety", capture])
    theirs = typical_cost(rig, ["tshark", "-n", "-r", capture, "-Y", WRONG_CIP_CRC])
    speed = theirs.seconds / ours.seconds
    return [
        ["", "packets", "time", "peak memory"],
        *(
            [name, counted, f"{cost.seconds:.2f} s", f"{cost.peak_mib:.1f} MiB"]
            for name, cost in (("isotest", ours), ("tshark", theirs))
        ),
        ["goal", "1 million", f"{speed:.0f} x tshark: {goal(speed >= 25)}", ""],
    ]


def hold(rig: Rig, fixture: str, connections: int, rate_us: int, seconds: float) -> list[str]:
    """A load holds if all pass, nothing is dropped, memory is flat, and it reaches 90 % of its rate."""
    bench = rig.bench(fixture, production_rate=f"{rate_us}us")
    with rig.device(bench):
        run = rig.soak(bench, seconds)
    tests = run.results["tests"]
    verdicts = Counter(test["verdict"] for test in tests)
    dropped = sum(part["end"]["dropped_packets"] for part in run.results["parts"])
    rates, nominal = run.steady_rates(), 2 * connections * 1e6 / rate_us
    rate = sum(rates)
    third = max(len(run.resident_mib) // 3, 1)
    peaks = [max(run.resident_mib[part * third :][:third], default=0) for part in range(3)]
    # A short run ends before the capture's buffers have filled.
    flat = peaks[2] <= 1.1 * peaks[1] + 2 or seconds < 300
    first_time = all(test["attempts"] <= 1 for test in tests)
    held = (
        set(verdicts) == {"pass"} and first_time and not dropped and flat and rate > 0.9 * nominal
    )
    return [
        f"{rate_us / 1000:g} ms",
        f"{seconds:g} s",
        ", ".join(f"{count} {verdict}" for verdict, count in verdicts.items())
        + ("" if first_time else ", after retries"),
        str(dropped),
        f"{rate:.0f} of {nominal:.0f}",
        " / ".join(f"{own / (nominal / 2):.1%}" for own in rates),
        " / ".join(f"{peak:.0f}" for peak in peaks) + " MiB",
        f"{run.core_share:.0%}",
        f"{run.stolen_share:.1%}",
        "yes" if held else "NO",
    ]


def full_system(rig: Rig) -> Table:
    """A full system: 255 IsoTE and 255 ISOfast connections, 16 384 bytes each way"""
    row = hold(rig, "full-system.yaml", FULL_SYSTEM_CONNECTIONS, 5000, rig.soak_seconds)
    return [["ProductionRate", *SOAK_COLUMNS], row]


def fastest(rig: Rig) -> Table:
    """The full system's fastest ProductionRate"""
    table, seconds = [["ProductionRate", *SOAK_COLUMNS]], min(TRIAL_SECONDS, rig.soak_seconds)
    for rate_us in (5000, 4000, 3000, 2000, 1000):
        table.append(hold(rig, "full-system.yaml", FULL_SYSTEM_CONNECTIONS, rate_us, seconds))
        if table[-1][-1] != "yes":
            break
    return table


def one_connection(rig: Rig) -> Table:
    """One connection at 1000 messages a second"""
    return [["ProductionRate", *SOAK_COLUMNS], hold(rig, "fast.yaml", 1, 1000, rig.soak_seconds)]


def ordinary(rig: Rig) -> Table:
    """The CPU share of a run at a 10 ms ProductionRate"""
    bench, table = rig.bench("sample.yaml"), [["run", "share of a core", "goal"]]
    with rig.device(bench):
        runs = {
            "steady traffic": rig.soak(bench, TRIAL_SECONDS),
            "the watchdog tests": rig.run(bench, "--filter", "wdt"),
        }
    return table + [
        [name, f"{run.core_share:.1%}", goal(run.core_share < 0.1)] for name, run in runs.items()
    ]


def catalogue(rig: Rig) -> Table:
    """The whole catalogue in simulated time, with its reports written"""
    table = [["device", "tests", "time", "CPU time", "goal"]]
    for role in ("slave", "master"):
        bench, costs = rig.bench("sample.yaml", role=role), []
        for _ in range(rig.repeats):
            out = rig.path("-run")
            costs.append(
                rig.cost([rig.isotest, "run", "--simulated", "--bench", bench, "--out", out])
            )
            if costs[-1].exit_code != 0:
                raise BenchmarkError(f"`isotest run --simulated` exited {costs[-1].exit_code}")
        tests = len(json.loads((out / "results.json").read_text())["tests"])
        seconds, cpu = median(c.seconds for c in costs), median(c.cpu_seconds for c in costs)
        table.append([role, str(tests), f"{seconds:.2f} s", f"{cpu:.2f} s", goal(seconds < 2)])
    return table


def simulated_tests(rig: Rig, bench: Path, *options: str) -> list[dict[str, Any]]:
    out = rig.path("-run")
    command: Command = [rig.isotest, "run", "--simulated", "--seed=1", "--bench", bench]
    output_of([*command, "--out", out, *options])
    return list(json.loads((out / "results.json").read_text())["tests"])


def seconds(rig: Rig) -> Table:
    """Where the catalogue's seconds go, in simulated time"""
    table = [["device", "all", "each connection's own tests", "the longest families of tests"]]
    for role in ("slave", "master"):
        bench = rig.bench("sample.yaml", role=role)
        tests = simulated_tests(rig, bench)
        # Tests that ran together share their start and their length.
        groups = {(it["started_ns"], it["duration_ns"]): it["id"] for it in tests}
        families: Counter[str] = Counter()
        for (_, nanoseconds), test in groups.items():
            families[test.split("@")[0].split(".")[1]] += nanoseconds
        longest = ", ".join(f"`{name}` {it / 1e9:.0f} s" for name, it in families.most_common(9))
        own = []
        for connection in sorted({it["connection"] for it in tests if it.get("connection")}):
            ids = [f"--filter={it['id']}" for it in tests if it.get("connection") == connection]
            alone = sum(it["duration_ns"] for it in simulated_tests(rig, bench, *ids))
            own.append(f"{connection}: {alone / 1e9:.0f} s")
        table.append([role, f"{families.total() / 1e9:.0f} s", ", ".join(own), longest])
    return table
