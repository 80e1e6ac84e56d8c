"""Accuracy against epsilon for 400 clients of 10 digits each, drawn to the given SVG file.

FastSecAgg's distributed noise runs over TCP, with a thread for each client. Beside it are two
simulations with the same guarantee: a trusted server that adds all the noise, and clients that each
add all of it.
"""

import sys
import threading
from collections.abc import Callable
from functools import cache
from statistics import mean

import fastsecagg
import matplotlib.pyplot as plt
import numpy as np
from mnist_app import task
from numpy.typing import NDArray

CLIENTS = 400
ITERATIONS = 10
EPSILONS = (1.0, 2.0, 4.0, 8.0)
CLIP = 1.0
LEARNING_RATE = 10.0
RUNS = 2

Weights = NDArray[np.float32]
START = np.zeros((14 * 14, 10), np.float32)


def features(images: NDArray[np.float32]) -> NDArray[np.float32]:
    """Halved in size, centred and scaled. Each image by itself, so this costs no privacy."""
    small = images.reshape(-1, 14, 2, 14, 2).mean(axis=(2, 4)).reshape(len(images), -1)
    small -= small.mean(axis=1, keepdims=True)
    return np.asarray(small / np.linalg.norm(small, axis=1, keepdims=True))


@cache
def shard(client: int) -> task.Data:
    images, labels = task.shard(0, 1)
    return features(images[client::CLIENTS]), labels[client::CLIENTS]


def change(weights: Weights, client: int) -> Weights:
    """One step of softmax regression. It is usually longer than the norm, so all count alike."""
    inputs, labels = shard(client)
    scores = 5 * inputs @ weights
    error = np.exp(scores - scores.max(axis=1, keepdims=True))
    error /= error.sum(axis=1, keepdims=True)
    error[np.arange(len(labels)), labels] -= 1
    return np.asarray(-LEARNING_RATE * inputs.T @ error / len(labels), np.float32)


def accuracy(weights: Weights) -> float:
    images, labels = task.test_digits()
    return float(np.mean((features(images) @ weights).argmax(axis=1) == labels))


def distributed(epsilon: float) -> float:
    def participate(address: str, index: int) -> None:
        with fastsecagg.Client(address, name=f"client-{index}") as client:
            for step in client:
                step.submit(step.model + change(step.model, index))

    with fastsecagg.Server(
        CLIENTS,
        base=START,
        iterations=ITERATIONS,
        dp_clip=CLIP,
        dp_epsilon=epsilon,
        listen="127.0.0.1:0",
    ) as server:
        threads = [
            threading.Thread(target=participate, args=(server.address, index))
            for index in range(CLIENTS)
        ]
        for thread in threads:
            thread.start()
        *_, last = server
    for thread in threads:
        thread.join()
    return accuracy(last.result)


def simulated(epsilon: float | None, sources: int) -> float:
    """With this many parties that each add the whole noise."""
    multiplier = 0.0
    if epsilon is not None:
        plan = fastsecagg.plan(
            CLIENTS, START, dp_clip=CLIP, dp_epsilon=epsilon, iterations=ITERATIONS
        )
        multiplier = plan.noise_multiplier or 0.0
    weights = START
    for _ in range(ITERATIONS):
        total = np.random.default_rng().normal(0, multiplier * CLIP * sources**0.5, START.shape)
        for client in range(CLIENTS):
            update = change(weights, client)
            total += update * min(1.0, CLIP / float(np.linalg.norm(update)))
        weights = (weights + total / CLIENTS).astype(np.float32)
    return accuracy(weights)


def main(path: str) -> None:
    plt.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "mnist"})
    figure, axes = plt.subplots(figsize=(6.4, 3.6), layout="constrained")
    methods: list[tuple[str, Callable[[float], float], str]] = [
        ("a trusted server", lambda epsilon: simulated(epsilon, 1), "k^--"),
        ("FastSecAgg", distributed, "C0o-"),
        ("local noise", lambda epsilon: simulated(epsilon, CLIENTS), "C1s:"),
    ]
    ceiling = 100 * simulated(None, 0)
    print(f"no noise: {ceiling:.1f}")
    axes.axhline(ceiling, color="grey", linewidth=0.8, label="no noise")
    for name, method, style in methods:
        curve = [100 * mean(method(epsilon) for _ in range(RUNS)) for epsilon in EPSILONS]
        print(f"{name}:", *(f"{value:.1f}" for value in curve), flush=True)
        axes.plot(EPSILONS, curve, style, label=name, fillstyle="none", linewidth=1)
    axes.set_xscale("log")
    axes.set_xticks(EPSILONS, [f"{epsilon:g}" for epsilon in EPSILONS])
    axes.minorticks_off()
    axes.set(
        title=f"MNIST with {CLIENTS} clients and {ITERATIONS} iterations",
        xlabel="ε of the whole run, at δ = 1e-5",
        ylabel="accuracy on held-out digits (%)",
    )
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, metadata={"Date": None, "Creator": None})


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "mnist-private.svg")
