"""Runs an example app on a real SuperLink.

mnist:   examples/mnist with six SuperNodes, of which one is killed in mid-round.
pytorch: examples/flower-pytorch in roster mode, beside plain FedAvg. It needs PyTorch.

Everything listens on loopback, and no process outlives the script.
"""

import contextlib
import os
import re
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import fastsecagg

EXAMPLES = Path(__file__).resolve().parent.parent / "examples"
PATIENCE = 1800


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


def listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def wait_for(what: str, happened: Callable[[], bool]) -> None:
    deadline = time.monotonic() + PATIENCE
    while not happened():
        if time.monotonic() > deadline:
            sys.exit(f"gave up waiting for {what}")
        time.sleep(0.1)


def kill(process: subprocess.Popen[bytes]) -> None:
    """Flower starts helpers of its own, so the whole group that we made for it goes."""
    with contextlib.suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()


@contextlib.contextmanager
def running(home: Path, name: str, *command: str) -> Iterator[subprocess.Popen[bytes]]:
    environment = {
        **os.environ,
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "FLWR_HOME": str(home / name),
        "FLWR_TELEMETRY_ENABLED": "0",
        "FLWR_DISABLE_UPDATE_CHECK": "1",
        "PYTHONUNBUFFERED": "1",
        "XDG_STATE_HOME": str(home / name),
        "NO_PROXY": "127.0.0.1",
    }
    with (home / f"{name}.log").open("wb") as log:
        process = subprocess.Popen(
            command,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
    try:
        yield process
    finally:
        kill(process)


@dataclass
class Federation:
    home: Path
    nodes: list[subprocess.Popen[bytes]]
    run: subprocess.Popen[bytes]

    def log(self, name: str) -> str:
        return (self.home / f"{name}.log").read_text(errors="replace")

    def finish(self) -> str:
        wait_for("the run to end", lambda: self.run.poll() is not None)
        output = self.log("run")
        print(
            *(
                line
                for line in output.splitlines()
                if re.search("FastSecAgg|MetricRecord: {'acc", line)
            ),
            sep="\n",
        )
        return output


@contextlib.contextmanager
def federation(
    home: Path, app: str, run_config: str, node_configs: list[str]
) -> Iterator[Federation]:
    port = free_port()
    (home / "run").mkdir()
    (home / "run" / "config.toml").write_text(
        '[superlink]\ndefault = "here"\n'
        f'[superlink.here]\naddress = "127.0.0.1:{port}"\ninsecure = true\n'
    )
    with contextlib.ExitStack() as stack:

        def start(name: str, *command: str) -> subprocess.Popen[bytes]:
            return stack.enter_context(running(home, name, *command))

        local = ("--insecure", "--host", "127.0.0.1", "--port")
        no_installation = "--disable-runtime-dependency-installation"
        link = start("link", "flower-superlink", *local, str(port), no_installation)
        wait_for("the SuperLink", lambda: listens(port) or link.poll() is not None)
        if link.poll() is not None:
            sys.exit((home / "link.log").read_text())
        nodes = []
        for index, config in enumerate(node_configs):
            command = ["flower-supernode", *local, str(free_port())]
            command += ["--superlink", f"127.0.0.1:{port}"]
            command += ["--node-config", f"partition-id={index} {config}"]
            nodes.append(start(f"node-{index}", *command))
        run = start(
            "run", "flwr", "run", str(EXAMPLES / app), "--stream", "--run-config", run_config
        )
        yield Federation(home, nodes, run)


def last(metric: str, output: str) -> float:
    values = re.findall(rf"MetricRecord: .*'{metric}': ([0-9.]+)", output)
    return float(values[-1]) if values else 0.0


def mnist(home: Path) -> None:
    config = "clients=6 rounds=2 scripted-dropouts=false timeout=120"
    with federation(home, "mnist", config, ["fastsecagg-min-clients=5"] * 6) as flower:
        # A node's second message is the key list: it has a seat, and owes its shares.
        wait_for(
            "Round 1",
            lambda: (
                flower.log("node-0").count("Receiving: train") >= 2 or flower.run.poll() is not None
            ),
        )
        kill(flower.nodes[0])
        print("killed a SuperNode in the middle of the first round")
        output = flower.finish()
    accuracy = last("accuracy", output)
    if (
        "dropped in round 1" not in output
        or output.count("the mean of 5 nodes") != 2
        or accuracy < 0.8
    ):
        sys.exit(f"the run did not go as it should:\n{output}\n{flower.log('node-1')}")
    print(f"2 secure rounds finished without it, at {accuracy:.1%} accuracy")


def plain_fedavg(nodes: int, rounds: int) -> dict[str, float]:
    """What examples/flower-pytorch gives without Flower and without FastSecAgg."""
    sys.path.append(str(EXAMPLES / "flower-pytorch"))
    from batchnorm_app import task

    model = task.network()
    mean = model.state_dict()
    for number in range(1, rounds + 1):
        sums = dict.fromkeys(mean, 0)
        total = 0
        for node in range(nodes):
            local = task.network()
            local.load_state_dict(mean)
            weight = task.train(local, node, nodes, number)
            total += weight
            for name, tensor in local.state_dict().items():
                sums[name] += weight * tensor.double()
        mean = {name: value / total for name, value in sums.items()}
    model.load_state_dict(mean)
    return {"accuracy": task.accuracy(model), "batches": float(mean["1.num_batches_tracked"])}


def pytorch(home: Path) -> None:
    keys = [fastsecagg.keygen(f"site-{index}", home) for index in range(4)]
    roster = home / "roster.txt"
    roster.write_text("".join(public.read_text() for _, public in keys))
    configs = [f'fastsecagg-identity="{key}" fastsecagg-roster="{roster}"' for key, _ in keys]
    with federation(home, "flower-pytorch", f'roster="{roster}"', configs) as flower:
        output = flower.finish()
    plain = plain_fedavg(nodes=4, rounds=5)
    print(f"plain FedAvg: {plain}")
    is_right = all(abs(last(metric, output) - value) <= 0.005 for metric, value in plain.items())
    if output.count("the mean of 4 nodes") != 5 or not is_right:
        sys.exit(f"the run did not go as it should:\n{output}\n{flower.log('node-1')}")


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("terminated"))
    scenarios = {"mnist": mnist, "pytorch": pytorch}
    if len(sys.argv) != 2 or sys.argv[1] not in scenarios:
        sys.exit(f"usage: {sys.argv[0]} mnist|pytorch")
    with tempfile.TemporaryDirectory() as directory:
        scenarios[sys.argv[1]](Path(directory))
