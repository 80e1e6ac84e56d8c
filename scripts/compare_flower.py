"""Total CPU of Flower's SecAgg+ and of FastSecAgg on one workload, in turn, as medians.

100 clients hold 1,000,000 floats at 22 bits, and 10 drop out before their upload. Flower runs in
this process, with 21 shares, through protobuf and without sockets. The FastSecAgg binaries run as
101 processes over TCP, start-up and files included. Every mean is checked.
"""

import argparse
import json
import logging
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).resolve().parent.parent
os.environ.update(FLWR_TELEMETRY_ENABLED="0", FLWR_DISABLE_UPDATE_CHECK="1")
sys.path.insert(0, str(ROOT / "examples" / "mnist"))

from fastsecagg.flower import FastSecAggWorkflow, fastsecagg_mod  # noqa: E402
from flwr.client.mod import secaggplus_mod  # noqa: E402
from flwr.server.workflow import SecAggPlusWorkflow  # noqa: E402
from local_grid import LocalGrid, fit_round, fixed_update  # noqa: E402

CLIENTS = 100
WEIGHT = 1000


def in_flower(updates: Any, workflow: Any, mod: Any, upload_exchange: int) -> list[float]:
    """CPU seconds, and the bytes that a client sends and receives without the global model."""
    apps = [fixed_update([update], WEIGHT, mod) for update in updates]
    grid = LocalGrid(
        apps, is_silent=lambda node, exchange: node % 10 == 9 and exchange >= upload_exchange
    )
    start = time.process_time()
    (mean,) = fit_round(grid, workflow, [np.zeros(1, np.float32)])
    seconds = time.process_time() - start
    check(mean, updates)
    return [seconds, grid.traffic["up", 0], grid.traffic["down", 0]]


def check(mean: Any, updates: Any) -> None:
    if np.abs(mean - updates[np.arange(CLIENTS) % 10 != 9].mean(axis=0)).max() > 1e-5:
        sys.exit("WRONG RESULT")


def as_processes(binaries: Path, directory: Path, layout: str, updates: Any) -> list[list[float]]:
    """The same figures for two runs in a row, on the inputs in ``directory``."""

    def start(name: str, flags: str, stdout: int = subprocess.DEVNULL) -> subprocess.Popen[bytes]:
        command = [str(binaries / name), *flags.split()]
        return subprocess.Popen(command, cwd=directory, stdout=stdout, stderr=subprocess.DEVNULL)

    figures = []
    for run in range(2):
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        flags = f"--listen 127.0.0.1:0 --clients {CLIENTS} --template 0.npy --layout {layout}"
        flags += f" --aggregate mean --output mean-{run}.npy --report report.json"
        server = start("fastsecagg-server", flags, subprocess.PIPE)
        assert server.stdout is not None
        flags = f"--server {server.stdout.readline().decode().split()[-1]} --input"
        leaves = ["--drop-at shares" * (index % 10 == 9) for index in range(CLIENTS)]
        clients = [
            start("fastsecagg-client", f"{flags} {index}.npy {leave}")
            for index, leave in enumerate(leaves)
        ]
        for process in [*clients, server]:
            process.wait()
        seconds = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
        report = json.loads((directory / "report.json").read_text())
        if report["reason"]:
            sys.exit(report["reason"])
        traffic = [sum(one[key] for one in report["rounds"]) for key in ("bytes_in", "bytes_out")]
        figures.append([seconds, *(total / len(report["included"]) for total in traffic)])
    for run in range(2):
        check(np.load(directory / f"mean-{run}.npy"), updates)
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binaries", type=Path, default=ROOT / "target/release")
    parser.add_argument("--length", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    logging.getLogger("flwr").setLevel(logging.ERROR)
    updates = np.random.default_rng(0).uniform(-1, 1, (CLIENTS, options.length)).astype(np.float32)
    ours = FastSecAggWorkflow(max_weight=WEIGHT, template={"0": updates[0]})
    systems = [
        "Flower SecAgg+",
        "binaries, packed, first run",
        "binaries, packed, repeated",
        "binaries, product, first run",
        "binaries, product, repeated",
        "FastSecAgg inside Flower",
    ]
    with tempfile.TemporaryDirectory() as directory:
        for index, update in enumerate(updates):
            np.save(Path(directory, f"{index}.npy"), update)
        turns = [
            [
                in_flower(updates, SecAggPlusWorkflow(21, 11), secaggplus_mod, 2),
                *as_processes(options.binaries, Path(directory), "packed", updates),
                *as_processes(options.binaries, Path(directory), "product", updates),
                in_flower(updates, ours, fastsecagg_mod, 1),
            ]
            for _ in range(options.repeats)
        ]
    medians = [
        [statistics.median(values) for values in zip(*runs, strict=True)]
        for runs in zip(*turns, strict=True)
    ]
    for name, (seconds, sent, received) in zip(systems, medians, strict=True):
        print(
            f"{name:30}{seconds:6.2f} s CPU, {medians[0][0] / seconds:5.1f}x less than Flower; "
            f"a client sends {sent / 1e6:5.2f} MB and receives {received / 1e6:5.2f} MB"
        )


if __name__ == "__main__":
    main()
