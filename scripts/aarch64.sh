#!/usr/bin/env bash
# Builds for aarch64, and runs under QEMU the kernels' tests and a client beside native ones. On Debian 12:
#   dpkg --add-architecture arm64 && apt-get update
#   apt-get install rustc-web libstd-rust-web-dev:arm64 gcc-aarch64-linux-gnu qemu-user
set -euo pipefail
cd "$(dirname "$0")/.."

triple=aarch64-unknown-linux-gnu
target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
native=$target/debug
arm=$target/aarch64/$triple/release

# Debian's compiler has the standard library for it. QEMU needs no -L: the arm64 packages bring their libc.
cross() {
    local compiler=rustc
    [[ -d $(rustc --print target-libdir --target $triple) ]] || compiler=/usr/bin/rustc
    RUSTC=$compiler CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc \
        CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER=qemu-aarch64 \
        cargo "$@" --locked --release --target $triple --target-dir "$target/aarch64"
}

cargo build --locked
cross build -p fastsecagg-cli --bin fastsecagg-client
cross test -p fastshare-core --features unstable --lib --test sharing --test preset

scratch=$(mktemp -d)
trap 'kill $(jobs -p) 2>/dev/null || true; rm -rf "$scratch"' EXIT
cd "$scratch"
for name in server 1 2 3 4; do "$native/fastsecagg" keygen --name $name --out . >/dev/null; done
cat [1-4].pub >roster.txt
exec 3< <(timeout 120 "$native/fastsecagg-server" --listen 127.0.0.1:0 --identity server.key --roster roster.txt \
    --length 50000 --range 1e6 --bits 40 --output sum.txt --report report.json)
read -r _ _ address <&3
clients=()
for number in 1 2 3 4; do
    seq "$number" "$number" $((50000 * number)) >"$number.txt"
    client=("$native/fastsecagg-client")
    ((number > 2)) || client=(qemu-aarch64 "$arm/fastsecagg-client")
    "${client[@]}" --server "$address" --server-key server.pub --identity "$number.key" --roster roster.txt \
        --state-dir state --input "$number.txt" 2>"$number.log" &
    clients+=($!)
done
for client in "${clients[@]}"; do wait "$client"; done
cat <&3 >/dev/null
grep -q neon 1.log
awk '($1 - 10 * NR) ^ 2 > 1e-4 { wrong++ } END { exit wrong || NR != 50000 }' sum.txt
echo "Two aarch64 and two native clients gave the plain sum."
