"""Small apps in both of Flower's APIs, and runs of them with and without FastSecAgg."""

import fastsecagg as fsa
import numpy as np
from fastsecagg.flower import FastSecAggWorkflow
from flwr.app import Array, ArrayRecord, Message, MetricRecord, RecordDict
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp
from flwr.server import LegacyContext, ServerConfig
from flwr.server.workflow import DefaultWorkflow
from local_grid import LocalGrid

EXAMPLES = [200, 123, 7, 543, 99, 313, 41]
NODES = len(EXAMPLES)
TARGETS = np.random.default_rng(1).uniform(-1, 1, (NODES, 3, 4)).astype(np.float32)
START = {"w": np.full((3, 4), 20, np.float32), "b": np.zeros(3, np.float32)}


def step(model, index):
    """Depends on the model, so that a wrong round shows in the next."""
    pull = TARGETS[index] + np.float32(0.1) * (19 - model["w"])
    return {**model, "w": model["w"] + pull, "b": model["b"] + pull[:, 0]}


def record(arrays):
    return ArrayRecord({name: Array(np.asarray(value)) for name, value in arrays.items()})


def arrays(record):
    return {name: array.numpy() for name, array in record.items()}


def message_app(*mods, train=step, metrics=None, extra=None):
    app = ClientApp(mods=list(mods))

    @app.train()
    def _(message, context):
        index = context.node_config["partition-id"]
        update = train(arrays(message.content["arrays"]), index)
        values = {"num-examples": EXAMPLES[index], "train_loss": 0.5}
        values |= metrics(index) if metrics else {}
        content = {"arrays": record(update), "metrics": MetricRecord(values)}
        return Message(RecordDict(content | (extra or {})), reply_to=message)

    return app


def legacy_app(*mods, train=step, names=tuple(START)):
    def client_fn(context):
        index = context.node_config["partition-id"]

        class Client(NumPyClient):
            def fit(self, parameters, config):
                update = train(dict(zip(names, parameters, strict=True)), index)
                metrics = {"dpfedavg_norm_bit": index % 2 == 0}
                return [np.asarray(value) for value in update.values()], EXAMPLES[index], metrics

        return Client().to_client()

    return ClientApp(client_fn=client_fn, mods=list(mods))


def run(strategy, grid, workflow=None, model=START, rounds=3):
    """The last model of a Message API strategy."""
    grid = grid if workflow is None else workflow.secure(grid, strategy)
    return arrays(strategy.start(grid, record(model), num_rounds=rounds).arrays)


def run_legacy(strategy, grid, workflow=None, names=tuple(START), rounds=3):
    context = LegacyContext(grid.context, ServerConfig(num_rounds=rounds), strategy)
    DefaultWorkflow(fit_workflow=workflow)(grid, context)
    return dict(zip(names, context.state["parameters"].to_numpy_ndarrays(), strict=True))


def grid_of(app, **options):
    return LocalGrid([app] * NODES, **options)


def enrol(grid, directory, **settings):
    """Puts every node on a roster. Returns a workflow for it."""
    roster = directory / "roster"
    if not roster.exists():
        keys = [fsa.keygen(f"site-{index}", directory) for index in range(len(grid.nodes))]
        roster.write_text("".join(public.read_text() for _, public in keys))
    for index, context in enumerate(grid.nodes.values()):
        context.node_config["fastsecagg-identity"] = str(directory / f"site-{index}.key")
        context.node_config["fastsecagg-roster"] = str(roster)
    return FastSecAggWorkflow(roster=roster, **settings)


def assert_close(secure, plain, tolerance=2e-5):
    assert list(secure) == list(plain) != []
    for name in plain:
        np.testing.assert_allclose(secure[name], plain[name], rtol=0, atol=tolerance)


class Wiretap(LocalGrid):
    """Keeps every message that the server sends or receives."""

    def carry(self, message, direction, partition):
        self.__dict__.setdefault(direction, []).append(super().carry(message, direction, partition))
        return super().carry(message, direction, partition)

    def in_the_clear(self):
        """The entries of all metrics and configs that nodes have sent."""
        contents = [reply.content for reply in self.up if reply.has_content()]
        records = [
            r for c in contents for r in (*c.metric_records.values(), *c.config_records.values())
        ]
        return {key: value for record in records for key, value in record.items()}
