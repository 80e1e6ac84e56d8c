import runpy

import pytest
import train_flower
import train_tcp
from conftest import ROOT
from mnist_app import task


@pytest.fixture(scope="module")
def plain():
    return task.plain_fedavg()


@pytest.mark.parametrize("example", [train_tcp, train_flower])
def test_secure_training_matches_plain_fedavg(example, plain):
    curve = example.run()
    assert len(curve) == len(plain) and curve[-1] > 0.9 and abs(curve[-1] - plain[-1]) <= 0.005


def test_the_quickstart_runs():
    assert runpy.run_path(ROOT / "examples" / "quickstart.py")["mean"]["weight"][0, 0] == 2.75
