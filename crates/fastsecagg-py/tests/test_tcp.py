import os
import signal
import subprocess
import sys
import threading
from collections import OrderedDict

import fastsecagg as fsa
import ml_dtypes
import numpy as np
import pytest


def server_for(template, clients=3, **settings):
    return fsa.Server(clients, template, listen="127.0.0.1:0", **settings)


class TorchLike:
    """What the package uses of a tensor that requires gradients."""

    dtype, shape = "torch.float32", (2,)

    def __array__(self, *_, **__):
        raise RuntimeError("can't call numpy() on a tensor that requires grad")

    def detach(self):
        return self

    cpu = detach

    def numpy(self):
        return np.array([0.5, -1], np.float32)


def read_only():
    return np.broadcast_to(np.float32(1.5), (2, 3))


MATRIX = np.arange(12, dtype=np.float64).reshape(3, 4) / 2


@pytest.mark.parametrize(
    ("update", "expected"),
    [
        (MATRIX.T[::-1], MATRIX.T[::-1]),
        (MATRIX.astype(">f4"), MATRIX.astype("<f4")),
        ([0.5, 1.0], np.array([0.5, 1.0])),
        (np.array([1.5], ml_dtypes.bfloat16), np.array([1.5], ml_dtypes.bfloat16)),
        ([read_only(), np.array(7, np.int8)], [read_only(), np.array(7, np.int8)]),
        ((MATRIX,), (MATRIX,)),
        (
            {"b": np.zeros(0, np.float16), 3: 2**62 + 1},
            {"b": np.zeros(0, np.float16), 3: np.array(2**62 + 1)},
        ),
        (OrderedDict(w=TorchLike()), OrderedDict(w=np.array([0.5, -1], np.float32))),
    ],
)
def test_the_result_has_the_structure_of_the_update(pool, update, expected):
    with server_for(update, aggregate="mean", max_weight=9, share_result=True) as server:
        calls = [
            pool.submit(fsa.Client(server.address).aggregate, update, weight=weight)
            for weight in (1, 9.0, np.int32(4))
        ]
        outcome = server.aggregate()
    assert outcome.total_weight == 14 and len(outcome.report.included) == 3
    for result in (outcome.result, calls[0].result().result):
        assert type(result) is type(expected)
        keys = list(expected) if isinstance(expected, dict) else range(len(expected))
        pairs = (
            [(result, expected)]
            if isinstance(expected, np.ndarray)
            else [(result[key], expected[key]) for key in keys]
        )
        for got, wanted in pairs:
            assert (got.dtype, got.shape, got.tolist()) == (
                wanted.dtype,
                wanted.shape,
                wanted.tolist(),
            ) and got.flags.writeable


def test_clients_stay_connected_and_return_between_aggregations(pool):
    with server_for(2, 4) as server:
        clients = [
            fsa.Client(server.address, name=f"c{index}", rekey_every=2) for index in range(4)
        ]
        for number, leavers in enumerate([[], [0], [1, 2], []], 1):
            calls = [
                pool.submit(
                    client.aggregate,
                    [index, number],
                    iteration=number,
                    drop_at="shares" if index in leavers else None,
                )
                for index, client in enumerate(clients)
            ]
            if len(leavers) == 2:
                with pytest.raises(fsa.AbortedError, match="only 2 of 4") as aborted:
                    server.aggregate()
                assert sorted(dropped.name for dropped in aborted.value.report.dropped) == [
                    "c1",
                    "c2",
                ]
                assert isinstance(calls[0].exception(), fsa.AbortedError)
            else:
                assert server.aggregate().result.tolist() == [6, number * (4 - len(leavers))]
            assert [isinstance(call.exception(), fsa.DroppedError) for call in calls] == [
                index in leavers for index in range(4)
            ]

        waiting = pool.submit(server.aggregate)
        with pytest.raises(fsa.DroppedError, match="for iteration 2"):
            clients[0].aggregate([0, 0], iteration=2)
    assert isinstance(waiting.exception(), fsa.AbortedError)


@pytest.mark.parametrize("roster_mode", [False, True])
def test_python_and_the_binaries_aggregate_together(pool, start, serve, tmp_path, roster_mode):
    keys = {name: fsa.keygen(name, tmp_path) for name in ("server", "a", "b", "c")}
    roster = tmp_path / "roster"
    roster.write_text("".join(keys[name][1].read_text() for name in "abc"))
    update = [np.ones((2, 2), np.float32), np.array([7], np.int64)]
    np.savez(tmp_path / "update.npz", *update)

    def trust(name, as_flags=False):
        files = {"identity": keys[name][0], "roster": roster} | (
            {} if name == "server" else {"server_key": keys["server"][1]}
        )
        files = files if roster_mode else {}
        return (
            [f"--{key.replace('_', '-')}={path}" for key, path in files.items()]
            if as_flags
            else files
        )

    def join(address):
        start(
            "fastsecagg-client",
            "--server",
            address,
            "--input",
            "update.npz",
            "--context",
            "model 1",
            *trust("a", True),
        )
        return [
            pool.submit(fsa.Client(address, **trust(name)).aggregate, update, context=b"model 1")
            for name in "bc"
        ]

    _, address = serve(
        "--clients",
        3,
        "--template",
        "update.npz",
        "--output",
        "sum.npz",
        "--share-result",
        *trust("server", True),
    )
    results = [join(address)[0].result().result]
    with server_for(update, **trust("server")) as server:
        join(server.address)
        results.append(server.aggregate().result)
    for result in results:
        assert [part.tolist() for part in result] == [[[3, 3], [3, 3]], [21]]


def test_errors_are_typed_and_carry_the_rust_messages(pool):
    with pytest.raises(fsa.SettingsError, match="--range"):
        server_for(3, range=0)
    with pytest.raises(fsa.SettingsError, match="--open"):
        fsa.Server(3, 1, listen="0.0.0.0:0")
    with pytest.raises(fsa.SettingsError, match="whole number"):
        server_for(3, max_weight=-1)
    with server_for(3) as server:
        outcome, client = pool.submit(server.aggregate), fsa.Client(server.address)
        for update, weight, message in [
            ([0.5, 9, 1000], 1, r"9 at index \[1\].*--range.*--clip"),
            ([0, np.nan, 0], 1, "NaN"),
            ([1.0, 2.0], 1, r"\(2,\) but the template has \(3,\)"),
            ([1j, 0, 0], 1, "complex"),
            ({"a": {"b": 1}}, 1, "nested"),
            ([0, 0, 0], 2, "--max-weight"),
            ([0, 0, 0], 0.5, "whole number"),
        ]:
            with pytest.raises(fsa.InputError, match=message):
                client.aggregate(update, weight=weight)
        with pytest.raises(fsa.PolicyError, match="--min-clients"):
            fsa.Client(server.address, min_clients=4).aggregate([0, 0, 0])
        for _ in range(2):
            pool.submit(fsa.Client(server.address).aggregate, [0, 0, 0])
        with pytest.warns(fsa.UpdateWarning, match="2 values clipped"):
            fsa.Client(server.address, clip=True).aggregate([0.5, 9, 1000])
        assert outcome.result().result.tolist() == [0.5, 8, 8]
    with pytest.raises(fsa.NetworkError, match="cannot reach"):
        fsa.Client(server.address, connect_timeout=0.1).aggregate([0, 0, 0])


@pytest.mark.parametrize("waiter", ["server", "client"])
def test_ctrl_c_interrupts_a_wait(waiter):
    with server_for(1, join_timeout=30) as server:
        client = fsa.Client(server.address, wait_timeout=30)
        # The timer's thread can run only if the waiting call has released the GIL.
        threading.Timer(0.3, os.kill, [os.getpid(), signal.SIGINT]).start()
        with pytest.raises(KeyboardInterrupt):
            server.aggregate() if waiter == "server" else client.aggregate([1.0])


def test_forked_children_draw_their_own_masks():
    script = """
import os, fastsecagg as fsa
sharing = fsa.Sharing(5, 1, 1)
fsa.share([1], sharing)
child = os.fork()
print(fsa.share([1], sharing).ravel().tolist(), flush=True)
child and os.wait()
"""
    lines = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, check=True
    ).stdout.splitlines()
    assert len(set(lines)) == 2


def test_a_client_binary_stays_until_an_open_ended_server_closes(start, tmp_path):
    for number in (1, 2):
        np.save(tmp_path / f"{number}.npy", np.float32([number]))
    with server_for(1) as server:
        flags = ("--server", server.address, "--input", "{iteration}.npy")
        clients = [start("fastsecagg-client", *flags) for _ in range(3)]
        assert [server.aggregate().result[0] for _ in range(2)] == [3, 6]
    assert [client.wait() for client in clients] == [0, 0, 0]


def test_messages_name_keywords():
    with pytest.raises(fsa.SettingsError, match=r"use layout='packed', lower `privacy` or"):
        server_for(3, layout="product")
    with pytest.raises(fsa.SettingsError, match="pass open=True"):
        fsa.Server(3, 1, listen="0.0.0.0:0")


@pytest.mark.parametrize("weight", [2000, 20])
def test_an_error_at_an_expected_weight_takes_the_fewest_bits(pool, recwarn, weight):
    updates = np.random.default_rng(0).uniform(-8, 8, (10, 20_000))
    wanted = dict(aggregate="mean", max_weight=10_000, max_error=4e-6, expected_weight=20_000)
    with fsa.Server(10, updates[0], listen="127.0.0.1:0", **wanted) as server:
        for update in updates:
            pool.submit(fsa.Client(server.address).aggregate, update, weight=weight)
        outcome = server.aggregate()
    assert np.abs(outcome.result - updates.mean(0)).max() <= outcome.error_bound
    assert (2e-6 < outcome.error_bound <= 4e-6) == (weight == 2000)
    assert any("max_error" in str(warning.message) for warning in recwarn) == (weight == 20)
    usual = fsa.plan(10, updates[0], aggregate="mean", max_weight=10_000)
    assert fsa.plan(10, updates[0], **wanted).upload_bytes < 0.85 * usual.upload_bytes
    with pytest.raises(fsa.SettingsError, match="the most bits give"):
        fsa.plan(10, 5, max_error=1e-30)
