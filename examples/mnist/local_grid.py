"""A Flower Grid in one process, without sockets or Ray, for examples, tests and benchmarks."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any, cast

from flwr.app import ArrayRecord, ConfigRecord, Context, Error, Message, RecordDict
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp
from flwr.clientapp.typing import Mod
from flwr.common import NDArrays, serde
from flwr.common.constant import SUPERLINK_NODE_ID, ErrorCode
from flwr.server import LegacyContext
from flwr.server.compat.grid_client_proxy import GridClientProxy
from flwr.server.strategy import FedAvg
from flwr.server.workflow.constant import MAIN_CONFIGS_RECORD, MAIN_PARAMS_RECORD, Key
from flwr.serverapp import Grid
from flwr.supercore.task_identity import TaskIdentity

RUN_ID = 1
App = Callable[[Message, Context], Message]


class LocalGrid:
    """Calls each node's app in turn, with every message passing through protobuf.

    ``is_silent(partition, exchange)`` makes a node miss a message, as a timeout would.
    """

    def __init__(
        self,
        apps: Sequence[App],
        run_config: Mapping[str, Any] | None = None,
        is_silent: Callable[[int, int], bool] = lambda partition, exchange: False,
    ) -> None:
        TaskIdentity.run_id, TaskIdentity.task_id, TaskIdentity.node_id = (
            RUN_ID,
            1,
            SUPERLINK_NODE_ID,
        )
        self.run = SimpleNamespace(run_id=RUN_ID)
        self.context = Context(RUN_ID, SUPERLINK_NODE_ID, {}, RecordDict(), dict(run_config or {}))
        # Real node ids fill 64 bits.
        self.nodes = {
            2**64 - 1 - partition: Context(
                RUN_ID,
                2**64 - 1 - partition,
                {"partition-id": partition},
                RecordDict(),
                self.context.run_config,
            )
            for partition in range(len(apps))
        }
        self.traffic: Counter[tuple[str, int]] = Counter()
        """Bytes by direction, ``"up"`` or ``"down"``, and partition."""
        self._apps, self._is_silent, self._exchanges = apps, is_silent, 0

    def as_grid(self) -> Grid:
        return cast(Grid, self)

    def get_node_ids(self) -> list[int]:
        return list(self.nodes)

    def carry(self, message: Message, direction: str, partition: int) -> Message:
        proto = serde.message_to_proto(message)
        data = proto.SerializeToString()
        self.traffic[direction, partition] += len(data)
        return serde.message_from_proto(type(proto).FromString(data))

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> list[Message]:
        replies, messages = [], list(messages)
        for message in messages:
            context = self.nodes[message.metadata.dst_node_id]
            partition = int(context.node_config["partition-id"])
            if self._is_silent(partition, self._exchanges):
                continue
            message.metadata.__dict__["_message_id"] = f"{self._exchanges}-{partition}"
            received = self.carry(message, "down", partition)
            try:
                reply = self._apps[partition](received, context)
            except Exception as error:  # as a SuperNode does
                reply = Message(
                    Error(ErrorCode.CLIENT_APP_RAISED_EXCEPTION, str(error)), reply_to=received
                )
            replies.append(self.carry(reply, "up", partition))
        self._exchanges += bool(messages)
        return replies


def fixed_update(update: NDArrays, examples: int, *mods: Mod) -> ClientApp:
    """A ``NumPyClient`` app whose training always gives this update."""

    class Fixed(NumPyClient):
        def fit(self, parameters: NDArrays, config: Any) -> tuple[NDArrays, int, dict[str, Any]]:
            return update, examples, {"loss": 0.25}

        def get_parameters(self, config: Any) -> NDArrays:
            return update

    return ClientApp(client_fn=lambda context: Fixed().to_client(), mods=list(mods))


def fit_round(
    grid: LocalGrid, workflow: Callable[[Grid, Context], None], model: NDArrays, **strategy: Any
) -> NDArrays:
    """The model after one round of a fit workflow, with the older API's FedAvg on every node."""
    context = LegacyContext(grid.context, strategy=FedAvg(**strategy))
    for node in grid.nodes:
        context.client_manager.register(GridClientProxy(node, grid.as_grid(), RUN_ID))
    context.state[MAIN_PARAMS_RECORD] = ArrayRecord(model)
    context.state[MAIN_CONFIGS_RECORD] = ConfigRecord({Key.CURRENT_ROUND: 1})
    workflow(grid.as_grid(), context)
    return context.state.array_records[MAIN_PARAMS_RECORD].to_numpy_ndarrays()
