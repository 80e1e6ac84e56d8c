from collections.abc import Mapping, Sequence
from typing import Any, TypedDict

from ._arrays import RawResult, Spec
from ._sharing import Sharing
from .results import Report
from .settings import Path, Settings

VERSION: str

_Update = list[tuple[Spec, bytes]]
_Step = tuple[bytes, bytes | None]

class _Outcome(TypedDict):
    result: RawResult
    total_weight: int
    error_bound: float
    rounding_bound: float
    report: Report
    warning: str | None

class _Completion(TypedDict):
    iteration: int
    included: list[str]
    result: RawResult | None
    error_bound: float | None
    rounding_bound: float | None
    warnings: list[str]

def plan(clients: int, template: list[Spec], settings: Settings) -> dict[str, Any]: ...
def generate_identity(name: str, directory: Path) -> list[Path]: ...

class Server:
    address: str
    def __init__(
        self, clients: int, template: list[Spec], settings: Settings, hosting: Mapping[str, Any]
    ) -> None: ...
    def aggregate(self) -> _Outcome: ...
    def close(self) -> None: ...

class Client:
    def __init__(
        self, server: str, policy: Mapping[str, Any], options: Mapping[str, Any]
    ) -> None: ...
    def aggregate(
        self,
        update: _Update,
        weight: int,
        context: bytes,
        iteration: int | None,
        drop_at: str | None,
    ) -> _Completion: ...
    def close(self) -> None: ...

class ServerMachine:
    phase: int | None
    def __init__(
        self, clients: int, template: list[Spec], settings: Settings, iteration: int
    ) -> None: ...
    def offer(self) -> bytes: ...
    def invite(self, peer: int, name: str) -> None: ...
    def receive(self, peer: int, frames: bytes) -> None: ...
    def lose(self, peer: int, reason: str) -> None: ...
    def end_phase(self) -> None: ...
    def take_mail(self, peer: int) -> bytes | None: ...
    def outcome(self) -> _Outcome: ...

class ClientMachine:
    name: str
    def __init__(self, policy: Mapping[str, Any]) -> None: ...
    def examine(self, offer: bytes) -> None: ...
    def start(
        self, offer: bytes, update: _Update, weight: int, context: bytes
    ) -> tuple[_Step, list[str]]: ...
    def resume(self, saved: bytes, frames: bytes) -> _Step: ...

class Scheme:
    modulus: int
    def __init__(self, parameters: Sharing) -> None: ...
    def share(self, secrets: bytes, clients: int) -> bytearray: ...
    def reconstruct(self, shares: Sequence[bytes | None], count: int) -> bytearray: ...
