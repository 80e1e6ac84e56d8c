"""The Flower ClientApp. Only its ``mods`` know about FastSecAgg."""

from typing import cast

from fastsecagg.flower import fastsecagg_mod
from flwr.app import Array, ArrayRecord, Context, Error, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

from . import task

app = ClientApp(mods=[fastsecagg_mod])


@app.train()
def train(message: Message, context: Context) -> Message:
    client, clients = int(context.node_config["partition-id"]), int(context.run_config["clients"])
    number = cast(int, message.content.config_records["config"]["server-round"])
    if context.run_config["scripted-dropouts"] and task.drops_out(client, clients, number):
        return Message(Error(0, "a scripted dropout"), reply_to=message)

    model = {name: array.numpy() for name, array in message.content.array_records["arrays"].items()}
    update, examples = task.train(model, client, clients, number)
    arrays = ArrayRecord({name: Array(value) for name, value in update.items()})
    metrics = MetricRecord({"num-examples": examples})
    return Message(RecordDict({"arrays": arrays, "metrics": metrics}), reply_to=message)
