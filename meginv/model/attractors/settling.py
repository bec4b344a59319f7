"""Running the network until each run has come to rest, or its oscillation has stopped changing.

Near a Hopf bifurcation an oscillation may take hours to die, or to reach its size. So one that shrinks or
grows steadily is scaled in that direction, by less after each overshoot: a bisection for the size that lasts.
"""

from dataclasses import dataclass

import numpy as np

from meginv.model.attractors.free_network import FreeNetwork

# Sizes are the root of the summed variance over a window, in units in which tanh bends at 1.
_STILL, _LINEAR = 1e-7, 1e-2
_STEADY = 1e-5  # relative change of the size, from one window to the next
_FIRST_JUMP, _LAST_JUMP = 0.4, 0.003  # logarithms of the scaling
_WINDOWS, _MOST_ROUNDS = 3, 60  # the fewest from which a decay's limit can be told; a backstop


@dataclass
class Ending:
    state: np.ndarray
    at_rest: bool
    settled: bool  # False if it was still changing steadily when time ran out
    centre: np.ndarray  # of x, over the last window
    spread: np.ndarray


def smooth_window(length: int) -> np.ndarray:
    """Weights under which a mean over a few periods hardly depends on the phase."""
    weights = np.sin(np.pi * (np.arange(length) + 0.5) / length) ** 4
    return weights / weights.sum()


@dataclass
class _Settling:
    number: int
    jump: float = _FIRST_JUMP
    direction: float = 0.0
    n_uneven: int = 0


def settle(network: FreeNetwork, starts: np.ndarray, window: int, patience: int) -> list[Ending]:
    """`window` doubles, `patience` times at most, while the size of some run wavers."""
    states, runs = network.held_at(starts), [_Settling(number) for number in range(len(starts))]
    endings: dict[int, Ending] = {}
    judge, length = _Judge(network), window
    for _ in range(_MOST_ROUNDS):
        centres, spreads = [], []
        for _ in range(_WINDOWS):
            states, centre, spread = _watch(network, states, length)
            centres.append(centre)
            spreads.append(spread)
            if np.linalg.norm(spread * network.gains, axis=1).max() < _STILL:
                break
        going = []
        for row, run in enumerate(runs):
            ending = endings[run.number] = Ending(states[row], False, True, centre[row], spread[row])
            if not judge.ends(run, ending, np.array(centres)[:, row], np.array(spreads)[:, row], patience):
                ending.settled = False
                going.append(row)
        states, runs = np.array([endings[runs[row].number].state for row in going]), [runs[k] for k in going]
        if not runs:
            break
        length = window * 2 ** max(run.n_uneven for run in runs)
    return [endings[number] for number in range(len(starts))]


def _watch(network: FreeNetwork, states: np.ndarray, length: int) -> tuple[np.ndarray, ...]:
    """The last states, and the mean and standard deviation of x on the way."""
    n_states = 2 * network.n
    first, total, squares = states[:, :n_states], 0 * states[:, :n_states], 0 * states[:, :n_states]
    for weight in smooth_window(length):
        states = network.step(states)
        moved = states[:, :n_states] - first
        total += weight * moved
        squares += weight * moved**2
    return states, first + total, np.sqrt((squares - total**2).clip(0))


class _Judge:
    def __init__(self, network: FreeNetwork) -> None:
        self._network = network
        self._known: list[tuple[np.ndarray, bool]] = []

    def ends(
        self, run: _Settling, ending: Ending, centres: np.ndarray, spreads: np.ndarray, patience: int
    ) -> bool:
        """Completes the ending, or moves its state on."""
        network = self._network
        sizes = np.linalg.norm(spreads * network.gains, axis=1) + 1e-300
        if sizes[-1] < _STILL:
            ending.at_rest = True
            return True
        changes = np.diff(np.log(sizes))
        drifts = np.linalg.norm((centres[-1] - centres[-2]) * network.gains) > sizes[-1]
        shrinks = changes.max() < 0
        if (
            shrinks
            and (drifts or sizes[-1] < _LINEAR)
            and (point := self._stable_near(ending.centre)) is not None
        ):
            ending.state, ending.at_rest = network.held_at(point), True
            return True
        if drifts:
            return False
        if np.abs(changes).max() < _STEADY:
            return sizes[-1] >= _LINEAR or not self._jump(run, ending, 1)
        if shrinks or changes.min() > 0:
            return not self._jump(run, ending, np.sign(changes[0]))
        run.n_uneven += 1
        return run.n_uneven > patience

    def _jump(self, run: _Settling, ending: Ending, direction: float) -> bool:
        run.jump /= 3 if direction == -run.direction else 1
        if run.jump < _LAST_JUMP:
            return False
        run.direction, centre = direction, self._network.held_at(ending.centre)
        ending.state = centre + np.exp(direction * run.jump) * (ending.state - centre)
        return True

    def _stable_near(self, x: np.ndarray) -> np.ndarray | None:
        network = self._network

        def known_near(x: np.ndarray) -> tuple[np.ndarray, bool] | None:
            near = (item for item in self._known if np.linalg.norm((item[0] - x) * network.gains) < _LINEAR)
            return next(near, None)

        if (found := known_near(x)) is None:
            if (point := network.fixed_point_near(x)) is None:
                return None
            found = known_near(point) or (point, network.is_stable(point))
            self._known.append(found)
        return found[0] if found[1] else None
