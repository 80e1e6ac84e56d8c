"""The server's side: a fit workflow, and a Grid for Message API strategies."""

from collections.abc import Iterable
from dataclasses import replace
from logging import ERROR, INFO, WARNING
from typing import Any, Literal, cast

from flwr.app import Context, Message, MessageType
from flwr.common import log
from flwr.compat.common import recorddict_compat as compat
from flwr.server import LegacyContext
from flwr.server.workflow.constant import MAIN_CONFIGS_RECORD, MAIN_PARAMS_RECORD, Key
from flwr.serverapp import Grid

from .._arrays import whole
from ..errors import AbortedError, SettingsError
from ..results import Outcome, Report
from ..settings import Settings
from . import _records
from ._exchange import Exchange, failure
from ._wording import in_flower, reword


class FastSecAggWorkflow:
    """Secure weighted averaging, in place of ``SecAggPlusWorkflow``.

    Use it as ``DefaultWorkflow(fit_workflow=workflow)``, or with a Message API strategy as
    ``strategy.start(grid=workflow.secure(grid), ...)``.

    ``privacy``, ``dropouts``, ``layout``, ``roster`` and other fields of ``fastsecagg.Settings``
    are keywords. The arguments of ``SecAggPlusWorkflow`` are taken too, but ``num_shares``,
    ``reconstruction_threshold`` and ``modulus_range`` have no counterpart. ``timeout`` is in
    seconds for each exchange, of which the first includes training. After an abort, ``on_abort``
    either raises ``AbortedError`` or skips the round, with a failure for every node.
    ``template`` is a dict of arrays, for apps whose updates are not shaped like the global model.
    """

    def __init__(
        self,
        num_shares: float | None = None,
        reconstruction_threshold: float | None = None,
        *,
        max_weight: float = 1_000_000,
        clipping_range: float = 8.0,
        quantization_range: int = 1 << 22,
        modulus_range: int | None = None,
        timeout: float | None = None,
        on_abort: Literal["raise", "skip"] = "raise",
        weighted_by_key: str = "num-examples",
        template: dict[str, Any] | None = None,
        **settings: Any,
    ) -> None:
        if (num_shares, reconstruction_threshold, modulus_range) != (None, None, None):
            log(
                WARNING,
                "FastSecAgg does not use num_shares, reconstruction_threshold or modulus_range. "
                "Its thresholds are privacy and dropouts, by default each a tenth of the nodes.",
            )
        if on_abort not in ("raise", "skip") or not {"aggregate", "share_result"}.isdisjoint(
            settings
        ):
            raise SettingsError(
                "on_abort is 'raise' or 'skip'; aggregate and share_result are fixed"
            )
        bits = (whole("quantization_range", quantization_range) - 1).bit_length()
        mean = Settings(
            aggregate="mean",
            max_weight=whole("max_weight", max_weight),
            range=clipping_range,
            bits=bits,
        )
        self._settings = replace(mean, **settings)
        self._timeout, self._on_abort = timeout, on_abort
        self._weight_key, self._template = weighted_by_key, template
        self.reports: list[Report] = []
        """Who counted and who dropped, for each aggregation so far."""

    def secure(self, grid: Grid) -> Grid:
        """A Grid whose ``send_and_receive`` aggregates training messages securely."""
        return cast(Grid, _SecureGrid(grid, self))

    def __call__(self, grid: Grid, context: Context) -> None:
        """One round of training for a strategy from ``flwr.server.strategy``."""
        if not isinstance(context, LegacyContext):
            raise TypeError(
                "a workflow takes a LegacyContext; with the Message API, use secure(grid)"
            )
        number = cast(int, context.state.config_records[MAIN_CONFIGS_RECORD][Key.CURRENT_ROUND])
        model = compat.arrayrecord_to_parameters(
            context.state.array_records[MAIN_PARAMS_RECORD], keep_input=True
        )
        sampled = context.strategy.configure_fit(number, model, context.client_manager)
        if not sampled:
            log(INFO, "configure_fit: no clients selected, cancel")
            return
        messages = [
            Message(
                compat.fitins_to_recorddict(fit, True),
                proxy.node_id,
                MessageType.TRAIN,
                group_id=str(number),
            )
            for proxy, fit in sampled
        ]
        replies = zip(sampled, self._aggregate(grid, messages, None), strict=True)
        results: list[Any] = []
        failures: list[Any] = []
        for (proxy, _), reply in replies:
            if reply.has_error():
                failures.append(Exception(reply.error.reason))
            else:
                results.append((proxy, compat.recorddict_to_fitres(reply.content, keep_input=True)))
        averaged, metrics = context.strategy.aggregate_fit(number, results, failures)
        if averaged:
            context.state.array_records[MAIN_PARAMS_RECORD] = compat.parameters_to_arrayrecord(
                averaged, True
            )
            context.history.add_metrics_distributed_fit(server_round=number, metrics=metrics)

    def _aggregate(
        self, grid: Grid, messages: list[Message], timeout: float | None
    ) -> list[Message]:
        """One reply for each message, in order."""
        instructions = {message.metadata.dst_node_id: message for message in messages}
        if len(instructions) != len(messages) or not all(map(_records.is_training, messages)):
            raise SettingsError(
                "a secure round sends one training message to each node, and nothing else"
            )
        exchange = Exchange(grid, instructions, timeout if self._timeout is None else self._timeout)
        try:
            outcome = exchange.run(
                self._settings, self._template, len(self.reports) + 1, self._weight_key
            )
        except SettingsError as error:
            reword(error)
            raise
        except AbortedError as error:
            reword(error)
            self._record(cast(Report, error.report), None)
            if self._on_abort == "raise":
                raise
            return [failure(message, str(error)) for message in messages]
        self._record(outcome.report, outcome)
        return exchange.replies(outcome)

    def _record(self, report: Report, outcome: Outcome | None) -> None:
        self.reports.append(report)
        for dropped in report.dropped:
            log(
                WARNING,
                "FastSecAgg: node %s dropped in round %s: %s",
                dropped.name,
                dropped.round,
                in_flower(dropped.reason),
            )
        if outcome is None:
            log(
                ERROR,
                "FastSecAgg: aborted, and the model is unchanged: %s",
                in_flower(report.reason or ""),
            )
        else:
            log(
                INFO,
                "FastSecAgg: the mean of %s nodes, within %.1e",
                len(report.included),
                outcome.error_bound + outcome.rounding_bound,
            )


class _SecureGrid:
    """Passes on everything but training, so that it keeps working as Flower's Grid grows."""

    def __init__(self, grid: Grid, workflow: FastSecAggWorkflow) -> None:
        self._grid, self._workflow = grid, workflow

    def __getattr__(self, name: str) -> Any:
        return getattr(self._grid, name)

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterable[Message]:
        messages = list(messages)
        if any(map(_records.is_training, messages)):
            return self._workflow._aggregate(self._grid, messages, timeout)
        return self._grid.send_and_receive(messages, timeout=timeout)
