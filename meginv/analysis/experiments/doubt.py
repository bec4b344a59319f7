"""How a prediction moves with the fit's uncertainty, and what its prior alone would give."""

from collections.abc import Callable

import numpy as np

from meginv.analysis.experiments.results import Prediction
from meginv.analysis.results.draws import drawn_model
from meginv.analysis.results.values import WEIGHTS, own_rhythm
from meginv.fitting.stored_model import model_of
from meginv.model.loops import retuned
from meginv.model.model import Model
from meginv.storage.fit import SDS_OF_INTERVAL, Fit

_N_DRAWS = 32
# Whole errors, drawn independently, can make an unstable network. So a part is drawn, and scaled up.
_PART = 0.3


class Doubt:
    def __init__(self, fit: Fit, seed: int) -> None:
        self.network = network = model_of(fit)
        n, rng, per_sample = network.n, np.random.default_rng(seed), 2 * np.pi / fit.sfreq
        between = network.slope[:n] * (1 - np.eye(n))
        self._draws = [drawn_model(fit, rng, _PART) for _ in range(_N_DRAWS * bool(fit.uncertainty))]
        # A fit that stores no prior is set against a network whose connections and rhythms are all alike.
        alike = {name: np.sum(fit.params[name] * (1 - np.eye(n))) / max(n * n - n, 1) for name in WEIGHTS}
        changes = [fit.prior.get(name, np.median(own)) - own for name, own in own_rhythm(fit).items()]
        self._prior = network.changed(
            np.array([fit.prior.get(name, alike[name]) * between for name in WEIGHTS]),
            retuned(network.loops[0], *np.multiply(changes, per_sample)),
        )

    def of(self, predict: Callable[[Model], np.ndarray], value: np.ndarray | None = None) -> "Propagated":
        """`value` replaces the linear network's own prediction, about which the draws vary."""
        linear = predict(self.network)
        errors = [(predict(draw) - linear).astype(np.float32) / _PART for draw in self._draws]
        return Propagated(
            linear if value is None else value, np.array(errors or [0 * linear]), predict(self._prior)
        )


class Propagated:
    def __init__(self, value: np.ndarray, errors: np.ndarray, prior: np.ndarray) -> None:
        self.value, self._errors, self._prior = value, errors, prior

    def through(self, matrix: np.ndarray) -> "Propagated":
        return Propagated(self.value @ matrix.T, self._errors @ matrix.T, self._prior @ matrix.T)

    def prediction(self, left_out: np.ndarray | None = None, least: float = -np.inf) -> Prediction:
        reach = SDS_OF_INTERVAL * np.sqrt(np.mean(np.square(self._errors, dtype=float), 0))
        kept = slice(None) if left_out is None or left_out.all() else ~left_out
        missed, whole = (np.sum(part[:, kept] ** 2) for part in (self.value - self._prior, self.value))
        share = float(np.nan_to_num(1 - missed / whole).clip(0)) if whole else float(not missed)
        return Prediction(
            self.value, (self.value - reach).clip(least), self.value + reach, self._prior, share
        )
