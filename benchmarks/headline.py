"""The time to reach one accuracy: meginv's default against the paper's recipe under JAX.

    python benchmarks/headline.py [--regions 20] [--limit 300]

Both fit the paper's model to the same 300 s of a simulated saturating network, from the same start and on the
same cores. Times are by the wall clock, so run it on an idle machine. The paper's recipe is given the true Q
and R, as it assumes, and is stopped as soon as it is accurate; its compilation is not counted. meginv learns
Q and R, stops by itself, and its time includes the choice of model and every check of the fit.
"""

import argparse
import time
from collections.abc import Iterator
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax_baseline import N_REGIONS, paper_loss, paper_minibatch_seconds
from known_networks import WEIGHTS, correlation, random_network

from meginv.analysis.simulation.from_fit import simulate_scan
from meginv.estimation.threads import usable_cores
from meginv.estimation.time_domain.paper_recipe import PaperSettings, nadam
from meginv.estimation.time_domain.windows import draw_starts
from meginv.fitting.plain.fit import PAPER_LIMITS
from meginv.fitting.plain.start import make_start
from meginv.fitting.plain.units import as_recorded, standardise
from meginv.fitting.scans_to_fit import fit_scans
from meginv.fitting.settings import FitSettings
from meginv.model.ei_network import split_populations
from meginv.model.interface import Arrays, cast
from meginv.model.model import Model
from meginv.storage.scan import Scan

TARGET = 0.95, 0.90  # r of Wp and of Wr with the true weights
PAPER = PaperSettings()
_AT_ONCE = 50  # minibatches in one call of JAX


def accuracy(params: Arrays, truth: Model) -> np.ndarray:
    return np.array([correlation(params[name], split_populations(truth.params)[name]) for name in WEIGHTS])


def in_words(r: np.ndarray) -> str:
    return f"r = {r[0]:.3f} / {r[1]:.3f}" + ("" if (r >= TARGET).all() else ", which MISSES the target")


def time_meginv(scan: Scan, truth: Model) -> tuple[float, np.ndarray]:
    began = time.perf_counter()
    fit = fit_scans([scan], threads=usable_cores())
    seconds, r = time.perf_counter() - began, accuracy(fit.params, truth)
    print(f"  meginv ({fit.quality['model']} model): {seconds:.1f} s, {in_words(r)}", flush=True)
    return seconds, r


def paper_recipe_in_jax(scan: Scan) -> Iterator[tuple[int, float, Arrays]]:
    """Yield the minibatches and seconds so far, and the parameters."""
    units = standardise(scan, as_recorded(scan))
    start = make_start([scan], [units], FitSettings(recipe="paper", fixed=("Q", "R"))).system
    H, Q, R, y = (
        jnp.asarray(array, "float32")
        for array in (np.hstack([start.H[0], 0 * start.H[0]]), start.Q, start.R[0], units.data.y)
    )

    def minibatch(state: tuple, firsts: jax.Array) -> tuple:
        count, before = state
        params = {name: part[0] for name, part in before.items()}
        gradient = jax.grad(paper_loss)(params, H, Q, R, y[firsts + jnp.arange(PAPER.n_steps)[:, None]])
        after = {}
        for name, (value, mean, square) in before.items():
            step, mean, square = nadam(gradient[name], mean, square, count)
            limits = PAPER_LIMITS.get(name, (-np.inf, np.inf))
            after[name] = (value - PAPER.rate * step).clip(*limits), mean, square
        return (count + 1, after), None

    rng, seconds = np.random.default_rng(0), 0.0

    def draw() -> np.ndarray:
        firsts = draw_starts(units.data.training, PAPER.n_steps, _AT_ONCE * PAPER.n_windows, rng)
        return firsts.reshape(_AT_ONCE, -1)

    state = jnp.float32(1), {k: (v, 0 * v, 0 * v) for k, v in cast(start.params, np.float32).items()}
    advance = jax.jit(lambda state, firsts: jax.lax.scan(minibatch, state, firsts)[0])
    compiled = advance.lower(state, draw()).compile()
    for count in range(_AT_ONCE, PAPER.iterations + 1, _AT_ONCE):
        began = time.perf_counter()
        state = jax.block_until_ready(compiled(state, draw()))
        seconds += time.perf_counter() - began
        yield count, seconds, split_populations({name: np.array(part[0]) for name, part in state[1].items()})


def time_paper_recipe(scan: Scan, truth: Model, limit: float) -> tuple[int, float, np.ndarray]:
    for count, seconds, params in paper_recipe_in_jax(replace(scan, Q=truth.Q)):  # noqa: B007
        r = accuracy(params, truth)
        if (r >= TARGET).all() or seconds > limit:
            break
    print(f"  The paper's recipe under JAX: {seconds:.1f} s and {count:,} minibatches, {in_words(r)}")
    return count, seconds, r


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--regions", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--limit", type=float, default=300, help="seconds for the paper's recipe (300)")
    parser.add_argument("--small-only", action="store_true", help=f"leave out {N_REGIONS} regions")
    options = parser.parse_args()

    def simulated(n_regions: int) -> tuple[Scan, Model]:
        truth = random_network(n_regions, "saturating", options.seed)
        return simulate_scan(truth, seconds=300, seed=options.seed), truth

    print(f"{usable_cores()} cores. The target is r = {TARGET[0]} / {TARGET[1]} with the true Wp / Wr.")
    print(f"Measured, {options.regions} regions:")
    small = simulated(options.regions)
    ours, our_r = time_meginv(*small)
    count, theirs, their_r = time_paper_recipe(*small, options.limit)
    bound = "" if (their_r >= TARGET).all() else "over "
    if (our_r >= TARGET).all():
        print(f"  meginv is {bound}{theirs / ours:.0f} times as fast.")
    if options.small_only:
        return

    print(f"Measured, {N_REGIONS} regions:")
    ours, each = time_meginv(*simulated(N_REGIONS))[0], paper_minibatch_seconds()
    print(f"  One minibatch of the paper's recipe under JAX: {each:.1f} s")
    print(f"EXTRAPOLATED, {N_REGIONS} regions. The paper's recipe was not run, so its accuracy is unknown:")
    for n, words in (count, f"as were run for {options.regions} regions"), (PAPER.iterations, "as published"):
        print(
            f"  {n:,} minibatches, {words}: {n * each / 3600:.1f} hours, {n * each / ours:,.0f} times "
            "meginv's"
        )


if __name__ == "__main__":
    main()
