"""A server and a client over TCP. Calls release the GIL, and Ctrl-C interrupts them."""

import pathlib
import secrets
import warnings
from dataclasses import replace
from typing import Any, Literal

from . import _native
from ._arrays import template_of, update_of, whole
from .errors import InputError, UpdateWarning
from .results import Completion, Outcome
from .settings import Path, Settings


class Server:
    """Listens at once, and runs one aggregation for each call of ``aggregate``.

    ``template`` is an update, whose values are not used, or a number of floats. ``identity`` and
    the setting ``roster`` turn on roster mode; without them, an address that is not loopback needs
    ``open=True``. With ``iterations``, a client that comes too late for the last is told at once.
    """

    def __init__(
        self,
        clients: int,
        template: Any,
        settings: Settings | None = None,
        *,
        listen: str = "127.0.0.1:7878",
        identity: Path | None = None,
        open: bool = False,
        iterations: int | None = None,
        relay_memory: int = 128 << 20,
        spool_dir: Path | None = None,
        **changes: Any,
    ) -> None:
        specs, self._rebuild = template_of(template)
        hosting = dict(
            listen=listen,
            identity=identity,
            open=open,
            iterations=iterations,
            relay_memory=relay_memory,
            spool_dir=spool_dir,
        )
        settings = replace(settings or Settings(), **changes)
        self._server = _native.Server(whole("clients", clients), specs, settings, hosting)

    @property
    def address(self) -> str:
        """``HOST:PORT``, with the real port if 0 was asked for."""
        return self._server.address

    def aggregate(self) -> Outcome:
        """Wait for the clients and return their aggregate, or raise ``AbortedError``."""
        raw, total_weight, error_bound, report = self._server.aggregate()
        return Outcome(self._rebuild(raw), total_weight, error_bound, report)

    def close(self) -> None:
        """Deliver what clients are still owed, and disconnect them."""
        self._server.close()

    def __enter__(self) -> "Server":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Client:
    """Connects when first used, and stays connected between aggregations.

    The arguments are the client's flags of the same names. ``identity``, ``roster`` and
    ``server_key`` are files, and together turn on roster mode. Timeouts are in seconds.
    """

    def __init__(
        self,
        server: str = "127.0.0.1:7878",
        *,
        name: str | None = None,
        clip: bool = False,
        identity: Path | None = None,
        roster: Path | None = None,
        server_key: Path | None = None,
        min_clients: int | None = None,
        min_privacy: int | None = None,
        max_dropouts: int | None = None,
        rekey_every: int = 1,
        connect_timeout: float = 60.0,
        wait_timeout: float = 3600.0,
    ) -> None:
        policy = dict(
            name=f"client-{secrets.token_hex(6)}" if name is None else name,
            identity=identity,
            roster=roster,
            min_clients=min_clients,
            min_privacy=min_privacy,
            max_dropouts=max_dropouts,
            clip=clip,
            rekey_every=rekey_every,
        )
        self._client = _native.Client(server, policy, server_key, connect_timeout, wait_timeout)

    def aggregate(
        self,
        update: Any,
        *,
        weight: int = 1,
        context: bytes = b"",
        iteration: int | None = None,
        drop_at: Literal["keys", "shares", "mid-shares", "sum"] | None = None,
    ) -> Completion:
        """Add ``update`` to the server's next aggregation, or to the one numbered ``iteration``.

        An update is an array, a list or dict of arrays, or anything that converts, such as a
        PyTorch ``state_dict``. Clients with different ``context`` bytes are never summed.
        ``drop_at`` leaves on purpose, for experiments.

        Unless the error is an ``InputError``, the update may have counted. Do not submit it again:
        two sums that differ by one client reveal that client.
        """
        raw, rebuild = update_of(update)
        weight = whole("weight", weight, InputError)
        number, included, result, error_bound, notes = self._client.aggregate(
            raw, weight, bytes(memoryview(context)), iteration, drop_at
        )
        for note in notes:
            warnings.warn(note, UpdateWarning, stacklevel=2)
        return Completion(
            number, included, None if result is None else rebuild(result), error_bound
        )

    def close(self) -> None:
        """Disconnect, and wipe the keys."""
        self._client.close()

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def keygen(name: str, out: Path = ".") -> tuple[pathlib.Path, pathlib.Path]:
    """Write ``NAME.key`` and ``NAME.pub`` as ``fastsecagg keygen`` does, and return their paths."""
    secret, public = _native.generate_identity(name, out)
    return pathlib.Path(secret), pathlib.Path(public)
