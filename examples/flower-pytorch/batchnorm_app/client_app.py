"""The ClientApp. Each SuperNode names its identity and roster in its --node-config."""

from typing import cast

from fastsecagg.flower import fastsecagg_mod
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

from . import task

app = ClientApp(mods=[fastsecagg_mod])


@app.train()
def train(message: Message, context: Context) -> Message:
    model = task.network()
    model.load_state_dict(message.content.array_records["arrays"].to_torch_state_dict())
    examples = task.train(
        model,
        node=int(context.node_config["partition-id"]),
        nodes=int(context.run_config["nodes"]),
        number=cast(int, message.content.config_records["config"]["server-round"]),
    )
    content = RecordDict()
    content["arrays"] = ArrayRecord(model.state_dict())
    content["metrics"] = MetricRecord({"num-examples": examples})
    return Message(content, reply_to=message)
