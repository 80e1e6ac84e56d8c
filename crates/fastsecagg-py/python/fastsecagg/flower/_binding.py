"""The context of a training message. Nodes with different contexts are never summed."""

import hashlib
from collections.abc import Collection, Iterator

from flwr.app import ArrayRecord, ConfigRecord, Context, Message, RecordDict


def of_arrays(instruction: RecordDict) -> bytes:
    """For open mode, where it catches mistakes. Mods of release 0.1 compute the same."""
    digest = hashlib.sha256()
    for _, record in sorted(instruction.array_records.items()):
        for name, array in sorted(record.items()):
            digest.update(f"{name!r} {len(array.data)} ".encode())
            digest.update(array.data)
    return digest.digest()


def of_everything(
    message: Message, header: ConfigRecord, context: Context, per_node_keys: Collection[str]
) -> bytes:
    """For roster mode: all that the server has chosen and the app can see, in its order."""
    digest = hashlib.sha256(b"fastsecagg.flower context 2")
    for part in _parts(message, header, context, per_node_keys):
        data = part if isinstance(part, bytes) else ascii(part).encode()
        digest.update(len(data).to_bytes(8, "little"))
        digest.update(data)
    return digest.digest()


def _parts(
    message: Message, header: ConfigRecord, context: Context, per_node_keys: Collection[str]
) -> Iterator[object]:
    """Each list of entries is announced with its length, so no two messages give the same parts."""
    yield message.metadata.message_type, message.metadata.group_id
    yield sorted(header.items())
    # Flower does not keep the order of a run's config.
    yield sorted(context.run_config.items())
    for name, record in message.content.items():
        if isinstance(record, ArrayRecord):
            yield "arrays", name, len(record)
            for key, array in record.items():
                yield key, array.dtype, list(array.shape), array.stype
                yield array.data
        else:
            entries = [entry for entry in record.items() if entry[0] not in per_node_keys]
            yield "config" if isinstance(record, ConfigRecord) else "metrics", name, entries
