import threading

import fastsecagg as fsa
import numpy as np
import pytest


def update(index, iteration):
    return np.array([index / 4, iteration / 8], dtype=np.float32)


def plain_sum(clients, iteration):
    return sum(update(index, iteration) for index in clients)


def take_part(client, index, iterations):
    with client:
        for iteration in iterations:
            client.aggregate(update(index, iteration), iteration=iteration)


def test_clients_outlast_a_server_that_is_resumed(pool, tmp_path):
    settings = dict(resume=tmp_path / "run.json", iterations=14)
    with fsa.Server(4, 2, listen="127.0.0.1:0", **settings) as server:
        address = server.address
        runs = [pool.submit(take_part, fsa.Client(address), i, range(1, 15)) for i in range(4)]
        for _ in range(12):
            server.aggregate()
    with fsa.Server(4, 2, listen=address, **settings) as server:
        assert server.next_iteration == 13
        while iteration := server.next_iteration:
            assert (server.aggregate().result == plain_sum(range(4), iteration)).all()
    assert [run.result() for run in runs] == [None] * 4


def test_a_client_that_has_gone_is_named_and_not_waited_for(pool):
    with fsa.Server(5, 2, listen="127.0.0.1:0", first_iteration=7) as server:
        for index in range(5):
            client = fsa.Client(server.address, name=f"c{index}")
            pool.submit(take_part, client, index, range(7, 9 if index == 4 else 11))
        watchdog = threading.Timer(30, server.close)
        watchdog.start()
        outcomes = [server.aggregate() for _ in range(4)]
        watchdog.cancel()
    assert [outcome.report.absent for outcome in outcomes] == [[], [], ["c4"], ["c4"]]
    assert (outcomes[3].result == plain_sum(range(4), 10)).all()


def test_grace_cuts_off_a_client_that_never_comes(pool):
    with fsa.Server(5, 2, listen="127.0.0.1:0", grace=0.1, join_timeout=30) as server:
        for index in range(4):
            pool.submit(take_part, fsa.Client(server.address), index, [1])
        outcome = server.aggregate()
    assert (outcome.result == plain_sum(range(4), 1)).all()
    assert outcome.report.rounds[0].seconds < 30


@pytest.mark.filterwarnings("ignore:the last good roster")
def test_the_seats_follow_the_roster(pool, tmp_path):
    keys = [fsa.keygen(f"c{index}", tmp_path) for index in range(5)]
    secret, public = fsa.keygen("server", tmp_path)
    lines = [key[1].read_text() for key in keys]
    roster = tmp_path / "roster.txt"
    roster.write_text("".join(lines[:4]))

    def member(index):
        trust = dict(identity=keys[index][0], roster=roster, server_key=public)
        return fsa.Client(server.address, **trust)

    def iterate(iteration):
        runs = [
            pool.submit(client.aggregate, update(index, iteration), iteration=iteration)
            for index, client in enumerate(clients)
        ]
        assert (server.aggregate().result == plain_sum(range(len(clients)), iteration)).all()
        assert all(len(run.result().included) == len(clients) for run in runs)

    with fsa.Server(template=2, listen="127.0.0.1:0", identity=secret, roster=roster) as server:
        clients = [member(index) for index in range(4)]
        iterate(1)
        roster.write_text("".join(lines))
        clients.append(member(4))
        iterate(2)
        roster.write_text("half a line")
        with pytest.warns(fsa.UpdateWarning, match="the last good roster") as caught:
            iterate(3)
        assert len(caught) == 6


def test_open_mode_needs_a_number_of_clients():
    with pytest.raises(fsa.SettingsError, match="clients"):
        fsa.Server(template=2, listen="127.0.0.1:0")
