import json

import fastsecagg as fsa
import numpy as np
import pytest


def test_plan_agrees_with_the_binary(start):
    plan = fsa.plan(100, 1_000_000, layout="row", max_weight=50)
    flags = ("--clients", 100, "--length", 1_000_000, "--layout", "row", "--max-weight", 50)
    described = json.load(start("fastsecagg", "plan", "--json", *flags).stdout)
    for key, value in vars(plan).items():
        assert described[key] == (list(value) if isinstance(value, tuple) else value)


@pytest.mark.parametrize("layout", ["product", "row", "packed"])
def test_sums_of_shares_reconstruct_to_the_sum(layout):
    sharing = fsa.Sharing(30, 3, 3, layout)
    first, second = np.random.default_rng(0).integers(0, sharing.prime, (2, 500))
    shares = list((fsa.share(first, sharing) + fsa.share(second, sharing)) % sharing.prime)
    shares[7] = None
    np.testing.assert_array_equal(
        fsa.reconstruct(shares, 500, sharing), (first + second) % sharing.prime
    )
    shares[0][0] ^= 1
    with pytest.raises(fsa.ReconstructionError, match="damaged"):
        fsa.reconstruct(shares, 500, sharing)
    with pytest.raises(fsa.ReconstructionError, match="cannot be recovered"):
        fsa.reconstruct(shares[:10], 500, sharing)


def test_the_papers_example_over_131():
    sharing = fsa.Sharing(130, 12, 3, "product", grid=(10, 13), parity=(1, 1), modulus=131)
    shares = fsa.share(np.arange(30), sharing)[:, 0]
    assert not np.any(shares.reshape(10, 13).sum(axis=0) % 131) and not np.any(
        shares.reshape(13, 10).sum(axis=0) % 131
    )
    for secrets in ([131], [-1], [0.5]):
        with pytest.raises(fsa.InputError):
            fsa.share(secrets, sharing)
