#!/bin/sh
# Writes the example report again, with the isotest on PATH. Both runs test a simulated device, so
# the captures are synthetic. The first run is the baseline: a build with another bug.
set -eu
cd "$(dirname "$0")/../.."
baseline=$(mktemp -d)
trap 'rm -r "$baseline"' EXIT

run() {
    isotest run --bench fixtures/benches/sample.yaml --simulated --seed 1 \
        --filter slave.seq.wrong-number.one-ahead@17 \
        --filter slave.wdt.long-gap@17 \
        --filter slave.wdt.not-fed.idle@17 \
        --filter slave.isote.neighbours.expiry@17 \
        --filter slave.wdt.measure@17 \
        --filter slave.data.outputs@17 \
        --filter slave.result.cannot-handle \
        "$@" || [ $? -eq 1 ]
}

run --fault sequence-window-of-two --out "$baseline"
run --fault watchdog-late --baseline "$baseline" --out reports/example --force
