"""Models and strategies off the quickstart's path, each beside plain Flower."""

import logging

import fastsecagg as fsa
import flwr.server.strategy as legacy
import numpy as np
import pytest
from fastsecagg.flower import FastSecAggMod, FastSecAggWorkflow, fastsecagg_mod
from flower_apps import (
    EXAMPLES,
    NODES,
    START,
    Wiretap,
    arrays,
    assert_close,
    grid_of,
    legacy_app,
    message_app,
    record,
    run,
    run_legacy,
    step,
)
from flwr.app import Error, Message, RecordDict
from flwr.client import Client
from flwr.clientapp import ClientApp
from flwr.clientapp.mod import fixedclipping_mod
from flwr.common import Code, FitRes, Status, ndarrays_to_parameters
from flwr.server import LegacyContext
from flwr.serverapp import strategy
from flwr.supercore.privacy_accounting import NeighboringRelation, PrivacyConfig, SamplingMethod
from flwr.supercore.privacy_accounting.rdp_accountant import RdpAccountant
from local_grid import LocalGrid, fit_round, fixed_update

SMALL = {"w": np.zeros((3, 4), np.float32), "b": np.zeros(3, np.float32)}


def fedavg(kind=strategy.FedAvg, **options):
    return kind(fraction_evaluate=0.0, **options)


def legacy_fedavg(model, kind=legacy.FedAvg, **options):
    start = ndarrays_to_parameters(list(model.values()))
    return kind(
        fraction_evaluate=0, min_available_clients=NODES, initial_parameters=start, **options
    )


def counting(batches):
    """As PyTorch does, it truncates a counter that comes as a float."""

    def train(model, index):
        counter = model["tracked"].astype(np.int64) + batches(index)
        return {"w": model["w"] + np.float32(index / 8), "tracked": counter}

    return train


COUNTED = {"w": SMALL["w"], "tracked": np.array(5000)}


@pytest.mark.parametrize("clip", [False, True])
@pytest.mark.parametrize("clipping_range", [None, 3.0])
def test_a_counter_that_flower_turns_into_a_float_is_as_in_plain_flower(clip, clipping_range):
    train = counting(lambda index: 100 + 7 * index)
    plain = run(fedavg(), grid_of(message_app(train=train)), model=COUNTED)
    grid = grid_of(message_app(FastSecAggMod(clip=clip), train=train))
    secure = run(fedavg(), grid, FastSecAggWorkflow(clipping_range=clipping_range), COUNTED)
    assert_close(secure, plain)
    assert secure["tracked"].dtype == np.float64 and secure["tracked"] % 1 > 0
    assert secure["tracked"] == pytest.approx(plain["tracked"], abs=1e-11)


@pytest.mark.parametrize("options", [{}, {"inplace": False}])
def test_a_counter_in_the_legacy_api_is_as_in_plain_flower(options):
    def model(*mods, workflow=None):
        app = legacy_app(*mods, train=counting(lambda index: 10 * index), names=tuple(COUNTED))
        return run_legacy(legacy_fedavg(COUNTED, **options), grid_of(app), workflow, tuple(COUNTED))

    assert_close(model(fastsecagg_mod, workflow=FastSecAggWorkflow()), model())


def test_statistics_and_masks_need_no_setting():
    model = {"var": np.ones(4, np.float32), "mask": np.array([[0, -np.inf]], np.float32)}

    def train(model, index):
        return {**model, "var": np.array([203.0 * index, 1e-4, 1, 1], np.float32)}

    plain = run(fedavg(), grid_of(message_app(train=train)), model=model)
    grid = grid_of(message_app(fastsecagg_mod, train=train))
    secure = run(fedavg(), grid, FastSecAggWorkflow(), model)
    np.testing.assert_allclose(secure["var"], plain["var"], rtol=1e-3)
    np.testing.assert_array_equal(secure["mask"], model["mask"])


def test_values_within_the_default_range_may_change_by_all_of_it():
    apps = [fixed_update([np.full((2, 2), 8, np.float32)], 3, fastsecagg_mod)] * 3
    (result,) = fit_round(LocalGrid(apps), FastSecAggWorkflow(), [np.full((2, 2), -8, np.float32)])
    np.testing.assert_allclose(result, 8, atol=1e-6)


def test_a_clipping_range_limits_values_and_not_changes():
    grid = grid_of(message_app(FastSecAggMod(clip=True)))
    assert run(fedavg(), grid, FastSecAggWorkflow(clipping_range=4), rounds=1)[
        "w"
    ] == pytest.approx(4)


def test_a_frozen_layer_reaches_the_strategy_bit_for_bit():
    frozen = np.random.default_rng(2).normal(0, 0.02, 1000).astype(np.float32)
    seen = []

    class Watching(legacy.FedAdam):
        def aggregate_fit(self, number, results, failures):
            seen.extend(result.parameters.tensors[2] for _, result in results)
            return super().aggregate_fit(number, results, failures)

    def drift(*mods, workflow=None):
        model = {**START, "frozen": frozen}
        grid = grid_of(legacy_app(*mods, names=tuple(model)))
        result = run_legacy(legacy_fedavg(model, Watching), grid, workflow, tuple(model), rounds=1)
        return np.sqrt(np.mean((result["frozen"] - frozen) ** 2))

    secure = drift(fastsecagg_mod, workflow=FastSecAggWorkflow())
    assert seen == ndarrays_to_parameters([frozen]).tensors * NODES
    # FedAdam magnifies the rounding of Flower's own average, with or without us.
    assert (
        secure
        <= 1.5 * drift()
        < drift(fastsecagg_mod, workflow=FastSecAggWorkflow(clipping_range=32))
    )


def tokens(index):
    return {"num-tokens": 1000 * (NODES - index) ** 2}


def test_the_strategys_own_weight_key_is_used_and_stays_private():
    plain = run(fedavg(weighted_by_key="num-tokens"), grid_of(message_app(metrics=tokens)))
    grid = Wiretap([message_app(fastsecagg_mod, metrics=tokens)] * NODES)
    assert_close(run(fedavg(weighted_by_key="num-tokens"), grid, FastSecAggWorkflow()), plain)
    assert not {"num-tokens", "num-examples"} & set(grid.in_the_clear())
    with pytest.raises(fsa.SettingsError, match="leave out the workflow's weighted_by_key"):
        FastSecAggWorkflow(weighted_by_key="rows").secure(grid, fedavg())


def test_a_refusal_sees_through_wrappers_and_subclasses_in_both_apis():
    class Mine(strategy.FedMedian):
        pass

    wrapped = strategy.DifferentialPrivacyClientSideFixedClipping(Mine(), 1.0, 1.0, 3)
    with pytest.raises(fsa.SettingsError, match=r"^FedMedian .*Use FedAvg"):
        FastSecAggWorkflow().secure(LocalGrid([]), wrapped)
    clipping = legacy.DifferentialPrivacyServerSideFixedClipping(legacy_fedavg(START), 1.0, 1.0, 3)
    grid = Wiretap([legacy_app(fastsecagg_mod)] * NODES)
    with pytest.raises(fsa.SettingsError, match="Use DifferentialPrivacyClientSideFixedClipping"):
        FastSecAggWorkflow()(grid, LegacyContext(grid.context, strategy=clipping))
    assert not hasattr(grid, "down")


def test_what_cannot_be_checked_is_said_once(caplog):
    class Own(strategy.FedAvg):
        def aggregate_train(self, number, replies):
            return super().aggregate_train(number, replies)

    workflow = FastSecAggWorkflow()
    grid = grid_of(message_app(fastsecagg_mod))
    run(fedavg(), grid, workflow)
    assert "FastSecAgg" not in "".join(
        r.message for r in caplog.records if r.levelno > logging.INFO
    )
    for _ in range(2):
        fedavg().start(workflow.secure(grid), record(START), num_rounds=1)
        run(fedavg(Own), grid, workflow)
    assert caplog.text.count("cannot see the strategy") == 1
    assert caplog.text.count("Own aggregates in a way of its own") == 1


@pytest.mark.parametrize("is_shown", [True, False])
def test_flowers_accountant_gets_equal_weights(is_shown):
    def model(app, secure=lambda grid, strategy: grid):
        config = PrivacyConfig(
            1e-5, NODES, NeighboringRelation.ADD_OR_REMOVE_ONE, SamplingMethod.NO_AMPLIFICATION
        )
        private = strategy.DifferentialPrivacyClientSideFixedClipping(
            fedavg(), 1.0, 1.5, NODES, accountant=RdpAccountant(config)
        )
        np.random.seed(0)
        result = private.start(secure(grid_of(app), private if is_shown else None), record(START))
        assert private.privacy_spent().num_releases == 3
        return arrays(result.arrays)

    equal = model(message_app(fixedclipping_mod, metrics=lambda index: {"num-examples": 1}))
    app = message_app(fastsecagg_mod, fixedclipping_mod)
    assert_close(model(app, FastSecAggWorkflow().secure), equal)
    if is_shown:
        with pytest.raises(fsa.SettingsError, match="needs equal weights"):
            model(app, FastSecAggWorkflow(equal_weights=False).secure)


def test_clipping_without_an_accountant_warns_of_unequal_weights(caplog):
    private = strategy.DifferentialPrivacyClientSideFixedClipping(fedavg(), 1.0, 1.5, NODES)
    FastSecAggWorkflow(equal_weights=True).secure(LocalGrid([]), private)
    assert "equal_weights" not in caplog.text
    FastSecAggWorkflow().secure(LocalGrid([]), private)
    assert "pass equal_weights=True" in caplog.text


@pytest.mark.parametrize("kind", [strategy.FedMedian, strategy.FedTrimmedAvg])
def test_an_unseen_strategy_that_empties_its_replies_gets_the_mean(kind):
    grid = FastSecAggWorkflow().secure(grid_of(message_app(fastsecagg_mod)))
    result = fedavg(kind).start(grid, record(START))
    assert_close(arrays(result.arrays), run(fedavg(), grid_of(message_app())))


def test_an_unseen_qfedavg_does_not_crash():
    grid = FastSecAggWorkflow().secure(grid_of(message_app(fastsecagg_mod)))
    result = fedavg(strategy.QFedAvg, client_learning_rate=0.1).start(grid, record(START), 1)
    assert np.isfinite(arrays(result.arrays)["w"]).all()


def test_the_default_workflow_runs_over_a_secure_grid():
    grid = FastSecAggWorkflow().secure(grid_of(legacy_app(fastsecagg_mod)))
    plain = run_legacy(legacy_fedavg(START), grid_of(legacy_app()))
    assert_close(run_legacy(legacy_fedavg(START), grid), plain)


def test_a_round_with_too_few_nodes_is_skipped():
    class Growing(LocalGrid):
        def get_node_ids(self):
            return list(self.nodes)[: NODES if workflow.reports else 2]

    workflow = FastSecAggWorkflow(on_abort="skip")
    secure = run(fedavg(), Growing([message_app(fastsecagg_mod)] * NODES), workflow, rounds=2)
    assert "min_train_nodes" in workflow.reports[0].reason
    assert_close(secure, run(fedavg(), grid_of(message_app()), rounds=1))
    with pytest.raises(fsa.SettingsError, match="`clipping_range` is a positive"):
        run(fedavg(), grid_of(message_app()), FastSecAggWorkflow(on_abort="skip", clipping_range=0))


def test_a_fit_result_with_a_failing_status_is_a_dropout():
    class Failing(Client):
        def fit(self, ins):
            status = Status(Code.FIT_NOT_IMPLEMENTED, "no data today")
            return FitRes(status, ins.parameters, 1000, {})

    def model(*mods, workflow=None):
        apps = [legacy_app(*mods)] * (NODES - 1) + [
            ClientApp(lambda context: Failing(), list(mods))
        ]
        return run_legacy(legacy_fedavg(START), LocalGrid(apps), workflow)

    workflow = FastSecAggWorkflow()
    assert_close(model(fastsecagg_mod, workflow=workflow), model())
    assert "no data today" in workflow.reports[0].dropped[0].reason


def test_a_silent_node_under_a_privacy_wrapper_is_as_in_plain_flower():
    def model(*mods, workflow=None):
        grid = grid_of(message_app(*mods, fixedclipping_mod), is_silent=lambda node, _: node == 3)
        private = strategy.DifferentialPrivacyClientSideFixedClipping(fedavg(), 0.0, 1.5, NODES)
        return run(private, grid, workflow)

    assert_close(model(fastsecagg_mod, workflow=FastSecAggWorkflow()), model())


def test_an_abort_quotes_each_of_the_nodes_reasons():
    def full(message, context):
        return Message(Error(0, "the disk is full"), reply_to=message)

    apps = (
        [full] * 2
        + [message_app(fixedclipping_mod, fastsecagg_mod)]
        + [message_app(fastsecagg_mod)] * 4
    )
    with pytest.raises(fsa.AbortedError) as aborted:
        run(fedavg(), LocalGrid(apps), FastSecAggWorkflow())
    assert "the disk is full (2 nodes)" in str(aborted.value)
    assert "must come first in its mods (1 node)" in str(aborted.value)
    assert "--" not in str(aborted.value) and "never came" not in str(aborted.value)


def test_nodes_with_models_of_their_own_share_whole_values():
    class Personal(strategy.FedAvg):
        def configure_train(self, number, model, config, grid):
            for index, node in enumerate(grid.get_node_ids()):
                own = {name: value + index / 4 for name, value in SMALL.items()}
                yield Message(RecordDict({"arrays": record(own)}), node, "train")

    grid = grid_of(message_app(FastSecAggMod(bind_model=False)))
    secure = run(fedavg(Personal), grid, FastSecAggWorkflow(), rounds=1)
    updates = [
        step({name: value + index / 4 for name, value in SMALL.items()}, index)
        for index in range(NODES)
    ]
    assert secure["w"] == pytest.approx(
        np.average([u["w"] for u in updates], 0, EXAMPLES), abs=1e-5
    )


def test_a_float16_model_that_nodes_widen_gets_a_warning(caplog):
    model = {name: value.astype(np.float16) for name, value in SMALL.items()}
    run(fedavg(), grid_of(message_app(fastsecagg_mod)), FastSecAggWorkflow(), model)
    assert caplog.text.count("start from a float32 model") == 1


def test_a_template_may_be_a_list():
    workflow = FastSecAggWorkflow(template=list(SMALL.values()))
    secure = run_legacy(legacy_fedavg(SMALL), grid_of(legacy_app(fastsecagg_mod)), workflow)
    assert_close(secure, run_legacy(legacy_fedavg(SMALL), grid_of(legacy_app())))
