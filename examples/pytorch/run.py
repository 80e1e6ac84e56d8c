"""Runs server.py and five client.py, kills one of each once, and compares with plain FedAvg."""

import contextlib
import copy
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import fastsecagg
import task

KILL_CLIENT_AFTER = 3
KILL_SERVER_AFTER = 7


def secure_run(home: Path, cleanup: contextlib.ExitStack) -> list[dict[str, Any]]:
    def start(script: str, *arguments: object) -> subprocess.Popen[str]:
        command = [
            sys.executable,
            str(Path(__file__).resolve().with_name(script)),
            *map(str, arguments),
        ]
        process = cleanup.enter_context(
            subprocess.Popen(command, cwd=home, stdout=subprocess.PIPE, text=True)
        )
        cleanup.callback(process.kill)
        return process

    def hear(process: subprocess.Popen[str]) -> str:
        return process.stdout.readline().strip() if process.stdout else ""

    fastsecagg.keygen("server", home)
    keys = [fastsecagg.keygen(str(number), home)[1] for number in range(task.CLIENTS)]
    (home / "roster.txt").write_text("".join(key.read_text() for key in keys))
    server = start("server.py", "127.0.0.1:0")
    address = hear(server)
    clients = [start("client.py", address, number) for number in range(task.CLIENTS)]

    results = []
    while line := hear(server):
        result = json.loads(line)
        results.append(result)
        count = len(result["included"])
        print(f"iteration {result['iteration']:2}: {count} clients, {result['accuracy']:.1%}")
        if result["iteration"] == KILL_CLIENT_AFTER:
            clients[0].kill()
            clients[0] = start("client.py", address, 0)
            print("killed a client, and started it again")
        elif result["iteration"] == KILL_SERVER_AFTER:
            server.kill()
            server.wait()
            server = start("server.py", address)
            hear(server)
            print("killed the server, and started it again")
    if server.wait():
        sys.exit("the server failed")
    return results


def plain_fedavg(results: list[dict[str, Any]]) -> float:
    """Over the same members in each iteration."""
    model = task.network()
    for result in results:
        sums = {name: 0.0 * value.double() for name, value in model.state_dict().items()}
        total = 0
        for member in result["included"]:
            local = copy.deepcopy(model)
            examples = task.train(local, int(member), result["iteration"])
            total += examples
            for name, value in local.state_dict().items():
                sums[name] += examples * value.double()
        model.load_state_dict({name: value / total for name, value in sums.items()})
    return task.accuracy(model)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as directory, contextlib.ExitStack() as stack:
        history = secure_run(Path(directory), stack)
    print(f"FastSecAgg {history[-1]['accuracy']:.1%} and plain FedAvg {plain_fedavg(history):.1%}")
