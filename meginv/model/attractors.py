"""A model without noise: its fixed points, and the attractors that its runs settle into.

Near a Hopf bifurcation an oscillation may take hours to die, or to reach its size. So one that shrinks or
grows steadily is scaled in that direction, by less after each overshoot: a bisection for the size that lasts.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy  # its parts load when first used, and a page often needs none

from meginv.model.model import Model

_N_LEADING_MODES = 16  # modes; they come in conjugate pairs, and five are reported
_NEAR_THE_EDGE = 2e-3  # a spectral radius that is nearer to 1 is found again, precisely
_MOST_DRIFT = 1e-9  # of a fixed point in one step, in units in which tanh bends at 1

# Sizes are the root of the summed variance over a window, in units in which tanh bends at 1.
_STILL_SIZE, _LINEAR_SIZE = 1e-7, 1e-2
_STEADY_CHANGE = 1e-5  # relative change of the size, from one window to the next
_FIRST_JUMP, _LAST_JUMP = 0.4, 0.003  # logarithms of the scaling
_WINDOWS_PER_ROUND, _MOST_ROUNDS = 3, 60  # the fewest from which a decay's limit can be told; a backstop

_MOST_GAP = 0.05  # the most that neighbours in phase may differ, over the orbit's size, beyond a step's worth
_MOST_SUBHARMONIC = 4  # two doublings of the period
_N_COMPONENTS = 8  # that the frequency is read from

FIXED_POINT, CYCLE, OTHER = "fixed point", "cycle", "other"
_SAME_POINT = 1e-3  # in units in which tanh bends at 1
# Of the mean and spread of the states, over the motion's size. Irregular motion repeats them only roughly.
_SAME_CYCLE, _SAME_OTHER = 0.03, 0.25
_SAME_ANGLE = 0.02  # relative


class FreeNetwork:
    """A model without noise. Runs are rows, and an x is the p and r with which a state begins."""

    def __init__(self, model: Model) -> None:
        model.require_bounded()
        self.model, self.n, self.step = model, model.n, model.step
        self.gains = np.abs(model.params["s"])  # x times these has no units, and tanh bends at about 1
        # Delays move no fixed point. There the rest of a state is linear in x and psi.
        self._prompt = prompt = replace(model, delays=None)
        size, n_main = prompt.n_states, 2 * self.n
        by_state = prompt.step(np.eye(size), np.zeros((size, n_main)))
        by_psi = prompt.step(np.zeros((n_main, size)), np.eye(n_main))
        given, rest = np.vstack([by_state[:n_main], by_psi]), by_state[n_main:]
        self._to_rest = given[:, n_main:] @ np.linalg.inv(np.eye(len(rest)) - rest[:, n_main:])
        self._to_next = given[:, :n_main] + self._to_rest @ rest[:, :n_main]
        self._known: list[tuple[np.ndarray, bool]] = []  # fixed points, and whether each is stable

    def slope(self, states: np.ndarray) -> np.ndarray:
        """Give the slope of each activation at these states."""
        return self.model.params["s"] * (1 - self.model.tanh(states) ** 2)

    def held_at(self, x: np.ndarray) -> np.ndarray:
        """Give the state of a network that has long been at x."""
        n, psi = self.n, self.model.activation(x)
        prompt = np.atleast_2d(np.concatenate([x, np.concatenate([x, psi], -1) @ self._to_rest], -1))
        sent = psi[..., :n] + self.model.slope[:n] * (self._prompt.activity(prompt) - x[..., :n])
        past = np.tile(sent, (self.model.n_states - self._prompt.n_states) // n)
        return np.hstack([prompt, past]).reshape(*x.shape[:-1], -1)

    def fixed_point_near(self, x: np.ndarray) -> np.ndarray | None:
        """Find a fixed point, stable or not, by a search that begins at x."""
        scale, (by_x, by_psi) = 1 / self.gains.clip(1e-300), np.split(self._to_next, 2)

        def drift(scaled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            x = scaled * scale
            jacobian = (by_x + self.slope(x)[:, None] * by_psi).T * scale / scale[:, None] - np.eye(len(x))
            return (x @ by_x + self.model.activation(x) @ by_psi) / scale - scaled, jacobian

        found = scipy.optimize.root(drift, x / scale, jac=True, options={"xtol": 1e-12}).x
        return found * scale if np.abs(drift(found)[0]).max() < _MOST_DRIFT else None

    def stable_point_near(self, x: np.ndarray) -> np.ndarray | None:
        """Give the fixed point near x, if there is one and it is stable."""

        def known_near(x: np.ndarray) -> tuple[np.ndarray, bool] | None:
            near = (one for one in self._known if np.linalg.norm((one[0] - x) * self.gains) < _LINEAR_SIZE)
            return next(near, None)

        if (found := known_near(x)) is None and (point := self.fixed_point_near(x)) is not None:
            self._known.append(found := known_near(point) or (point, self._is_stable(point)))
        return found[0] if found and found[1] else None

    def _is_stable(self, x: np.ndarray) -> bool:
        """Say whether small changes around the fixed point x die away."""
        radius = abs(self.model.modes(self.slope(x))[0][0])
        return bool((radius if abs(radius - 1) > _NEAR_THE_EDGE else abs(self.modes(x)[0][0])) < 1)

    def modes(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the leading eigenvalues around x, one of each conjugate pair, and their activity as rows."""
        values, states = self.model.modes(self.slope(x), _N_LEADING_MODES, 1e-8)
        return values, self.model.activity(states)


@dataclass(frozen=True)
class Effort:
    """How long the runs are watched."""

    window: int  # in samples; it should span several periods
    patience: int  # times that the window doubles, at most, while the size of some run wavers
    orbit: int  # samples by which the kind of a motion is judged


@dataclass
class Orbit:
    """A stretch of lasting motion."""

    x: np.ndarray  # shape (n_samples, 2n)
    angle: float  # per sample, of the strongest spectral line
    closed: bool
    lyapunov: float  # the largest exponent, per sample


@dataclass
class Attractor:
    """Where the runs with the numbers `starts` end."""

    kind: str
    starts: list[int]
    state: np.ndarray  # a vector of the `FreeNetwork` that lies on it
    centre: np.ndarray  # the mean of x
    spread: np.ndarray  # its standard deviation
    orbit: Orbit | None = None
    settled: bool = True  # False if it was still changing steadily when time ran out


def attractors_from(network: FreeNetwork, starts: np.ndarray, effort: Effort) -> list[Attractor]:
    """Find the attractors that the starts, rows of x, end in. That of the most starts comes first."""
    endings = _distinct(_settle(network, starts, effort), network.gains)
    resting = [one for one in endings if one.kind == FIXED_POINT]
    if moving := [one for one in endings if one.kind != FIXED_POINT]:
        orbits = follow(network, np.array([one.state for one in moving]), effort.orbit)
        for one, orbit in zip(moving, orbits, strict=True):
            one.kind, one.orbit = CYCLE if orbit.closed and one.settled else OTHER, orbit
            one.centre, one.spread = orbit.x.mean(0), orbit.x.std(0)
    return sorted(resting + _distinct(moving, network.gains), key=lambda one: -len(one.starts))


def smooth_window(length: int) -> np.ndarray:
    """Give weights under which a mean over a few periods hardly depends on the phase."""
    weights = np.sin(np.pi * (np.arange(length) + 0.5) / length) ** 4
    return weights / weights.sum()


@dataclass
class _Run:
    """One start on its way to an attractor, and how far the bisection for its size has come."""

    network: FreeNetwork
    state: np.ndarray
    kind: str = CYCLE  # all that move count as cycles for now
    jump: float = _FIRST_JUMP
    direction: float = 0.0
    n_uneven: int = 0

    def ends(self, centres: np.ndarray, spreads: np.ndarray, patience: int) -> bool:
        """Judge it by its last few windows. If it goes on, its state may be moved ahead."""
        network = self.network
        sizes = np.linalg.norm(spreads * network.gains, axis=1) + 1e-300
        if sizes[-1] < _STILL_SIZE:
            self.kind = FIXED_POINT
            return True
        changes = np.diff(np.log(sizes))
        drifts = np.linalg.norm((centres[-1] - centres[-2]) * network.gains) > sizes[-1]
        shrinks = changes.max() < 0
        nearly_still = shrinks and (drifts or sizes[-1] < _LINEAR_SIZE)
        if nearly_still and (point := network.stable_point_near(centres[-1])) is not None:
            self.kind, self.state = FIXED_POINT, network.held_at(point)
            return True
        if drifts:
            return False
        if np.abs(changes).max() < _STEADY_CHANGE:
            return sizes[-1] >= _LINEAR_SIZE or not self._scale(centres[-1], 1)
        if shrinks or changes.min() > 0:
            return not self._scale(centres[-1], np.sign(changes[0]))
        self.n_uneven += 1
        return self.n_uneven > patience

    def _scale(self, centre: np.ndarray, direction: float) -> bool:
        """Scale the motion up (1) or down (-1), and say whether the jump was still worth making."""
        self.jump /= 3 if direction == -self.direction else 1
        if self.jump < _LAST_JUMP:
            return False
        self.direction, centre = direction, self.network.held_at(centre)
        self.state = centre + np.exp(direction * self.jump) * (self.state - centre)
        return True


def _settle(network: FreeNetwork, starts: np.ndarray, effort: Effort) -> list[Attractor]:
    """Run each start until it rests or its size lasts."""
    going, endings = {k: _Run(network, state) for k, state in enumerate(network.held_at(starts))}, {}
    for _ in range(_MOST_ROUNDS):
        states, windows = np.array([run.state for run in going.values()]), []
        length = effort.window * 2 ** max(run.n_uneven for run in going.values())
        for _ in range(_WINDOWS_PER_ROUND):
            states, centre, spread = _watch(network, states, length)
            windows.append((centre, spread))
            if np.linalg.norm(spread * network.gains, axis=1).max() < _STILL_SIZE:
                break
        by_run = np.transpose(windows, (2, 1, 0, 3))
        for (k, run), state, (centres, spreads) in zip(going.items(), states, by_run, strict=True):
            run.state = state
            ends = run.ends(centres, spreads, effort.patience)
            rests = run.kind == FIXED_POINT
            centre, spread = run.state[: 2 * network.n] if rests else centres[-1], spreads[-1] * (not rests)
            endings[k] = Attractor(run.kind, [k], run.state, centre, spread, settled=bool(ends))
        if not (going := {k: run for k, run in going.items() if not endings[k].settled}):
            break
    return list(endings.values())


def _watch(network: FreeNetwork, states: np.ndarray, length: int) -> tuple[np.ndarray, ...]:
    """Run for `length` samples, and give the last states, and the mean and standard deviation of x."""
    n_states = 2 * network.n
    first, total, squares = states[:, :n_states], 0 * states[:, :n_states], 0 * states[:, :n_states]
    for weight in smooth_window(length):
        states = network.step(states)
        moved = states[:, :n_states] - first
        total += weight * moved
        squares += weight * moved**2
    return states, first + total, np.sqrt((squares - total**2).clip(0))


def follow(network: FreeNetwork, states: np.ndarray, n_samples: int) -> list[Orbit]:
    """Give the orbit from each row of `states`, with its frequency and largest Lyapunov exponent."""
    changes = np.random.default_rng(0).standard_normal(states.shape)
    x, growth = np.empty((n_samples, len(states), 2 * network.n)), np.empty((n_samples, len(states)))
    for t in range(n_samples):
        changes, states = network.model.linear_step(changes, network.slope(states)), network.step(states)
        x[t], growth[t] = states[:, : 2 * network.n], np.sqrt(np.vecdot(changes, changes)) + 1e-300
        changes /= growth[t, :, None]
    orbits = []
    for run, lyapunov in zip(x.swapaxes(0, 1), smooth_window(n_samples) @ np.log(growth), strict=True):
        motion = (run - run.mean(0)) * network.gains
        angle = _strongest_angle(motion)
        closed = any(_lies_on_a_loop(motion, angle / k) for k in range(1, _MOST_SUBHARMONIC + 1))
        orbits.append(Orbit(run, angle, closed, float(lyapunov)))
    return orbits


def _strongest_angle(motion: np.ndarray) -> float:
    """Give the angle per sample of the strongest line in a motion of shape (n_samples, 2n)."""
    n, window = len(motion), smooth_window(len(motion))
    motion = motion[:, np.argsort(-motion.var(0))[:_N_COMPONENTS]]
    tapered = (motion - window @ motion) * window[:, None]
    peak = (np.abs(np.fft.rfft(tapered, axis=0)) ** 2).sum(1).argmax()

    def minus_power(offset: float) -> float:
        return -float(np.linalg.norm(np.exp(-2j * np.pi * (peak + offset) / n * np.arange(n)) @ tapered))

    offset = scipy.optimize.minimize_scalar(
        minus_power, bounds=(-1, 1), method="bounded", options={"xatol": 1e-6}
    ).x
    return float(np.clip(2 * np.pi * (peak + offset) / n, 0, np.pi))


def _lies_on_a_loop(motion: np.ndarray, angle: float) -> bool:
    """Say whether the phase alone decides the state. On a torus, or in chaos, it does not."""
    if angle * len(motion) < 4 * np.pi:  # it has not come round twice
        return False
    phases = angle * np.arange(len(motion)) % (2 * np.pi)
    order = np.argsort(phases)
    gaps = np.linalg.norm(np.diff(motion[order], axis=0), axis=1)
    speed = np.linalg.norm(np.diff(motion, axis=0), axis=1).max() / angle
    size = np.sqrt(motion.var(0).sum())
    return bool(np.quantile(gaps - 2 * speed * np.diff(phases[order]), 0.9) < _MOST_GAP * size)


def _distinct(attractors: list[Attractor], gains: np.ndarray) -> list[Attractor]:
    """Keep the first of those that are one and the same, and give it all their starts."""
    kept: list[Attractor] = []
    for new in attractors:
        if old := next((old for old in kept if old.kind == new.kind and _are_one(old, new, gains)), None):
            old.starts += new.starts
        else:
            kept.append(new)
    return kept


def _are_one(a: Attractor, b: Attractor, gains: np.ndarray) -> bool:
    """Say whether two attractors of one kind have the same place, size and frequency."""
    distance = np.linalg.norm([(a.centre - b.centre) * gains, (a.spread - b.spread) * gains])
    if a.kind == FIXED_POINT:
        return bool(distance < _SAME_POINT)
    if a.kind == CYCLE and a.orbit and b.orbit and abs(a.orbit.angle / b.orbit.angle - 1) > _SAME_ANGLE:
        return False
    share = _SAME_CYCLE if a.kind == CYCLE else _SAME_OTHER
    return bool(distance < share * np.linalg.norm(a.spread * gains))
