#!/usr/bin/env bash
# Runs every quick test: Rust, then Python in a virtual environment of its own.
set -euo pipefail
cd "$(dirname "$0")/.."

cargo test --locked
scripts/venv.sh
.venv/bin/pytest -q
