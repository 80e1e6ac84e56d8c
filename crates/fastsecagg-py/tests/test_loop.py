import fastsecagg as fsa
import numpy as np
import pytest

START = {
    "weight": np.full((2, 3), 50, dtype=np.float32),
    "mask": np.array([[0, -np.inf]], dtype=np.float32),
    "bn.var": np.ones(2, dtype=np.float32),
}


def trained(model, index):
    return {**START, **model, "weight": model["weight"] + index / 4}


def test_the_loop_outlasts_a_bad_update_a_skipped_step_an_abort_and_a_restart(pool, tmp_path):
    def participate(index):
        counted = []
        with fsa.Client(address, name=f"c{index}") as client:
            for step in client:
                update = trained(step.model, index)
                if (step.iteration, index) == (2, 4) or step.iteration == 4:
                    update["weight"] *= np.nan
                if (step.iteration, index) != (3, 0) and step.submit(update, weight=index + 1):
                    counted.append(step.iteration)
        return counted

    settings = dict(base=START, max_weight=5, iterations=6, resume=tmp_path / "run.json")
    with fsa.Server(5, listen="127.0.0.1:0", **settings) as server:
        address = server.address
        runs = [pool.submit(participate, index) for index in range(5)]
        outcomes = [server.aggregate() for _ in range(2)]
    with fsa.Server(5, listen=address, **settings) as server:
        outcomes += server

    members = {1: range(5), 2: range(4), 3: range(1, 5), 5: range(5), 6: range(5)}
    assert [outcome.report.iteration for outcome in outcomes] == list(members)
    expected = 50
    for outcome, indices in zip(outcomes, members.values(), strict=True):
        expected += np.average(np.array(indices) / 4, weights=np.array(indices) + 1)
        assert np.abs(outcome.result["weight"] - expected).max() < 2e-5
        assert outcome.result["mask"].tobytes() == START["mask"].tobytes()
    for index, run in enumerate(runs):
        assert run.result() == [number for number in members if index in members[number]]


def test_personal_layers_neither_leave_nor_come_back(pool):
    def participate(index):
        with fsa.Client(server.address, exclude="bn.*") as client:
            for step in client:
                assert list(step.model) == ["weight", "mask"]
                done = step.submit({**trained(step.model, index), "bn.var": np.full(2, np.nan)})
                with pytest.raises(fsa.SettingsError, match="one update"):
                    step.submit(START)
        return list(done.result)

    with fsa.Server(3, base=START, exclude="bn.*", iterations=2, listen="127.0.0.1:0") as server:
        runs = [pool.submit(participate, index) for index in range(3)]
        model = list(server)[-1].result
    assert (model["weight"] == 50.5).all() and (model["bn.var"] == 1).all()
    assert [run.result() for run in runs] == [["weight", "mask"]] * 3


def test_a_refusal_names_the_keyword_that_fits(pool):
    update = {"w": np.full((2, 2), 20.0), "var": np.array([203.0, 1e-4])}
    settings = dict(listen="127.0.0.1:0", range="auto", aggregate="mean")
    with fsa.Server(3, update, **settings) as server:
        pool.submit(server.aggregate)
        with pytest.raises(fsa.InputError, match=r"tensor_range=\{'w': 32\}"):
            for step in fsa.Client(server.address):
                step.submit(update)
    with fsa.Server(3, update, tensor_range={"w": 32}, **settings) as server:
        for _ in range(3):
            pool.submit(fsa.Client(server.address).aggregate, update)
        outcome = server.aggregate()
    assert np.abs(outcome.result["var"] - update["var"]).max() <= outcome.error_bound < 4e-6


def test_weighted_16_bit_changes_are_spread_and_unchanged_values_are_not(pool):
    base = np.full((2, 5000), 1.5, dtype=np.float32)
    update = base.astype(np.float16)
    update[0] += np.float16(2.0**-10)
    with fsa.Server(3, base=base, max_weight=100, listen="127.0.0.1:0") as server:
        for _ in range(3):
            pool.submit(fsa.Client(server.address).aggregate, update, weight=100)
        outcome = server.aggregate()
    error = outcome.result - update
    assert (error[1] == 0).all() and np.abs(error).max() <= outcome.error_bound
    # The mean of three uniform values, each one unit of float16 wide.
    assert error[0].std() == pytest.approx(2.0**-10 / 6, rel=0.1)


@pytest.mark.parametrize("keeps_ledger", [False, True])
def test_a_base_that_is_handed_out_twice_gets_no_update_twice(pool, tmp_path, keeps_ledger):
    def connect(index):
        return fsa.Client(address, name=f"c{index}", state_dir=tmp_path if keeps_ledger else None)

    def participate(client):
        step = next(iter(client))
        return step.submit(trained(step.model, 1))

    with fsa.Server(3, base=START, listen="127.0.0.1:0") as server:
        address = server.address
        clients = [connect(index) for index in range(3)]
        runs = [pool.submit(participate, client) for client in clients]
        server.aggregate()
    assert all(run.result() for run in runs)
    with fsa.Server(3, base=START, listen=address, first_iteration=2) as server:
        pool.submit(server.aggregate)
        with pytest.raises(fsa.PolicyError, match="this very update"):
            participate(connect(0) if keeps_ledger else clients[0])


def test_a_change_that_the_bases_type_cannot_show_is_refused(pool):
    base = np.full((2, 2), 2.0**30, dtype=np.float32)
    with fsa.Server(3, base=base, listen="127.0.0.1:0") as server:
        pool.submit(server.aggregate)
        with pytest.raises(fsa.InputError, match="submit the base's types"):
            fsa.Client(server.address).aggregate(base.astype(np.float64) + 7)


def test_a_server_that_crashes_does_not_look_like_a_complete_run(pool):
    def participate(index):
        for step in fsa.Client(server.address, connect_timeout=0.3):
            step.submit(trained(step.model, index))

    with (
        pytest.raises(ZeroDivisionError),
        fsa.Server(3, base=START, listen="127.0.0.1:0") as server,
    ):
        runs = [pool.submit(participate, index) for index in range(3)]
        for outcome in server:
            assert outcome.iteration == 1 and (server.base["weight"] == 50.25).all()
            raise ZeroDivisionError
    for run in runs:
        with pytest.raises(fsa.FastSecAggError, match="ZeroDivisionError"):
            run.result()


def test_a_run_without_any_result_raises():
    server = fsa.Server(3, base=START, listen="127.0.0.1:0", iterations=2, join_timeout=0.1)
    with server, pytest.raises(fsa.AbortedError) as aborted:
        list(server)
    assert aborted.value.report.iteration == 1


def test_a_tensor_that_only_the_client_excludes_is_named(pool):
    with fsa.Server(3, base=START, listen="127.0.0.1:0") as server:
        pool.submit(server.aggregate)
        with pytest.raises(fsa.PolicyError, match=r"bn\.var.*keeps back"):
            fsa.Client(server.address, exclude="bn.*").aggregate(START)
