import fastsecagg as fsa
import numpy as np
import pytest
from fastsecagg.flower import FastSecAggMod, FastSecAggWorkflow, fastsecagg_mod
from flower_apps import Wiretap
from flwr.app import Array, ArrayRecord, ConfigRecord, Error, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.common.constant import SUPERLINK_NODE_ID, ErrorCode
from flwr.server import LegacyContext, ServerConfig
from flwr.server import strategy as legacy
from flwr.server.workflow import DefaultWorkflow, SecAggPlusWorkflow
from flwr.server.workflow.default_workflows import default_fit_workflow
from flwr.serverapp import strategy
from local_grid import LocalGrid, fit_round, fixed_update

UPDATES = np.random.default_rng(0).uniform(-1, 1, (6, 50)).astype(np.float32)
EXAMPLES = [20_000, 12_345, 7, 54_321, 999, 31_337]
MODEL = [np.zeros(50, np.float32)]


def mean_of(nodes):
    return np.average(UPDATES[nodes].astype(float), 0, np.array(EXAMPLES)[nodes])


def legacy_apps(mod=fastsecagg_mod):
    return [
        fixed_update([update], examples, mod)
        for update, examples in zip(UPDATES, EXAMPLES, strict=True)
    ]


def message_app(*mods):
    app = ClientApp(mods=list(mods))

    @app.train()
    def train(message, context):
        index = context.node_config["partition-id"]
        metrics = MetricRecord({"num-examples": EXAMPLES[index], "loss": 0.5})
        return Message(
            RecordDict({"a": ArrayRecord({"w": Array(UPDATES[index])}), "m": metrics}),
            reply_to=message,
        )

    @app.evaluate()
    def evaluate(message, context):
        return Message(
            RecordDict({"m": MetricRecord({"num-examples": 1, "accuracy": 1.0})}), reply_to=message
        )

    return app


def start(kind, grid, workflow, rounds=1):
    return kind().start(
        workflow.secure(grid), ArrayRecord({"w": Array(MODEL[0])}), num_rounds=rounds
    )


def test_two_changed_lines_secure_an_existing_app():
    grid, seen = LocalGrid(legacy_apps()), []
    fedavg = legacy.FedAvg(
        fraction_evaluate=0,
        min_available_clients=6,
        fit_metrics_aggregation_fn=lambda metrics: seen.append(metrics) or {},
    )
    context = LegacyContext(grid.context, ServerConfig(num_rounds=2), fedavg)
    DefaultWorkflow(fit_workflow=FastSecAggWorkflow(num_shares=3, reconstruction_threshold=2))(
        grid, context
    )
    (result,) = context.state["parameters"].to_numpy_ndarrays()
    assert np.abs(result - mean_of([*range(6)])).max() < 4e-6
    assert (
        len(seen) == 2
        and sum(count for count, _ in seen[1]) == sum(EXAMPLES)
        and seen[1][0][1] == {"loss": 0.25}
    )
    assert all("fastsecagg.session" not in node.state for node in grid.nodes.values())


@pytest.mark.parametrize(
    "kind", [strategy.FedAvg, strategy.FedAvgM, strategy.FedProx, strategy.FedAdam]
)
def test_message_api_strategies_give_what_they_give_in_the_clear(kind):
    plain = kind().start(
        LocalGrid([message_app()] * 6), ArrayRecord({"w": Array(MODEL[0])}), num_rounds=2
    )
    secure = start(
        kind,
        LocalGrid([message_app(fastsecagg_mod)] * 6),
        FastSecAggWorkflow(quantization_range=2**30),
        2,
    )
    np.testing.assert_allclose(secure.arrays["w"].numpy(), plain.arrays["w"].numpy(), atol=1e-5)
    assert secure.train_metrics_clientapp[2]["loss"] == pytest.approx(0.5)
    assert secure.evaluate_metrics_clientapp[2]["accuracy"] == pytest.approx(1.0)


@pytest.mark.parametrize("exchange", [0, 1, 2])
@pytest.mark.parametrize("how", ["silence", "crash", "lost node", "garbage"])
def test_a_dropout_in_any_stage_does_not_halt_the_round(exchange, how):
    apps, calls = legacy_apps(), iter(range(9))
    healthy = apps[0]

    def failing(message, context):
        if next(calls) < exchange:
            return healthy(message, context)
        if how == "crash":
            raise MemoryError("out of memory")
        if how == "garbage":
            return Message(
                RecordDict({"fastsecagg.frames": ArrayRecord({"bytes": Array(np.ones(3))})}),
                reply_to=message,
            )
        reply = Message(Error(ErrorCode.NODE_UNAVAILABLE, "unavailable"), reply_to=message)
        reply.metadata.__dict__["_src_node_id"] = SUPERLINK_NODE_ID
        return reply

    workflow = FastSecAggWorkflow()
    grid = LocalGrid(
        [failing, *apps[1:]],
        is_silent=lambda node, now: how == "silence" and node == 0 and now >= exchange,
    )
    (result,) = fit_round(grid, workflow, MODEL)
    assert np.abs(result - mean_of([*range(exchange < 2, 6)])).max() < 4e-6
    (dropped,) = workflow.reports[0].dropped
    assert dropped.round == exchange
    assert {
        "silence": "no reply",
        "crash": "out of memory",
        "lost node": "unavailable",
        "garbage": "",
    }[how] in dropped.reason


@pytest.mark.parametrize("share_metrics", [True, False])
def test_neither_updates_nor_example_counts_reach_the_server(share_metrics):
    mod = FastSecAggMod(share_metrics=share_metrics)
    old, new = Wiretap(legacy_apps(mod)), Wiretap([message_app(mod)] * 6)
    fit_round(old, FastSecAggWorkflow(), MODEL)
    start(strategy.FedAvg, new, FastSecAggWorkflow())
    for grid in (old, new):
        replies = [reply.content for reply in grid.up if reply.metadata.message_type == "train"]
        records = [
            record
            for content in replies
            for record in (*content.metric_records.values(), *content.config_records.values())
        ]
        assert not {value for record in records for value in record.values()} & set(EXAMPLES)
        assert any("loss" in record for record in records) == share_metrics
        carried = b"".join(
            array.data
            for content in replies
            for record in content.array_records.values()
            for array in record.values()
        )
        assert len(replies) == 18 and not any(update[:2].tobytes() in carried for update in UPDATES)


def test_an_abort_is_explicit():
    def grid():
        return LocalGrid(legacy_apps(), is_silent=lambda node, exchange: node < 2 and exchange == 1)

    with pytest.raises(fsa.AbortedError, match="only 4 of 6"):
        fit_round(grid(), FastSecAggWorkflow(), MODEL)
    skipping = FastSecAggWorkflow(on_abort="skip")
    assert (
        not fit_round(grid(), skipping, MODEL)[0].any()
        and "only 4 of 6" in skipping.reports[0].reason
    )


@pytest.mark.parametrize(
    ("mod", "workflow", "reason"),
    [
        (FastSecAggMod(min_clients=7), {}, "--min-clients"),
        (FastSecAggMod(min_privacy=2), {}, "--min-privacy"),
        (fastsecagg_mod, {"max_weight": 1000}, "its weight is above --max-weight"),
        (fastsecagg_mod, {"clipping_range": 0.5}, "its input has a value outside --range"),
    ],
)
def test_a_client_refuses_rather_than_distort_or_weaken(mod, workflow, reason):
    with pytest.raises(fsa.AbortedError) as aborted:
        fit_round(LocalGrid(legacy_apps(mod)), FastSecAggWorkflow(**workflow), MODEL)
    told = aborted.value.report.dropped[0].reason
    assert told == reason if reason.startswith("its") else reason in told


@pytest.mark.parametrize("workflow", [default_fit_workflow, SecAggPlusWorkflow(3, 2)])
def test_no_update_leaves_under_another_workflow(workflow):
    grid = Wiretap(legacy_apps())
    assert not fit_round(grid, workflow, MODEL)[0].any()
    assert len(grid.up) == 6 and all(
        "only under FastSecAgg" in reply.error.reason for reply in grid.up
    )


def test_a_trained_model_cannot_be_fetched_nor_a_round_replayed():
    grid = Wiretap(legacy_apps())
    node = next(iter(grid.nodes))
    ask = RecordDict({"getparametersins.config": ConfigRecord()})
    assert grid.send_and_receive([Message(ask, node, "get_parameters")])[0].has_content()
    fit_round(grid, FastSecAggWorkflow(), MODEL)
    survivors = grid.down[-1]
    assert (
        "only through FastSecAgg"
        in grid.send_and_receive([Message(ask, node, "get_parameters")])[0].error.reason
    )
    assert "no aggregation in progress" in grid.send_and_receive([survivors])[0].error.reason


def test_roster_mode_and_policy_come_from_the_nodes_own_config(tmp_path):
    keys = [fsa.keygen(f"site-{index}", tmp_path) for index in range(6)]
    roster = tmp_path / "roster"
    roster.write_text("".join(public.read_text() for _, public in keys))
    grid = LocalGrid(legacy_apps(), is_silent=lambda node, exchange: node == 5 and exchange == 1)
    for context, (secret, _) in zip(grid.nodes.values(), keys, strict=True):
        context.node_config.update(
            {"fastsecagg-identity": str(secret), "fastsecagg-roster": str(roster)}
        )
    workflow = FastSecAggWorkflow(roster=roster)
    assert np.abs(fit_round(grid, workflow, MODEL)[0] - mean_of([*range(5)])).max() < 4e-6
    assert workflow.reports[0].included == [f"site-{index}" for index in range(5)]
    with pytest.raises(fsa.AbortedError) as aborted:
        fit_round(grid, FastSecAggWorkflow(), MODEL)
    assert "never falls back" in aborted.value.report.dropped[0].reason


def test_messages_name_flowers_arguments(caplog):
    with pytest.raises(fsa.SettingsError, match=r"^`clipping_range` is a positive.*not 0.0$"):
        fit_round(LocalGrid(legacy_apps()), FastSecAggWorkflow(clipping_range=0), MODEL)
    with pytest.raises(fsa.AbortedError, match=r"commonest cause.*outside `clipping_range`"):
        fit_round(LocalGrid(legacy_apps()), FastSecAggWorkflow(clipping_range=0.5), MODEL)
    assert "or pass the mod's clip=True" in caplog.text and "--" not in caplog.text
