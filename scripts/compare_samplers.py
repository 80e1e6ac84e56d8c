"""Times our noise sampler beside OpenDP's exact one. Run `scripts/venv.sh --release` first."""

import statistics
import time
from collections.abc import Callable
from functools import partial

import opendp.prelude as opendp
from fastsecagg._native import Sampler

TURNS = 5
OURS = 2_000_000
EXACT = 20_000


def nanoseconds_each(draw: Callable[[], object], count: int) -> float:
    start = time.process_time()
    draw()
    return (time.process_time() - start) / count * 1e9


def main() -> None:
    opendp.enable_features("contrib")
    domain = opendp.vector_domain(opendp.atom_domain(T="i64"))
    for sigma in (3.0, 1000.0, 250_000.0):
        exact = opendp.m.make_gaussian(domain, opendp.l2_distance(T="i64"), scale=sigma)
        sampler = Sampler(sigma)
        ours = []
        theirs = []
        for turn in range(TURNS):
            ours.append(nanoseconds_each(partial(sampler.draw, OURS, turn), OURS))
            theirs.append(nanoseconds_each(partial(exact, [0] * EXACT), EXACT))
        fast, slow = statistics.median(ours), statistics.median(theirs)
        print(
            f"sigma {sigma:g}: {fast:.1f} ns a value, OpenDP {slow:.0f} ns: {slow / fast:.0f} times"
        )


if __name__ == "__main__":
    main()
