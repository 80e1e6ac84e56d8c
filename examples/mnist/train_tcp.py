"""Federated MNIST over FastSecAgg's own TCP protocol: one server and 20 client threads."""

import contextlib
import queue
import threading

import fastsecagg
from mnist_app import task

Inbox = queue.SimpleQueue[task.Model]


def participate(address: str, index: int, models: Inbox, rounds: int) -> None:
    with fastsecagg.Client(address, name=f"client-{index}") as client:
        for number in range(1, rounds + 1):
            model = models.get()
            update, examples = task.train(model, index, task.CLIENTS, number)
            with contextlib.suppress(fastsecagg.DroppedError):
                client.aggregate(
                    update,
                    weight=examples,
                    context=b"".join(value.tobytes() for value in model.values()),
                    iteration=number,
                    drop_at="mid-shares" if task.drops_out(index, task.CLIENTS, number) else None,
                )


def run(rounds: int = task.ROUNDS) -> list[float]:
    """The accuracy after each round."""
    model, curve = task.initial_model(), []
    task.accuracy(model)  # loads the digits once, before the threads all would
    settings = fastsecagg.Settings(aggregate="mean", max_weight=task.TRAINING_DIGITS)
    with fastsecagg.Server(task.CLIENTS, model, settings, listen="127.0.0.1:0") as server:
        # The global model is public. The queues stand for however a deployment hands it out.
        inboxes = [Inbox() for _ in range(task.CLIENTS)]
        for index, inbox in enumerate(inboxes):
            threading.Thread(
                target=participate, args=(server.address, index, inbox, rounds), daemon=True
            ).start()
        for number in range(1, rounds + 1):
            for inbox in inboxes:
                inbox.put(model)
            outcome = server.aggregate()
            model = outcome.result
            curve.append(task.accuracy(model))
            print(f"round {number:2}: {len(outcome.report.included)} clients, {curve[-1]:.1%}")
    return curve


if __name__ == "__main__":
    run()
