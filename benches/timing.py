"""The rows about timing: replaying on a schedule, answering a frame, measuring a watchdog."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable
from itertools import pairwise
from pathlib import Path
from statistics import median

from rig import (
    DEVICE_IP,
    FAR_PORT,
    HARNESS_IP,
    NEAR_PORT,
    PROJECT,
    BenchmarkError,
    Command,
    Rig,
    Table,
    goal,
    output_of,
    packets,
    percentile,
    running,
)

SCAPY_REPLAY = """
import sys
from scapy.all import rdpcap, sendp
sendp(rdpcap(sys.argv[1]), iface=sys.argv[2], realtime=True, verbose=False)
"""
SCAPY_ECHO = """
import sys
from scapy.all import IP, UDP, Ether, conf, sniff
port = conf.L2socket(iface=sys.argv[1])
def answer(got):
    ip, udp = got[IP], got[UDP]
    port.send(Ether(src=got.dst, dst=got.src) / IP(src=ip.dst, dst=ip.src)
              / UDP(sport=udp.dport, dport=udp.sport) / udp.payload)
sniff(opened_socket=port, prn=answer, store=False, lfilter=lambda got: UDP in got)
"""
ANSWER_SECONDS = 12
WARM_UP_NS = 2_000_000_000
WATCHDOGS_MS = (2, 5, 20, 200)


def replay(rig: Rig) -> Table:
    """`replay --verbatim` of the master's side of outage.pcapng"""
    recording, one_side = PROJECT / "captures" / "outage.pcapng", rig.path(".pcap")
    only_master = ["-Y", f"udp && ip.src == {HARNESS_IP}", "-F", "nsecpcap", "-w", str(one_side)]
    output_of(["tshark", "-r", recording, *only_master])
    schedule = [stamp for stamp, _ in packets(one_side)]
    # The peers do not readdress, and every player's packets must go the same way up the far stack.
    recorded_mac = output_of(["tshark", "-r", one_side, "-c", "1", "-T", "fields", "-e", "eth.dst"])
    output_of(rig.far("ip", "link", "set", FAR_PORT, "address", recorded_mac.strip()))

    bench = rig.bench("sample.yaml")
    players: dict[str, Command] = {
        "isotest": [rig.isotest, "replay", recording, "--verbatim", "--bench", bench, *rig.tuning],
        "tcpreplay": ["tcpreplay", "-q", "-i", NEAR_PORT, one_side],
        "Scapy": [rig.python, "-c", SCAPY_REPLAY, one_side, NEAR_PORT],
    }

    def play(name: str) -> list[float]:
        with rig.capture() as capture:
            output_of(rig.near(*players[name]))
        seen = [stamp for stamp, source in packets(capture) if source == HARNESS_IP]
        if len(seen) != len(schedule):
            raise BenchmarkError(f"it sent {len(seen)} of {len(schedule)} packets")
        offsets = [(got - wanted) for got, wanted in zip(seen, schedule, strict=True)]
        errors = [abs(later - earlier) / 1000 for earlier, later in pairwise(offsets)]
        drift = abs(offsets[-1] - offsets[0]) / 1000
        return [percentile(errors, 50), percentile(errors, 99), drift]

    table, middle = take_turns(rig, ["gap error p50", "gap error p99", "drift"], players, play)
    if "isotest" in middle and "tcpreplay" in middle:
        _, p99, drift = middle["isotest"]
        table.append(["goal", "", goal(p99 <= middle["tcpreplay"][1]), goal(drift < 100)])
    return table


def take_turns(
    rig: Rig, columns: list[str], names: Iterable[str], measure: Callable[[str], list[float]]
) -> tuple[Table, dict[str, list[float]]]:
    """Each program's median over the repeats, in microseconds, or why it has none."""
    figures: dict[str, list[list[float]]] = {name: [] for name in names}
    failures = {name: rig.lack_of(name.split(",")[0]) for name in figures}
    for _ in range(rig.repeats):
        for name in [name for name, failure in failures.items() if not failure]:
            try:
                figures[name].append(measure(name))
            except BenchmarkError as error:
                failures[name] = " ".join(str(error).split())
    table, middle = [["", *columns]], {}
    for name, repeats in figures.items():
        if failures[name]:
            table.append([name, f"not measured: {failures[name]}", *[""] * (len(columns) - 1)])
            continue
        by_column = list(zip(*repeats, strict=True))
        middle[name] = [median(values) for values in by_column]
        cells = [f"{median(it):.1f} us ({min(it):.1f} to {max(it):.1f})" for it in by_column]
        table.append([name, *cells])
    return table, middle


def latencies(capture: Path) -> list[float]:
    """From each of the device's packets to the next of the other side's, in microseconds."""
    seen = packets(capture)
    answers = [stamp for stamp, source in seen if source == HARNESS_IP]
    if not answers:
        raise BenchmarkError("nothing answered")
    found: list[float] = []
    waiting: list[int] = []
    for stamp, source in seen:
        if source != DEVICE_IP:
            found += [(stamp - asked) / 1000 for asked in waiting]
            waiting.clear()
        elif answers[0] + WARM_UP_NS < stamp < answers[-1] - WARM_UP_NS // 4:
            waiting.append(stamp)
    return found


def answer(rig: Rig) -> Table:
    """Answering a frame: ProductionRate 0, raw link, capture on"""
    echo = rig.path("-echo")
    if not rig.lack_of("C echo"):
        output_of(["cc", "-O2", "-o", echo, Path(__file__).with_name("echo.c")])
    peers: dict[str, Command] = {
        "C echo": [echo, NEAR_PORT],
        "Scapy": [rig.python, "-c", SCAPY_ECHO, NEAR_PORT],
    }
    # The same far end for all: a slave that sends a message every 5 ms, whoever answers.
    pinger = rig.bench("fast.yaml", production_rate="5ms")
    at_once = rig.bench("fast.yaml", production_rate="0ms")

    def measure(name: str) -> list[float]:
        with rig.device(pinger, "--personality", "preconfigured"), rig.capture() as capture:
            if name in peers:
                with running(rig.near(*peers[name])) as peer:
                    time.sleep(ANSWER_SECONDS)
                    if peer.poll() is not None:
                        raise BenchmarkError(f"it exited {peer.returncode}")
            else:
                rig.soak(at_once, ANSWER_SECONDS)
        times = latencies(capture)
        return [percentile(times, 50), percentile(times, 99)]

    table, middle = take_turns(rig, ["p50", "p99"], ["isotest", *peers], measure)
    if "isotest" in middle and "C echo" in middle:
        ratios = [own / bare for own, bare in zip(middle["isotest"], middle["C echo"], strict=True)]
        limits = zip(ratios, (1.25, 2), strict=True)
        table.append(["goal", *(f"{it:.2f} x echo: {goal(it <= most)}" for it, most in limits)])
    return table


def watchdog(rig: Rig) -> Table:
    """Measuring the simulated device's ActiveWDT"""
    table = [["true value", "measured", "error", "verdict", "goal"]]
    for wdt in WATCHDOGS_MS:
        cycle = f"{min(100 * wdt, 1000)}us"
        bench = rig.bench("fast.yaml", active_wdt=f"{wdt}ms", production_rate="0", cycle_time=cycle)
        with rig.device(bench):
            test = rig.run(bench, "--filter", "wdt.measure").results["tests"][0]
        found = [it["value_ns"] / 1e6 for it in test["measurements"] if it["name"] == "active_wdt"]
        if found:
            error = found[0] - wdt
            cells = [f"{found[0]:.3f} ms", f"{error:+.3f} ms", test["verdict"]]
            table.append([f"{wdt} ms", *cells, goal(abs(error) <= 0.25)])
        else:
            table.append(
                [f"{wdt} ms", "", "", f"{test['verdict']}: {test['message']}", goal(False)]
            )
    return table
