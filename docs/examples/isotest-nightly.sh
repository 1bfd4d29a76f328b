#!/bin/sh
# Runs isotest into a new folder under RUNS, against the last night that reached a verdict, and
# renews RUNS/trends.html. Usage: isotest-nightly.sh RUNS --bench FILE [more options of `run`]
set -u
runs=$1
shift
night=$(date -u +%Y-%m-%dT%H%M%SZ)
if [ -f "$runs/latest/results.json" ]; then
    set -- "$@" --baseline "$runs/latest"
fi

isotest run --out "$runs/$night" "$@"
code=$?

if [ "$code" -le 1 ]; then
    ln -sfn "$night" "$runs/latest"
fi
isotest compare "$runs" --format html > "$runs/trends.new" && mv "$runs/trends.new" "$runs/trends.html"
exit "$code"
