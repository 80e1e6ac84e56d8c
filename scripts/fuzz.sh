#!/usr/bin/env bash
# Runs each fuzz target for the given number of seconds (default 180), or only the named ones.
set -euo pipefail
cd "$(dirname "$0")/.."
seconds=${1:-180}
shift || true
(($#)) || set -- frames server client tensor_files key_files

cargo fuzz --version >/dev/null 2>&1 || cargo install --locked cargo-fuzz
for target in "$@"; do
    # Without a sanitizer this works on stable Rust. Only the SIMD kernels have unsafe code.
    cargo fuzz run --sanitizer none --debug-assertions "$target" -- \
        -max_total_time="$seconds" -timeout=10 -malloc_limit_mb=256 -print_final_stats=1
done
