"""How protocol frames travel in a Flower message."""

from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MessageType, RecordDict

VERSION = 1
HEADER = "fastsecagg.header"
FRAMES = "fastsecagg.frames"


def is_training(message: Message) -> bool:
    """``train``, or ``train.<action>``."""
    return bool(message.metadata.message_type.split(".")[0] == MessageType.TRAIN)


def as_record(data: bytes) -> ArrayRecord:
    """Flower sends an array in chunks, while any other record must fit one 2 GiB request."""
    return ArrayRecord({"bytes": Array(dtype="uint8", shape=(len(data),), stype="raw", data=data)})


def from_record(record: ArrayRecord | None) -> bytes:
    return record["bytes"].data if record is not None and "bytes" in record else b""


def wrap(frames: bytes, content: RecordDict | None = None, **header: str) -> RecordDict:
    """A copy of ``content`` with the frames added. Strategies give all messages one record."""
    wrapped = RecordDict(dict(content or {}))
    wrapped[HEADER] = ConfigRecord({"version": VERSION, **header})
    wrapped[FRAMES] = as_record(frames)
    return wrapped


def unwrap(content: RecordDict) -> tuple[bytes, ConfigRecord, RecordDict]:
    """The frames, the header, and the app's own records. What is missing comes back empty."""
    rest = RecordDict(
        {key: record for key, record in content.items() if key not in (HEADER, FRAMES)}
    )
    header = content.config_records.get(HEADER, ConfigRecord())
    return from_record(content.array_records.get(FRAMES)), header, rest
