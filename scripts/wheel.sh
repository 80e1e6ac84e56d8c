#!/usr/bin/env bash
# Builds a wheel with the package and the three commands, for any Linux of this architecture with glibc
# 2.28 or later. Zig serves as the linker, since it can link against an older glibc than this machine's.
set -euo pipefail
cd "$(dirname "$0")/.."

tools=$(realpath -m "${CARGO_TARGET_DIR:-target}")/wheel-tools
"${PYTHON:-python3}" -m venv --clear "$tools"
"$tools/bin/pip" install --quiet --disable-pip-version-check 'maturin>=1.9.4,<2' wheel ziglang
PATH=$tools/bin:$PATH MATURIN_PEP517_ARGS='--zig --compatibility manylinux_2_28' \
    pip wheel --disable-pip-version-check --no-deps --no-build-isolation --wheel-dir "${1:-dist}" .
