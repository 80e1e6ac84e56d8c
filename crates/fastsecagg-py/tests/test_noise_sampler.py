"""The sampler and the accountant beside mpmath, OpenDP and dp-accounting."""

import dp_accounting
import fastsecagg as fsa
import mpmath
import numpy as np
import opendp.prelude as opendp
import pytest
from fastsecagg._native import Sampler
from scipy import stats

mpmath.mp.prec = 400
SIGMAS = [0.5, 1.7, 4.0, 4.0000001, 37.5, 234_567.891, 2.0**52]


def narrowed(sigma):
    step = 1
    while sigma / step > 4:
        step *= 2
    return mpmath.mpf(sigma) / step, step


@pytest.mark.parametrize("sigma", SIGMAS)
def test_the_table_is_within_2_to_the_minus_120_of_its_distribution(sigma):
    narrow, _ = narrowed(sigma)
    weights = [mpmath.exp(-(w**2) / (2 * narrow**2)) for w in range(120)]
    tails = Sampler(sigma).tails()
    edges = [2**126, *tails] + [0] * (len(weights) - len(tails))
    found = [mpmath.mpf(edges[w] - edges[w + 1]) / 2**126 for w in range(len(weights))]
    distance = sum(abs(a - b / sum(weights)) for a, b in zip(found, weights, strict=True)) / 2
    assert len(tails) <= 54 and distance < mpmath.mpf(2) ** -120


@pytest.mark.parametrize("sigma", SIGMAS)
def test_the_chance_of_acceptance_keeps_both_of_its_bounds(sigma):
    sampler = Sampler(sigma)
    _, step = narrowed(sigma)
    offsets = {0, step - 1, *map(int, np.random.default_rng(0).integers(0, step, 6))}
    for floor in range(0, (len(sampler.tails()) + 1) * step, step):
        for value in (floor + offset for offset in offsets):
            chance = mpmath.exp(-mpmath.mpf(value**2 - floor**2) / (2 * mpmath.mpf(sigma) ** 2))
            estimate, exact = sampler.chances(value)
            assert abs(estimate - chance) < 2.0**-39
            assert abs(int(exact) - chance * 2**256) < 2**21


@pytest.mark.parametrize("sigma", [0.8, 6.5, 234_567.891])
def test_the_output_agrees_with_opendps_exact_sampler(sigma):
    opendp.enable_features("contrib")
    space = opendp.vector_domain(opendp.atom_domain(T="i64")), opendp.l2_distance(T="i64")
    exact = np.array(opendp.m.make_gaussian(*space, scale=sigma)([0] * 60_000))

    def agreement(sigma_of_ours):
        ours = np.frombuffer(Sampler(sigma_of_ours).draw(1_000_000, 0), np.int64)
        edges = np.unique(np.round(sigma * np.array([-3, -2, -1, -0.4, 0, 0.4, 1, 2, 3])))
        counts = [
            np.bincount(np.digitize(x, edges + 0.5), minlength=len(edges) + 1)
            for x in (ours, exact)
        ]
        return stats.chi2_contingency(np.array(counts)[:, counts[1] > 0]).pvalue

    # OpenDP cannot be seeded, so this fails by chance once in a billion runs.
    assert agreement(sigma) > 1e-9 > agreement(sigma * 1.07)


@pytest.mark.parametrize("delta", [1e-3, 1e-5, 1e-9])
def test_epsilon_agrees_with_dp_accounting(delta):
    orders = 1 + np.geomspace(0.01, 5000, 600)
    for multiplier in [0.5, 1, 2.5, 10, 80]:
        for iterations in [1, 30, 1000]:
            accountant = dp_accounting.rdp.RdpAccountant(orders)
            accountant.compose(dp_accounting.GaussianDpEvent(multiplier), iterations)
            expected = accountant.get_epsilon(delta)
            run = dict(dp_clip=1.0, dp_delta=delta, iterations=iterations)
            assert fsa.plan(20, 1000, dp_noise=multiplier, **run).epsilon == pytest.approx(
                expected, rel=0.002
            )
            chosen = fsa.plan(20, 1000, dp_epsilon=expected, **run)
            assert chosen.noise_multiplier == pytest.approx(multiplier, rel=0.002)
            assert chosen.epsilon <= expected


def test_noise_of_under_a_step_costs_more_than_a_gaussian():
    # With 2 bits the norm is two steps. 80 clients are honest, and there are 4 values.
    sigma = 2.0 * (2 + 4**0.5) / 80**0.5
    k = np.arange(1, 80)
    tau = 10 * np.exp(-2 * np.pi**2 * sigma**2 * k / (k + 1)).sum()
    accountant = dp_accounting.rdp.RdpAccountant(np.linspace(1.1, 30, 1000))
    accountant.compose(dp_accounting.GaussianDpEvent(1 / (1 / 2.0 + tau * 4**0.5)))
    coarse, fine = (fsa.plan(100, 4, dp_clip=1.0, dp_noise=2.0, bits=bits) for bits in (2, 22))
    assert coarse.epsilon == pytest.approx(accountant.get_epsilon(1e-5), rel=0.002)
    assert coarse.epsilon > 1.01 * fine.epsilon
