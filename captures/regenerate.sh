#!/bin/sh
# Writes the synthetic recordings that isotest itself makes. It sends no packet.
# Usage: captures/regenerate.sh [FOLDER], with the binary on PATH or named by $ISOTEST.
set -eu
here=$(dirname "$0")
out=${1:-$here}
isotest=${ISOTEST:-isotest}
bench=$here/../fixtures/benches/sample.yaml

record() {
    name=$1
    shift
    "$isotest" simulate --bench "$bench" --seed 1 --record "$out/$name.pcapng" --force "$@"
}

record opening --for 600ms
record too-fast --for 1s --fault production-too-fast
"$isotest" mutate "$out/opening.pcapng" --bench "$bench" --out "$out/bad-crc.pcapng" --force \
    --op 'flip field=crc connection=4100 type=DATA_OUT every=10'
