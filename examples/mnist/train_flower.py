"""The Flower app in one process, with 20 nodes on a local Grid."""

import os
from typing import cast

os.environ.update(FLWR_TELEMETRY_ENABLED="0", FLWR_DISABLE_UPDATE_CHECK="1")

from local_grid import LocalGrid
from mnist_app import client_app, server_app, task


def run(rounds: int = task.ROUNDS) -> list[float]:
    """The accuracy after each round."""
    config = {"clients": task.CLIENTS, "rounds": rounds, "scripted-dropouts": True, "timeout": 600}
    grid = LocalGrid([client_app.app] * task.CLIENTS, config)
    server_app.app(grid.as_grid(), grid.context)
    return cast(list[float], list(grid.context.state.metric_records["accuracy"].values())[1:])


if __name__ == "__main__":
    print(f"accuracy {run()[-1]:.1%}")
