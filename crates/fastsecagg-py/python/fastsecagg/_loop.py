"""A client's loop over a run. Setbacks are logged, and the next iteration goes on."""

import logging
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from ._arrays import model_of
from .errors import FastSecAggError, InputError, PolicyError, SettingsError
from .results import Completion

if TYPE_CHECKING:
    from ._native import _Offer
    from ._tcp import Client

log = logging.getLogger("fastsecagg")
_PAUSE_SECONDS = 0.1


class Step:
    """One iteration on a client: train from ``model``, and ``submit`` once.

    ``model`` is the server's base as NumPy arrays, or ``None`` if it has none. It lacks what the
    client's own ``only`` and ``exclude`` keep personal.
    """

    def __init__(self, client: "Client", offer: "_Offer", *, is_first: bool) -> None:
        self.iteration = offer["iteration"]
        self.model: Any = None if offer["model"] is None else model_of(offer["model"])
        self._client: Client | None = client
        self._is_first = is_first

    def submit(self, update: Any, *, weight: int = 1, context: bytes = b"") -> Completion | None:
        """Add the trained model to this iteration. ``None`` means that the iteration was missed.

        An update that does not fit raises in the loop's first step, where it is likely a mistake.
        """
        client, self._client = self._client, None
        if client is None:
            raise SettingsError("a step takes one update, before the loop goes on")
        try:
            return client.aggregate(
                update, weight=weight, context=context, iteration=self.iteration
            )
        except FastSecAggError as error:
            is_mistake = self._is_first and isinstance(error, InputError | PolicyError)
            if is_mistake or isinstance(error, SettingsError):
                raise
            log.warning("missed iteration %d: %s", self.iteration, error)
            return None


def steps(client: "Client") -> Iterator[Step]:
    earliest = None
    is_first = True
    last = None
    while True:
        try:
            offer = client._client.next_offer(earliest)
        except PolicyError as error:
            if is_first:
                raise
            # The terms may suit again once every copy of the roster has been edited.
            log.warning("sitting out: %s", error)
            earliest = None
            time.sleep(_PAUSE_SECONDS)
            continue
        if offer is None:
            if last is not None:
                log.warning("the run has ended before this client reached iteration %d", last)
            return
        last = offer["last_iteration"]
        step = Step(client, offer, is_first=is_first)
        yield step
        step._client = None
        if step.iteration in (last, 2**64 - 1):
            return
        earliest = step.iteration + 1
        is_first = False
