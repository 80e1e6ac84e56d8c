"""Runs plain FedAvg and both secure versions, and draws their accuracy to the given SVG file."""

import sys

import matplotlib.pyplot as plt
import train_flower
import train_tcp
from mnist_app import task


def main(path: str) -> None:
    plt.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "mnist"})
    figure, axes = plt.subplots(figsize=(6.4, 3.4), layout="constrained")
    for name, curve, style in [
        ("plain FedAvg", task.plain_fedavg(), "k-"),
        ("FastSecAgg over TCP", train_tcp.run(), "C0o"),
        ("FastSecAgg in Flower", train_flower.run(), "C1x"),
    ]:
        label = f"{name}: {curve[-1]:.1%}"
        axes.plot(
            range(1, len(curve) + 1),
            [100 * value for value in curve],
            style,
            label=label,
            fillstyle="none",
            linewidth=1,
        )
        print(label)
    axes.set(xlabel="round", ylabel="accuracy on held-out digits (%)")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    figure.savefig(path, metadata={"Date": None, "Creator": None})


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "mnist.svg")
