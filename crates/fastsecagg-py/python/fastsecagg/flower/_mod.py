"""The client's side: a mod that lets an update out only as encrypted shares."""

import hashlib
from dataclasses import dataclass
from logging import ERROR, WARNING
from typing import Any

from flwr.app import ConfigRecord, Context, Error, Message, MetricRecord, RecordDict
from flwr.clientapp.typing import ClientAppCallable
from flwr.common import log
from flwr.common.constant import ErrorCode

from .. import _native
from .._arrays import update_of, whole
from ..errors import FastSecAggError, InputError, PolicyError
from ..settings import Path
from . import _records
from ._wording import in_flower, reword

_SESSION = "fastsecagg.session"
_TRAINED = "fastsecagg.trained"
# The Message API's name for the weight, and that of NumPyClient.
_WEIGHT_KEYS = ("num-examples", "num_examples")


def _refusal(reason: str, kind: type[FastSecAggError] = PolicyError) -> FastSecAggError:
    """An error whose words hold nothing private, so that the server may have them."""
    error = kind(reason)
    error.public_reason = reason
    return error


@dataclass(frozen=True, kw_only=True)
class FastSecAggMod:
    """``fastsecagg_mod`` with a policy of its own. Put it first in the ClientApp's ``mods``.

    ``min_clients``, ``min_privacy``, ``max_dropouts``, ``clip``, ``identity`` and ``roster`` are
    the client's flags of the same names. A SuperNode's ``--node-config`` overrides each, as in
    ``fastsecagg-min-clients=20``. ``bind_model`` keeps clients who were sent different arrays out
    of one sum. ``share_metrics`` lets training metrics reach the server, in the clear.
    """

    min_clients: int | None = None
    min_privacy: int | None = None
    max_dropouts: int | None = None
    clip: bool = False
    identity: Path | None = None
    roster: Path | None = None
    bind_model: bool = True
    share_metrics: bool = True

    def __call__(self, message: Message, context: Context, call_next: ClientAppCallable) -> Message:
        try:
            if _records.is_training(message):
                return self._train(message, context, call_next)
            reply = call_next(message, context)
            # Before any training, arrays can only be the initial model, which Flower may ask for.
            if (
                _TRAINED in context.state
                and reply.has_content()
                and any(reply.content.array_records.values())
            ):
                raise _refusal("this client has trained, and sends arrays only through FastSecAgg")
            return reply
        except FastSecAggError as error:
            # Flower would send an exception's own text to the server, and that may quote a value.
            reword(error)
            log(ERROR, "FastSecAgg: %s", error)
            return Message(
                Error(ErrorCode.MOD_FAILED_PRECONDITION, error.public_reason), reply_to=message
            )

    def _train(self, message: Message, context: Context, call_next: ClientAppCallable) -> Message:
        # A session is taken out before it is used, so that no message can make it answer twice.
        saved = _records.from_record(context.state.array_records.pop(_SESSION, None))
        frames, header, instruction = _records.unwrap(message.content)
        if not header:
            raise _refusal(
                "this client trains only under FastSecAgg; run FastSecAggWorkflow on the server"
            )
        if header.get("version") != _records.VERSION:
            raise _refusal(
                "the server runs another version of fastsecagg.flower; upgrade the older side"
            )
        machine = _native.ClientMachine(self._policy(context))

        if "weight_key" in header:
            machine.examine(frames)
            model = self._digest(instruction)
            message.content, context.state[_TRAINED] = instruction, ConfigRecord()
            reply = call_next(message, context)
            if reply.has_error():
                return reply
            update, weight, public, places = self._take_apart(
                reply.content, str(header["weight_key"])
            )
            (answer, session), notes = machine.start(frames, update_of(update)[0], weight, model)
            for note in notes:
                log(WARNING, "FastSecAgg: %s", in_flower(note))
            content = _records.wrap(answer, public, name=machine.name, **places)
        elif saved:
            answer, session = machine.resume(saved, frames)
            content = _records.wrap(answer)
        else:
            raise _refusal("this client has no aggregation in progress; it may have been restarted")
        if session is not None:
            context.state[_SESSION] = _records.as_record(session)
        return Message(content, reply_to=message)

    def _policy(self, context: Context) -> dict[str, Any]:
        fields = ("min_clients", "min_privacy", "max_dropouts", "clip", "identity", "roster")
        policy = {
            field: context.node_config.get(
                f"fastsecagg-{field.replace('_', '-')}", getattr(self, field)
            )
            for field in fields
        }
        return {**policy, "name": str(context.node_id), "rekey_every": 1}

    def _digest(self, instruction: RecordDict) -> bytes:
        digest = hashlib.sha256()
        for _, record in sorted(instruction.array_records.items()) if self.bind_model else []:
            for name, array in sorted(record.items()):
                digest.update(f"{name!r} {len(array.data)} ".encode())
                digest.update(array.data)
        return digest.digest()

    def _take_apart(
        self, content: RecordDict, weight_key: str
    ) -> tuple[dict[str, Any], int, RecordDict, dict[str, str]]:
        """The update, its weight, what may go out in the clear, and where the first two were."""
        private = (weight_key, *_WEIGHT_KEYS)
        weights = [
            (name, key)
            for key in private
            for name, record in content.metric_records.items()
            if key in record
        ]
        if len(content.array_records) != 1 or not weights:
            raise _refusal(
                f"a training reply needs one ArrayRecord, and {weight_key!r} in a MetricRecord",
                InputError,
            )
        ((arrays_name, arrays),), (metrics_name, key) = content.array_records.items(), weights[0]
        weight = whole(key, content.metric_records[metrics_name][key], InputError)

        public = RecordDict()
        for name, record in content.items():
            if isinstance(record, MetricRecord | ConfigRecord):
                keeps = self.share_metrics or name == "fitres.status"
                kept: Any = {k: v for k, v in record.items() if keeps and k not in private}
                public[name] = type(record)(kept)
        update = {name: array.numpy() for name, array in arrays.items()}
        return update, weight, public, {"arrays": arrays_name, "metrics": metrics_name, "key": key}


fastsecagg_mod = FastSecAggMod()
"""The mod with the default policy, in place of ``secaggplus_mod``."""
