"""Three clients and a server in one script. In real use each has a machine of its own."""

from concurrent.futures import ThreadPoolExecutor

import fastsecagg
import numpy as np

template = {"weight": np.zeros((2, 2), np.float32), "steps": np.int64(0)}


def participate(address: str, value: float, examples: int) -> None:
    update = {"weight": np.full((2, 2), value, np.float32), "steps": np.int64(5000)}
    with fastsecagg.Client(address) as client:
        client.aggregate(update, weight=examples)


with (
    ThreadPoolExecutor() as pool,
    fastsecagg.Server(
        3, template, listen="127.0.0.1:0", aggregate="mean", max_weight=1000
    ) as server,
):
    for value, examples in [(1.0, 100), (2.0, 100), (4.0, 200)]:
        pool.submit(participate, server.address, value, examples)
    mean = server.aggregate().result

print(mean)
assert np.all(mean["weight"] == 2.75) and mean["steps"] == 5000
