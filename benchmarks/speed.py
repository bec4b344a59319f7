"""The fitter's speed at 100 regions, as ratios to JAX and to a large matrix product in the same run.

    python benchmarks/speed.py

It is measured on 300 s of the saturating regime, which are simulated here. Run it on an idle machine.
commands.py times whole commands.
"""

import jax_baseline
import numpy as np
from jax_baseline import gradient_seconds, least_seconds
from known_networks import known_scan
from threadpoolctl import threadpool_limits

from meginv.estimation.threads import thread_mapper, usable_cores
from meginv.estimation.time_domain.paper_recipe import Minibatches, PaperSettings
from meginv.estimation.time_domain.shared_filter import N_REFERENCE_STATES, Objective
from meginv.estimation.time_domain.windows import draw_chunks
from meginv.fitting.plain.parametrisation import EIParametrisation
from meginv.fitting.plain.start import ringing_start
from meginv.fitting.plain.units import Standardised, as_recorded, standardise
from meginv.model.ei_network import EINetwork

BATCH_SAMPLES = 24_000, 10**9  # a stage of the plain model's fit, and its last: all the data


def paper_seconds(scan: Standardised, threads: int) -> float:
    start = ringing_start([scan])
    with threadpool_limits(1), thread_mapper(threads) as mapper:
        minibatch = Minibatches(EINetwork, start, [scan.data], PaperSettings(), mapper)
        return least_seconds(lambda: minibatch(start.params, np.random.default_rng(0)))


def product_rate(threads: int) -> float:
    matrix = np.ones((3000, 3000), np.float32)
    with threadpool_limits(threads):
        return 2 * len(matrix) ** 3 / least_seconds(lambda: matrix @ matrix)


def report_fast_minibatch(scan: Standardised, size: int, cores: int) -> None:
    rng, start, (m, n) = np.random.default_rng(0), ringing_start([scan]), scan.H.shape
    parametrisation = EIParametrisation(start, {}, None, None)
    reference = rng.standard_normal((N_REFERENCE_STATES, 2 * n), np.float32)
    chunks = draw_chunks([scan.data], size, np.random.default_rng(1), rng)
    [(_, whole)] = draw_chunks([scan.data], size, np.random.default_rng(1), None)
    # Products per window and step: W three times, K three times, H twice, and S^-1 and its adjoint.
    flops = 2 * (3 * 2 * n * n + 3 * 2 * n * m + 2 * m * n + 2 * m * m) * whole.scored.size

    def seconds(threads: int) -> float:
        with threadpool_limits(1), thread_mapper(threads) as mapper:
            objective = Objective(parametrisation, reference, mapper)
            vector = objective.layout.join({k: block.start for k, block in parametrisation.blocks.items()})
            objective.guesses = objective(1.01 * vector, chunks).covariances  # as after an earlier step
            return least_seconds(lambda: objective(vector, chunks), repeats=5)

    params = start.params | {"Q": start.Q, "R": start.R[0]}
    in_jax = gradient_seconds(jax_baseline.fast_loss, params, scan.H, reference, whole.y, whole.scored)
    print(f"Fast minibatch of {whole.n_scored} samples: {in_jax:.2f} s in JAX")
    for threads in sorted({1, cores}):
        ours = seconds(threads)
        share = flops / ours / product_rate(threads)
        print(
            f"  {threads} threads: {ours:.2f} s, {in_jax / ours:.1f} times as fast, "
            f"{share:.0%} of a large product"
        )


def main() -> None:
    cores = usable_cores()
    baseline = jax_baseline.paper_minibatch_seconds()
    print(f"{cores} cores. Baseline, one minibatch of the paper's recipe in JAX: {baseline:.2f} s")
    simulated = known_scan()[0]
    scan = standardise(simulated, as_recorded(simulated))
    seconds = paper_seconds(scan, cores)
    print(f"Minibatch of the paper's recipe: {seconds:.2f} s, {baseline / seconds:.1f} times as fast")
    for size in BATCH_SAMPLES:
        report_fast_minibatch(scan, size, cores)


if __name__ == "__main__":
    main()
