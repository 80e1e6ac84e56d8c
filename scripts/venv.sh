#!/usr/bin/env bash
# Sets up .venv with the development tools and this checkout's Python package.
# Arguments go to maturin: pass --release to measure speed.
set -euo pipefail
cd "$(dirname "$0")/.."

if ! cmp -s requirements-dev.txt .venv/requirements-dev.txt; then
    "${PYTHON:-python3}" -m venv .venv
    .venv/bin/pip install --quiet --disable-pip-version-check -r requirements-dev.txt
    cp requirements-dev.txt .venv/
fi
env -u CONDA_PREFIX MATURIN_NO_MISSING_BUILD_BACKEND_WARNING=1 VIRTUAL_ENV="$PWD/.venv" .venv/bin/maturin develop --quiet "$@"
