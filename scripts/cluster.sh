#!/usr/bin/env bash
# Starts a server and one client for each input file on this machine, and exits as the server does.
set -euo pipefail

inputs=()
while (($#)) && [[ $1 != -- ]]; do
    inputs+=("$1")
    shift
done
if ((${#inputs[@]} < 3 || $# < 2)); then
    echo "usage: $0 INPUT INPUT INPUT... -- --output FILE [other server flags]" >&2
    echo "The first input is the template. CLIENT_FLAGS holds extra flags for every client." >&2
    exit 2
fi
shift

root=$(cd "$(dirname "$0")/.." && pwd)
if [[ -z ${FASTSECAGG_BIN:-} ]]; then
    cargo build --quiet --release --locked -p fastsecagg-cli --manifest-path "$root/Cargo.toml"
    FASTSECAGG_BIN=${CARGO_TARGET_DIR:-$root/target}/release
fi

scratch=$(mktemp -d)
started=()
trap 'kill ${started[@]+"${started[@]}"} 2>/dev/null || true; wait; rm -r "$scratch"' EXIT
mkfifo "$scratch/address"

# A client that refuses its input takes no seat, so the wait for one is kept short.
defaults=(--listen 127.0.0.1:0 --clients "${#inputs[@]}")
[[ " $* " =~ " --"(template|length) ]] || defaults+=(--template "${inputs[0]}")
[[ " $* " =~ " --join-timeout" ]] || defaults+=(--join-timeout 30s)
"$FASTSECAGG_BIN/fastsecagg-server" "${defaults[@]}" "$@" >"$scratch/address" &
server=$!
started+=("$server")

if read -r _ _ address <"$scratch/address"; then
    read -ra extra <<<"${CLIENT_FLAGS:-}"
    for index in "${!inputs[@]}"; do
        "$FASTSECAGG_BIN/fastsecagg-client" --server "$address" --name "client-$((index + 1))" \
            --input "${inputs[index]}" --connect-timeout 5s --log-level warn ${extra[@]+"${extra[@]}"} &
        started+=($!)
    done
fi
status=0
wait "$server" || status=$?
# Clients may still be writing a shared result.
((status != 0)) || wait
started=()
exit "$status"
