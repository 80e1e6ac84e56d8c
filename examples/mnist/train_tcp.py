"""Federated MNIST over FastSecAgg's own TCP protocol: one server and 20 client threads."""

import contextlib
import threading

import fastsecagg
from mnist_app import task


def participate(address: str, index: int) -> None:
    with fastsecagg.Client(address, name=f"client-{index}") as client:
        for step in client:
            update, examples = task.train(step.model, index, task.CLIENTS, step.iteration)
            if not task.drops_out(index, task.CLIENTS, step.iteration):
                step.submit(update, weight=examples)
                continue
            with contextlib.suppress(fastsecagg.DroppedError):
                client.aggregate(
                    update, weight=examples, iteration=step.iteration, drop_at="mid-shares"
                )


def run(rounds: int = task.ROUNDS) -> list[float]:
    """The accuracy after each round."""
    model = task.initial_model()
    task.accuracy(model)  # loads the digits once, before the threads all would
    curve = []
    with fastsecagg.Server(
        task.CLIENTS,
        base=model,
        max_weight=task.TRAINING_DIGITS,
        iterations=rounds,
        listen="127.0.0.1:0",
    ) as server:
        for index in range(task.CLIENTS):
            threading.Thread(target=participate, args=(server.address, index), daemon=True).start()
        for outcome in server:
            curve.append(task.accuracy(outcome.result))
            report = outcome.report
            print(f"round {report.iteration:2}: {len(report.included)} clients, {curve[-1]:.1%}")
    return curve


if __name__ == "__main__":
    run()
