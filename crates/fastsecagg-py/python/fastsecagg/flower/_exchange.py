"""One aggregation over a Grid: a strategy's training messages in, replies for it out."""

from dataclasses import dataclass, field
from logging import WARNING
from typing import Any

from flwr.app import Array, ArrayRecord, ConfigRecord, Error, Message, MetricRecord, RecordDict
from flwr.common import log
from flwr.common.constant import ErrorCode
from flwr.serverapp import Grid

from .. import _native
from .._arrays import outcome_of, template_of
from ..errors import SettingsError
from ..results import Outcome
from ..settings import Settings
from . import _records

_SILENT = "no reply came in time"


@dataclass
class Exchange:
    """Drives the server's state machine, with one Flower message a node for each phase."""

    grid: Grid
    instructions: dict[int, Message]
    timeout: float | None
    # Each node's header and public records from Round 0.
    _public: dict[int, tuple[ConfigRecord, RecordDict]] = field(default_factory=dict)

    def run(self, settings: Settings, template: Any, iteration: int, weight_key: str) -> Outcome:
        specs, rebuild = template_of(self._model() if template is None else template)
        machine = _native.ServerMachine(len(self.instructions), specs, settings, iteration)
        offer, first = machine.offer(), machine.phase
        mail = {
            node: _records.wrap(offer, message.content, weight_key=weight_key)
            for node, message in self.instructions.items()
        }
        while (phase := machine.phase) is not None:
            nodes, replies = list(mail), self._send(mail)
            # Each upload is freed as soon as it has been dealt out to its recipients.
            for node in nodes:
                reply = replies.pop(node, None) or failure(self.instructions[node], _SILENT)
                self._deliver(machine, node, reply, is_first=phase == first)
            if machine.phase == phase:
                machine.end_phase()
            mail = {
                node: _records.wrap(frames) for node in nodes if (frames := machine.take_mail(node))
            }
        raw = machine.outcome()
        if raw["warning"]:
            log(WARNING, "FastSecAgg: %s", raw["warning"])
        return outcome_of(raw, rebuild)

    def _model(self) -> dict[str, Any]:
        records = list(next(iter(self.instructions.values())).content.array_records.values())
        if len(records) != 1 or not records[0]:
            raise SettingsError(
                "the training message should hold the global model as one ArrayRecord; "
                "otherwise give FastSecAggWorkflow a template"
            )
        return {name: array.numpy() for name, array in records[0].items()}

    def _send(self, mail: dict[int, RecordDict]) -> dict[int, Message]:
        """Empties ``mail``, and returns the replies that came."""
        messages = []
        for node in list(mail):
            like = self.instructions[node].metadata
            # The lifetime keeps a node that comes back late from working on a finished round.
            messages.append(
                Message(
                    mail.pop(node),
                    node,
                    like.message_type,
                    ttl=self.timeout or like.ttl,
                    group_id=like.group_id,
                )
            )
        replies = list(self.grid.send_and_receive(messages, timeout=self.timeout))
        # The SuperLink answers for a node that it has lost, under its own id.
        asked = {message.metadata.message_id: message.metadata.dst_node_id for message in messages}
        nodes, answered = {message.metadata.dst_node_id for message in messages}, {}
        for reply in replies:
            source = reply.metadata.src_node_id
            if (
                sender := source
                if source in nodes
                else asked.get(reply.metadata.reply_to_message_id)
            ) is not None:
                answered[sender] = reply
        return answered

    def _deliver(
        self, machine: _native.ServerMachine, node: int, reply: Message, *, is_first: bool
    ) -> None:
        frames, header, public = _records.unwrap(
            RecordDict() if reply.has_error() else reply.content
        )
        if is_first:
            self._public[node] = (header, public)
            machine.invite(node, self._name(node))
        if reply.has_error():
            machine.lose(node, reply.error.reason or "it answered with an error")
        elif not frames or (
            is_first and not all(header.get(key) for key in ("arrays", "metrics", "key"))
        ):
            machine.lose(node, "it does not run fastsecagg_mod")
        else:
            machine.receive(node, frames)

    def _name(self, node: int) -> str:
        return str(self._public[node][0].get("name", node) if node in self._public else node)

    def replies(self, outcome: Outcome) -> list[Message]:
        """Every included node reports the mean, and an equal part of the total weight."""
        arrays = ArrayRecord({name: Array(value) for name, value in outcome.result.items()})
        reasons = {dropped.name: dropped.reason for dropped in outcome.report.dropped}
        uncounted, replies = set(outcome.report.included), []
        each, extra = divmod(outcome.total_weight, len(uncounted))
        for node, instruction in self.instructions.items():
            name = self._name(node)
            if name not in uncounted or not self._public[node][0].get("key"):
                replies.append(failure(instruction, reasons.get(name, _SILENT)))
                continue
            uncounted.remove(name)
            header, content = self._public[node]
            metrics = content.metric_records.get(str(header["metrics"]), MetricRecord())
            metrics[str(header["key"])] = each + (len(uncounted) < extra)
            content[str(header["metrics"])], content[str(header["arrays"])] = metrics, arrays
            replies.append(Message(content, reply_to=instruction))
        return replies


def failure(instruction: Message, reason: str) -> Message:
    return Message(Error(ErrorCode.UNKNOWN, reason), reply_to=instruction)
