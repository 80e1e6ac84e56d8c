"""Runs examples/mnist on a real SuperLink with six SuperNodes, and kills one in mid-round.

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
from pathlib import Path

APP = Path(__file__).resolve().parent.parent / "examples" / "mnist"
NODES = 6
ROUNDS = 2
PATIENCE = 900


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


def main(home: Path) -> None:
    def log(name: str) -> str:
        return (home / f"{name}.log").read_text(errors="replace")

    port = free_port()
    (home / "run").mkdir()
    (home / "run" / "config.toml").write_text(
        '[superlink]\ndefault = "here"\n'
        f'[superlink.here]\naddress = "127.0.0.1:{port}"\ninsecure = true\n'
    )
    with contextlib.ExitStack() as stack:
        local = ("--insecure", "--host", "127.0.0.1", "--port")
        link = stack.enter_context(
            running(
                home,
                "link",
                "flower-superlink",
                *local,
                str(port),
                "--disable-runtime-dependency-installation",
            )
        )
        wait_for("the SuperLink", lambda: listens(port) or link.poll() is not None)
        if link.poll() is not None:
            sys.exit(log("link"))
        nodes = []
        for index in range(NODES):
            config = f"partition-id={index} fastsecagg-min-clients={NODES - 1}"
            command = (
                "flower-supernode",
                *local,
                str(free_port()),
                "--superlink",
                f"127.0.0.1:{port}",
                "--node-config",
                config,
            )
            nodes.append(stack.enter_context(running(home, f"node-{index}", *command)))
        config = f"clients={NODES} rounds={ROUNDS} scripted-dropouts=false timeout=120"
        run = stack.enter_context(
            running(home, "run", "flwr", "run", str(APP), "--stream", "--run-config", config)
        )

        # A node's second message is the key list: it has a seat, and owes its shares.
        wait_for(
            "Round 1",
            lambda: log("node-0").count("Receiving: train") >= 2 or run.poll() is not None,
        )
        kill(nodes[0])
        print("killed a SuperNode in the middle of the first round")
        wait_for("the run to end", lambda: run.poll() is not None)

    output = log("run")
    print("\n".join(line for line in output.splitlines() if re.search("FastSecAgg|accuracy", line)))
    accuracies = [float(value) for value in re.findall(r"'accuracy': ([0-9.]+)", output)]
    means = output.count(f"the mean of {NODES - 1} nodes")
    if "dropped in round 1" not in output or means != ROUNDS or accuracies[-1] < 0.8:
        sys.exit(f"the run did not go as it should:\n{output}\n{log('node-1')}")
    print(f"{ROUNDS} secure rounds finished without it, at {accuracies[-1]:.1%} accuracy")


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("terminated"))
    with tempfile.TemporaryDirectory() as directory:
        main(Path(directory))
