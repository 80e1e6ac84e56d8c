"""How protocol frames travel in a Flower message."""

from typing import Any

from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MessageType, RecordDict

# Version 2 marks a first message that a mod of release 0.1 could not follow.
VERSIONS = (1, 2)
OTHER_VERSION = "the server runs another version of fastsecagg.flower; upgrade the older side"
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


def wrap(frames: bytes, content: RecordDict | None = None, **header: str | int) -> RecordDict:
    """A copy of ``content`` with the frames added. Strategies give all messages one record."""
    wrapped = RecordDict(dict(content or {}))
    wrapped[HEADER] = ConfigRecord({"version": VERSIONS[0], **header})
    wrapped[FRAMES] = as_record(frames)
    return wrapped


def unwrap(content: RecordDict) -> tuple[bytes, ConfigRecord, RecordDict]:
    """The frames, the header, and the app's own records. What is missing comes back empty."""
    rest = RecordDict(
        {key: record for key, record in content.items() if key not in (HEADER, FRAMES)}
    )
    header = content.config_records.get(HEADER, ConfigRecord())
    return from_record(content.array_records.get(FRAMES)), header, rest


def lone_model(content: RecordDict) -> ArrayRecord | None:
    """The global model, if it is the one ArrayRecord and holds NumPy arrays."""
    records = list(content.array_records.values())
    if len(records) != 1 or not records[0]:
        return None
    return (
        records[0] if all(array.stype == "numpy.ndarray" for array in records[0].values()) else None
    )


def arrays_in(record: ArrayRecord) -> dict[str, Any]:
    return {name: array.numpy() for name, array in record.items()}


def failing_status(content: RecordDict) -> str | None:
    """Why a ``FitRes`` of the legacy API does not count, if it does not."""
    status = content.config_records.get("fitres.status", ConfigRecord())
    if status.get("code", 0) == 0:
        return None
    return f"its FitRes has a failing status: {str(status.get('message'))[:200]}"
