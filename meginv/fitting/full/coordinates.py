"""The numbers that the default fit optimises, and the model that they stand for.

| Name        | Holds                                                                                     |
|-------------|-------------------------------------------------------------------------------------------|
| `weights`   | W between regions, times the slope of its activation, so that a change of gain keeps them |
| `coupling`  | for Wp and Wr, an addition to all `weights` in one pattern, as a region's mean input      |
| `regions`   | each region's log angle, log rate above the least, and log drive                          |
| `asymmetry` | how much more p keeps of itself than r does                                               |
| `r_drive`   | the log of r's drive over p's                                                             |
| `kernel`    | log shares of the drive's spatial correlations                                            |
| `slowness`  | the logit of the conduction delay per metre                                               |
| `bend`      | for p and r: the log gain, and the log leak beside the loop's; only tanh's bend shows them |

Each scan adds `parts`, `motion` and `error` of its lead field, the background's `terms`, `roll_off`, and
`sizes`: the logs of R, the background and H, and the background's exponent.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, softmax

from meginv.estimation.parametrisation import Layout
from meginv.fitting.full.head_error import LeadField
from meginv.fitting.full.likelihood.extended import blur
from meginv.fitting.full.likelihood.spectral import Sensors
from meginv.fitting.full.priors.anatomy import Anatomy
from meginv.model.interface import Arrays
from meginv.model.rhythm import LEAST_DAMPING, loop_with, mean_slope

_SLOWEST_SPEED = 3.0  # m/s


@dataclass
class Reference:
    """Where the activations are linearised: a sample of filtered states, and the variance of their errors."""

    states: np.ndarray
    variances: np.ndarray


@dataclass
class Model:
    params: Arrays  # of an `EINetwork`
    blurred: Arrays  # the same, with the activations that the filter uses
    slope: np.ndarray
    Q: np.ndarray
    lags: np.ndarray
    sensors: list[Sensors]


@dataclass(eq=False)
class Coordinates:
    """`given` holds the values of the parameters, and of Q, wherever `held` is True."""

    start: Arrays
    anatomy: Anatomy
    rate: float
    leadfields: list[LeadField]
    sensors: list[Sensors]  # as they are where their coordinates are zero
    given: Arrays
    held: Arrays
    pattern: np.ndarray  # of `coupling`, shape (2n, n)
    balance: np.ndarray  # the root of each loop's inhibition over its excitation, which sets r's scale

    def __post_init__(self) -> None:
        self.layout, self.n = Layout(self.start), len(self.balance)
        self._diagonals = np.arange(2 * self.n), np.arange(2 * self.n) % self.n

    def _loops(self, values: Arrays) -> np.ndarray:
        """Rows kept_p, inhibition, excitation, kept_r, and the decays of p and r. Values may be complex."""
        angle, rate = rhythms(values["regions"])
        kept_p, strength, kept_r = loop_with(angle, rate, values["asymmetry"])
        decays = np.exp(-(rate + angle**2 / 2) * np.exp(values["bend"][2:, None]))
        return np.array([kept_p, strength * self.balance, strength / self.balance, kept_r, *decays])

    def loop_derivatives(self, values: Arrays) -> np.ndarray:
        """Of `_loops` by log angle, log rate, asymmetry and both log leaks, exactly, by a complex step."""
        derivatives = []
        for name, index in ("regions", 0), ("regions", 1), ("asymmetry", 0), ("bend", 2), ("bend", 3):
            moved = values[name].astype(complex)
            moved[index] += 1e-20j
            derivatives.append(self._loops(values | {name: moved}).imag * 1e20)
        return np.array(derivatives)

    def drive_terms(self, values: Arrays) -> np.ndarray:
        """The excitatory noise covariance is the sum of these."""
        sizes = np.exp(values["regions"][2])
        return softmax(values["kernel"])[:, None, None] * self.anatomy.drive_kernels * np.outer(sizes, sizes)

    def lags(self, values: Arrays) -> tuple[np.ndarray, np.ndarray]:
        """In samples, and their derivative by `slowness`."""
        share = expit(values["slowness"])
        lags = self.anatomy.distances * self.rate / _SLOWEST_SPEED * share
        return lags, lags * (1 - share)

    def weights(self, values: Arrays) -> np.ndarray:
        return values["weights"] + np.repeat(values["coupling"], self.n)[:, None] * self.pattern

    def speed(self, values: Arrays) -> float:
        return float(_SLOWEST_SPEED / expit(values["slowness"][0]))

    def model(self, values: Arrays, reference: Reference) -> Model:
        n, given, held = self.n, self.given, self.held
        s = given["s"] * np.exp(np.repeat(values["bend"][:2], n) * ~held["s"])
        factor = blur(s, reference.variances)
        activation = {"s": s * factor, "c": given["c"] * factor}
        slope = mean_slope(activation, reference.states) + 1e-12

        kept_p, inhibition, excitation, kept_r, *decays = self._loops(values)
        decay = np.where(held["decay"], given["decay"], np.ravel(decays))
        W = self.weights(values)
        W[self._diagonals] = np.r_[kept_p - decay[:n], excitation]
        params = {
            "W": np.where(held["W"], given["W"], W / slope[:n]),
            "J": np.where(
                held["J"], given["J"], np.r_[inhibition, decay[n:] - kept_r] / np.tile(slope[n:], 2)
            ),
            "decay": decay,
            "s": s,
            "c": given["c"],
        }
        Q = (
            given["Q"]
            if held["Q"]
            else np.kron(np.diag(np.exp([0, *2 * values["r_drive"]])), self.drive_terms(values).sum(0))
        )
        sensors = [self._sensors(values, k) for k in range(len(self.sensors))]
        return Model(params, params | activation, slope, Q, self.lags(values)[0], sensors)

    def _sensors(self, values: Arrays, k: int) -> Sensors:
        first, (log_R, log_background, log_H, exponent) = self.sensors[k], values[f"sizes{k}"]
        H = self.leadfields[k].corrected(values[f"parts{k}"], values[f"motion{k}"], values[f"error{k}"])
        terms = _without_trace(values[f"terms{k}"])
        background = replace(
            first.background,
            root=first.background.root * np.exp(log_background / 2),
            terms=first.background.terms + terms.reshape(len(H), -1, len(H)).swapaxes(0, 1),
            exponent=exponent,
        )
        R = first.R if self.held["R"] else first.R * np.exp(log_R)
        return Sensors(H * np.exp(log_H), R, background, first.edges, values[f"roll_off{k}"])

    def pull_back(
        self, values: Arrays, reference: Reference, model: Model, shared: Arrays, own: list[Arrays]
    ) -> np.ndarray:
        """`shared` is the gradient of `model.blurred`, slope, lags, Q_p and Q_r; `own` is the sensors'."""
        result = self._through_network(values, reference, model, shared)
        result["slowness"] = np.vdot(shared["lags"], self.lags(values)[1])
        if not self.held["Q"]:
            terms, ratio = self.drive_terms(values), np.exp(2 * values["r_drive"])
            adjoint = shared["Q_p"] + ratio * shared["Q_r"]
            by_term = np.tensordot(terms, adjoint, 2)
            result["regions"][2] = 2 * (adjoint * terms.sum(0)).sum(1)
            result["r_drive"] = 2 * ratio * np.vdot(shared["Q_r"], terms.sum(0))
            result["kernel"] = by_term - softmax(values["kernel"]) * by_term.sum()
        for k, (gradient, sensors) in enumerate(zip(own, model.sensors, strict=True)):
            by_head = self.leadfields[k].pull_back(gradient["H"] * np.exp(values[f"sizes{k}"][2]))
            result |= dict(zip((f"parts{k}", f"motion{k}", f"error{k}"), by_head, strict=True))
            result[f"terms{k}"] = _without_trace(np.hstack(list(gradient["terms"])))
            result[f"roll_off{k}"] = gradient["roll_off"]
            result[f"sizes{k}"] = np.r_[
                np.vdot(gradient["R"], sensors.R) * ~self.held["R"],
                gradient["background_size"],
                np.vdot(gradient["H"], sensors.H),
                gradient["exponent"],
            ]
        return self.layout.join(result)

    def _through_network(self, values: Arrays, reference: Reference, model: Model, shared: Arrays) -> Arrays:
        n, held, params = self.n, self.held, model.params
        W = shared["W"] * ~held["W"] / model.slope[:n]
        Jp, Jr = J = (shared["J"] * ~held["J"]).reshape(2, n) / model.slope[n:]
        slope = shared["slope"] - np.r_[(W * params["W"]).sum(0), (J * params["J"].reshape(2, n)).sum(0)]
        self_p, self_r = W[self._diagonals].reshape(2, n)
        W[self._diagonals] = 0
        decay = (shared["decay"] + np.r_[-self_p, Jr]) * ~held["decay"]
        by_loop = np.einsum(
            "kjn,jn->kn", self.loop_derivatives(values), [self_p, Jp, self_r, -Jr, *decay.reshape(2, n)]
        )

        s, c = model.blurred["s"], model.blurred["c"]
        kept = (s / params["s"]) ** 2  # d log s of the filter over d log s; that of its c is one less
        psi = np.tanh(s * reference.states + c)
        turning = (2 * psi * (1 - psi**2) * (kept * s * reference.states + (kept - 1) * c)).mean(0)
        log_s = (
            slope * (kept * model.slope - s * turning)
            + shared.get("s", 0) * s * kept
            + shared.get("c", 0) * c * (kept - 1)
        )
        return {
            "weights": W,
            "coupling": (W * self.pattern).reshape(2, -1).sum(1),
            "regions": np.vstack([by_loop[:2], np.zeros(n)]),
            "asymmetry": by_loop[2].sum(),
            "bend": np.r_[(log_s * ~held["s"]).reshape(2, n).sum(1), by_loop[3:].sum(1)],
        }


def _without_trace(terms: np.ndarray) -> np.ndarray:
    """Else the background's first term could shrink with its size, and free the rest from their prior."""
    return terms - np.trace(terms) / len(terms) * np.eye(*terms.shape)


def rhythms(regions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Angles, which stay below pi, and rates."""
    angle = np.pi * np.tanh(np.exp(regions[0]) / np.pi)
    return angle, np.exp(regions[1]) + LEAST_DAMPING * angle


def rhythm_coordinates(angle: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """The inverse of `rhythms`, as far as it reaches."""
    angle = np.clip(angle, 0.01, 3.0)
    excess = np.clip(rate - LEAST_DAMPING * angle, 0.01 * angle, 2)
    return np.log([np.pi * np.arctanh(angle / np.pi), excess])
