"""Two network namespaces on a veth pair, and the means to run and time programs in them."""

from __future__ import annotations

import json
import math
import os
import re
import shutil
import signal
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Any

PROJECT = Path(__file__).resolve().parent.parent
BENCHES = PROJECT / "fixtures" / "benches"
# The sample bench's addresses. They exist only inside the two namespaces.
HARNESS_IP, DEVICE_IP = "192.168.0.10", "192.168.0.20"
HARNESS_MAC = "02:00:c0:a8:00:0a"
NEAR_PORT, FAR_PORT = "eth1", "eth0"

Command = Sequence[str | Path]
Table = list[list[str]]


class BenchmarkError(Exception):
    """A row could not be measured."""


def require(*tools: str) -> None:
    if missing := [tool for tool in tools if not shutil.which(tool)]:
        raise BenchmarkError(f"{', '.join(missing)} is not installed")


def output_of(command: Command) -> str:
    require(str(command[0]))
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode != 0:
        words = " ".join(map(str, command))
        raise BenchmarkError(f"`{words}` exited {done.returncode}: {done.stderr[-500:]}")
    return done.stdout


def percentile(values: Sequence[float], percent: float) -> float:
    if not values:
        raise BenchmarkError("nothing was measured")
    return sorted(values)[math.ceil(len(values) * percent / 100) - 1]


def goal(met: bool) -> str:
    return "met" if met else "MISSED"


@contextmanager
def running(command: Command) -> Iterator[subprocess.Popen[bytes]]:
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    try:
        yield process
    finally:
        process.send_signal(signal.SIGTERM)
        try:
            process.wait(10)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


@contextmanager
def cores_awake() -> Iterator[None]:
    """Gives each core a loop that runs only when nothing else would."""
    require("taskset", "chrt")
    with ExitStack() as loops:
        for core in os.sched_getaffinity(0):
            idle = ["taskset", "-c", str(core), "chrt", "--idle", "0"]
            loops.enter_context(running([*idle, "sh", "-c", "while :; do :; done"]))
        yield


def stolen_seconds() -> float:
    """How long the hypervisor has kept a core waiting so far, on average."""
    ticks = int(Path("/proc/stat").read_text().split()[8])
    return ticks / os.sysconf("SC_CLK_TCK") / (os.cpu_count() or 1)


@dataclass
class Cost:
    seconds: float
    cpu_seconds: float
    peak_mib: float
    exit_code: int


@dataclass
class Run:
    """What `isotest run` left, and what it took."""

    results: dict[str, Any]
    core_share: float
    stolen_share: float
    resident_mib: list[float]
    # From time to time: the second, and the frames that the harness and the device had sent.
    sent: list[tuple[float, int, int]]

    def steady_rates(self) -> list[float]:
        """Each side's frames a second, without the run's start and end."""
        first, last = self.sent[len(self.sent) // 4], self.sent[len(self.sent) * 7 // 8]
        if first == last:
            raise BenchmarkError("the run was too short to count its packets")
        return [(last[side] - first[side]) / (last[0] - first[0]) for side in (1, 2)]


def frames_sent(pid: int) -> list[tuple[float, int, int]]:
    """The near port's counters, if the process is in its namespace."""
    try:
        lines = Path(f"/proc/{pid}/net/dev").read_text().splitlines()
    except OSError:
        return []
    ports = [words for words in map(str.split, lines) if words[0] == f"{NEAR_PORT}:"]
    return [(time.perf_counter(), int(words[10]), int(words[2])) for words in ports]


@dataclass
class Rig:
    isotest: Path
    folder: Path
    soak_seconds: float
    repeats: int
    # Options for the harness, such as --realtime.
    tuning: list[str]
    # The python3 that has Scapy.
    python: str
    names: Iterator[int] = field(default_factory=count)
    near_name: str = f"isotest-bench-{os.getpid()}-near"
    far_name: str = f"isotest-bench-{os.getpid()}-far"

    def near(self, *command: str | Path) -> Command:
        """A command on the harness's side, whose interface has no address."""
        return ["ip", "netns", "exec", self.near_name, *command]

    def far(self, *command: str | Path) -> Command:
        return ["ip", "netns", "exec", self.far_name, *command]

    @contextmanager
    def cabled(self) -> Iterator[None]:
        with ExitStack() as undo:
            for name in (self.near_name, self.far_name):
                output_of(["ip", "netns", "add", name])
                undo.callback(output_of, ["ip", "netns", "delete", name])
            veth = f"type veth peer name {FAR_PORT} netns {self.far_name}"
            for side, arguments in [
                (self.near, f"link add name {NEAR_PORT} address {HARNESS_MAC} {veth}"),
                (self.near, f"link set {NEAR_PORT} up"),
                (self.far, f"link set {FAR_PORT} up"),
                (self.far, f"address add {DEVICE_IP}/24 dev {FAR_PORT}"),
                # The peers answer no ARP.
                (self.far, f"neighbour add {HARNESS_IP} lladdr {HARNESS_MAC} dev {FAR_PORT}"),
            ]:
                output_of(side("ip", *arguments.split()))
            yield

    def lack_of(self, peer: str) -> str | None:
        """Why a peer cannot run, if so."""
        try:
            if peer == "Scapy":
                output_of([self.python, "-c", "import scapy.all"])
            else:
                require({"C echo": "cc", "isotest": str(self.isotest)}.get(peer, peer))
        except BenchmarkError as error:
            return str(error).strip().splitlines()[-1]
        return None

    def path(self, suffix: str) -> Path:
        return self.folder / f"{next(self.names)}{suffix}"

    def bench(self, fixture: str, **values: str) -> Path:
        """A fixture moved onto the veth pair, with other values for some keys."""
        text = (BENCHES / fixture).read_text()
        text = re.sub(r"127\.\d+\.\d+\.20:\d+", f"{DEVICE_IP}:740", text)
        text = re.sub(r"127\.\d+\.\d+\.10:\d+", f"{HARNESS_IP}:739\n  interface: {NEAR_PORT}", text)
        text = text.replace(" file: ", f" file: {BENCHES}/")
        for key, value in values.items():
            text, changed = re.subn(rf"\b{key}: [\w.]+", f"{key}: {value}", text)
            if not changed:
                raise BenchmarkError(f"{fixture} has no {key}")
        path = self.path(".yaml")
        path.write_text(text)
        return path

    @contextmanager
    def device(self, bench: Path, *options: str) -> Iterator[None]:
        with running(self.far(self.isotest, "simulate", "--bench", bench, *options)) as process:
            time.sleep(0.5)
            if process.poll() is not None:
                raise BenchmarkError(f"`isotest simulate` exited {process.returncode}")
            yield

    @contextmanager
    def capture(self) -> Iterator[Path]:
        """Records the UDP traffic at the far end."""
        require("dumpcap", "tshark")
        path = self.path(".pcapng")
        dumpcap = self.far("dumpcap", "-q", "-i", FAR_PORT, "-f", "udp", "-B", "64", "-w", path)
        with running(dumpcap) as process:
            while not path.exists():
                if process.poll() is not None:
                    raise BenchmarkError(f"dumpcap exited {process.returncode}")
                time.sleep(0.05)
            time.sleep(0.5)
            yield path
            time.sleep(0.6)

    def cost(self, command: Command) -> Cost:
        """GNU time takes the figures, because a child of Python starts with Python's peak memory."""
        require("time", str(command[0]))
        report, started = self.path(".time"), time.perf_counter()
        timed = ["time", "-f", "%U %S %M", "-o", report, *command]
        done = subprocess.run(list(map(str, timed)), capture_output=True, check=False)
        seconds = time.perf_counter() - started
        user, system, kib = map(float, report.read_text().splitlines()[-1].split())
        return Cost(seconds, user + system, kib / 1024, done.returncode)

    def run(self, bench: Path, *options: str) -> Run:
        out, log = self.path("-run"), self.path(".log")
        command = self.near(self.isotest, "run", "--bench", bench, "--out", out)
        started, resident, sent = time.perf_counter(), [], []
        stolen = stolen_seconds()
        with log.open("w") as to_log:
            process = subprocess.Popen(
                [*command, *options, *self.tuning], stdout=to_log, stderr=to_log
            )
        while (ended := os.wait4(process.pid, os.WNOHANG))[0] == 0:
            pages = int(Path(f"/proc/{process.pid}/statm").read_text().split()[1])
            if pages:
                resident.append(pages * os.sysconf("SC_PAGE_SIZE") / 2**20)
            time.sleep(0.25)
            sent += frames_sent(process.pid)
        process.returncode, usage = os.waitstatus_to_exitcode(ended[1]), ended[2]
        seconds, stolen = time.perf_counter() - started, stolen_seconds() - stolen
        share = (usage.ru_utime + usage.ru_stime) / seconds
        if not (out / "results.json").exists():
            raise BenchmarkError(f"`isotest run` left no results: {log.read_text()[-500:]}")
        results = json.loads((out / "results.json").read_text())
        for capture in out.rglob("*.pcapng"):
            capture.unlink()
        return Run(results, share, stolen / seconds, resident, sent)

    def soak(self, bench: Path, seconds: float) -> Run:
        return self.run(bench, "--tag", "soak", "--set", f"duration={seconds:g}s")


def packets(capture: Path) -> list[tuple[int, str]]:
    """Each UDP packet's time in nanoseconds and its sender, as tshark reads them."""
    fields = ["-T", "fields", "-e", "frame.time_epoch", "-e", "ip.src"]
    lines = output_of(["tshark", "-n", "-r", capture, "-Y", "udp", *fields]).splitlines()
    return [(int(stamp.replace(".", "")), source) for stamp, source in map(str.split, lines)]
