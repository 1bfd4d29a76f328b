#!/bin/sh
# Runs isotest into a new folder under RUNS, against the last night whose lab was sound, and
# renews RUNS/trends.html. Usage: isotest-nightly.sh RUNS --bench FILE [more options of `run`]
set -u
runs=$1
shift
night=$(date -u +%Y-%m-%dT%H%M%SZ)
if [ -f "$runs/latest/results.json" ]; then
    set -- "$@" --baseline "$runs/latest"
fi

# A second signal would make isotest quit without its reports. So it runs outside this script's
# process group, and the script passes on one signal and waits.
setsid isotest run --out "$runs/$night" "$@" &
run=$!
signalled=
trap 'trap "" TERM INT HUP; signalled=yes; kill -TERM "$run"' TERM INT HUP
wait "$run"
code=$?
if [ -n "$signalled" ]; then
    wait "$run"
    code=$?
fi
trap '' TERM INT HUP

if grep -qs '"usable_as_baseline": true' "$runs/$night/results.json"; then
    ln -sfn "$night" "$runs/latest"
fi
isotest compare "$runs" --format html > "$runs/trends.new" && mv "$runs/trends.new" "$runs/trends.html"
exit "$code"
