"""The row about a profile with a Lua script, beside the built-in one."""

from __future__ import annotations

from rig import PROJECT, Rig, Table, goal, output_of, percentile
from timing import ANSWER_SECONDS, latencies, take_turns
from volume import typical_cost

PROFILES = {
    "isotest, built in": "reference",
    "isotest, scripted": str(PROJECT / "fixtures/profiles/last-piece.yaml"),
}
# With a new frame in every message, this makes 400 000 packets.
RECORDING = "200s"


def scripted(rig: Rig) -> Table:
    """A scripted profile: answering a frame, and `check`"""

    def answer(name: str) -> list[float]:
        pinger, at_once = (
            rig.bench("fast.yaml", profile=PROFILES[name], production_rate=rate)
            for rate in ("5ms", "0ms")
        )
        with rig.device(pinger, "--personality", "preconfigured"), rig.capture() as capture:
            rig.soak(at_once, ANSWER_SECONDS)
        return [percentile(latencies(capture), 50)]

    def check(name: str) -> float:
        bench, capture = rig.bench("fast.yaml", profile=PROFILES[name]), rig.path(".pcapng")
        record = ["--record", str(capture), "--for", RECORDING, "--seed", "1"]
        output_of([rig.isotest, "simulate", "--bench", bench, *record])
        return typical_cost(rig, [rig.isotest, "check", capture, "--bench", bench]).seconds

    table, answers = take_turns(rig, ["answer, p50"], PROFILES, answer)
    checks = [check(name) for name in PROFILES]
    for row, cell in zip(table, ["`check`", *(f"{it:.2f} s" for it in checks)], strict=True):
        row.append(cell)
    if len(answers) == len(PROFILES):
        (built_in,), (by_script,) = answers.values()
        ratios = [(by_script / built_in, 2), (checks[1] / checks[0], 10)]
        table.append(["goal", *(f"{it:.1f} x: {goal(it <= most)}" for it, most in ratios)])
    return table
