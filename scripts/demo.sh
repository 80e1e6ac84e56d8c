#!/usr/bin/env bash
# Builds FastSecAgg and runs config/demo.toml: a real server and 30 client processes, with dropouts.
set -euo pipefail
cd "$(dirname "$0")/.."

cargo build --release --locked -p fastsecagg-cli
"${CARGO_TARGET_DIR:-target}/release/fastsecagg" experiment config/demo.toml
