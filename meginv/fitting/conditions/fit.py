"""The conditions of a fit, as it stores them."""

from collections.abc import Callable

import numpy as np

from meginv.errors import InputError
from meginv.estimation.spectral.curvature import Curvature
from meginv.estimation.spectral.likelihood import TermModel
from meginv.fitting.conditions.estimate import ConditionEstimator
from meginv.fitting.conditions.runs import Runs
from meginv.fitting.conditions.stretches import Stretches
from meginv.fitting.full.regional import measure_slopes, regional_values, spread_of
from meginv.fitting.full.stages import Stages
from meginv.fitting.full.units import StoredNetwork
from meginv.meshes.networks import means_by_network, regions_by_network
from meginv.model.ei_network import split_populations
from meginv.storage.conditions import Blocks, Condition


def fit_conditions(
    stages: Stages,
    curvature: Curvature,
    runs: Runs,
    as_stored: Callable[[TermModel], StoredNetwork],
    to_physical: float,
) -> tuple[dict[str, Condition], Blocks]:
    stretches, scan = Stretches.of(runs, [one.observed for one in stages.scans]), runs.scans[0]
    if lost := {name for one in runs.scans for name in one.conditions or ()} - {
        row.condition for row in stretches.rows
    }:
        raise InputError(
            f"nothing is left of condition {min(lost)} once bursts and very short segments are left out. "
            "Clean the recording, choose a longer --window, or leave out that condition."
        )
    estimator = ConditionEstimator(stages, curvature, stretches)
    regional = estimator.regional()
    coupling, slopes = estimator.coupling(regional), measure_slopes(stages.model, scan.sfreq)
    shared, n = as_stored(stages.model), len(scan.regions)
    whole = regional_values(stages.model, shared, scan.sfreq, to_physical).rhythm

    def as_weights(row: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(("Wp", "Wr"), estimator.as_weights(row) / shared.network.slope[:n], strict=True))

    conditions = {}
    for c, name in enumerate(estimator.names):
        model = estimator.model_of(regional.of_conditions[c], coupling.of_conditions[c] if coupling else None)
        stored = as_stored(model)
        network, activity = stored.network, regional_values(model, stored, scan.sfreq, to_physical)
        uncertainty = {
            key: sd * (activity.rhythm[key] if key.endswith(("_power", "_share")) else 1)
            for key, sd in spread_of(slopes, regional.covariances[c]).items()
        }
        conditions[name] = Condition(
            rhythm=activity.rhythm | {"slope": network.slope},
            seconds=float(estimator.weights[c] / scan.sfreq),
            uncertainty=uncertainty
            | (as_weights(np.sqrt(np.diag(coupling.covariances[c]).clip(0))) if coupling else {}),
            params=split_populations(network.params),
            sources=stored.sources,
            spectrum=activity.spectrum,
            Q=network.Q,
            lagged_coherence=activity.lagged_coherence,
        )

    n_rows, firsts = len(next(iter(slopes.values()))), {row.block: row for row in stretches.rows}
    rows = regional.of_blocks[:, : n_rows * n].reshape(-1, n_rows, n)
    changes = {
        key: np.einsum("bri,ri->bi", rows, slope) * (whole[key] if key.endswith("_share") else 1)
        for key, slope in slopes.items()
    }
    if coupling:
        networks, units = regions_by_network(scan.regions), as_weights(np.ones(coupling.of_blocks.shape[1]))
        for own, (key, unit) in zip(np.split(coupling.of_blocks, 2, axis=1), units.items(), strict=True):
            changes[key] = own.reshape(-1, len(networks), len(networks)) * means_by_network(unit, networks)
    blocks = Blocks(
        conditions=tuple(row.condition for row in firsts.values()),
        runs=np.array([row.run for row in firsts.values()]),
        seconds=np.bincount([row.block for row in stretches.rows], [row.weight for row in stretches.rows])
        / scan.sfreq,
        changes={key: value.astype(np.float32) for key, value in changes.items()},
    )
    return conditions, blocks
