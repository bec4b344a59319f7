"""The excitatory/inhibitory network, its derivatives and its adjoint.

With n regions, x = (p, r) and psi = tanh(s * x + c):

    x' = decay * x + W @ psi_p - J * (psi_r, psi_r)

`W` is Wp stacked on Wr, shape (2n, n). `J`, `decay` = 1 / tau, `s` and `c` have 2n entries, excitatory first.
"""

from collections.abc import Callable

import numpy as np

from meginv.model.interface import Arrays, Jacobians, aligned_zeros, reused


def stack_populations(params: Arrays) -> Arrays:
    """Turn the parameters of a fit file into those of an `EINetwork`."""
    return {
        "W": np.vstack([params["Wp"], params["Wr"]]),
        "J": np.r_[params["Jp"], params["Jr"]],
        "decay": 1 / np.r_[params["tau_p"], params["tau_r"]],
        "s": params["s"],
        "c": params["c"],
    }


def split_populations(params: Arrays) -> Arrays:
    """Turn the parameters of an `EINetwork` into those of a fit file."""
    halves = *np.split(params["W"], 2), *np.split(params["J"], 2), *np.split(1 / params["decay"], 2)
    names = "Wp", "Wr", "Jp", "Jr", "tau_p", "tau_r"
    return dict(zip(names, halves, strict=True)) | {"s": params["s"], "c": params["c"]}


class EISweep:
    """The network's step and its adjoint, as a `Sweep` that allocates no arrays.

    Windows are columns, so that each population lies in one piece of memory.
    """

    def __init__(self, network: "EINetwork", n_steps: int, n_windows: int) -> None:
        self._W = network.W
        self._W_transposed = np.ascontiguousarray(self._W.T)
        n, dtype = self._W.shape[1], self._W.dtype
        self._psi, self._t = reused("activations", (n_steps, 2 * n, n_windows), dtype), 0
        self._inner, self._scratch = aligned_zeros((2, 2 * n, n_windows), dtype)
        self._s, self._c, self._decay, minus_J = local = aligned_zeros((4, 2 * n, n_windows), dtype)
        local[...] = np.array([network.s, network.c, network.decay, -network.J])[..., None]
        self._minus_J = minus_J.reshape(2, n, n_windows)
        self._ones = np.ones(n_windows, dtype)
        self._W_part, self._W_total = aligned_zeros((2, *self._W.shape), dtype)
        self._local_part, self._local_total = np.zeros((2, 4, 2 * n), dtype)
        self._n = n

    def step(self, states: np.ndarray, out: np.ndarray) -> None:
        """Write f(states) to `out`."""
        n, psi, scratch, inner = self._n, self._psi[self._t], self._scratch, self._inner
        self._t += 1
        np.multiply(states, self._s, out=scratch)
        scratch += self._c
        np.tanh(scratch, out=psi)
        np.matmul(self._W, psi[:n], out=inner)
        np.multiply(self._minus_J, psi[n:], out=scratch.reshape(self._minus_J.shape))
        inner += scratch
        np.multiply(states, self._decay, out=scratch)
        np.add(inner, scratch, out=out)

    def pull_back(self, states: np.ndarray, adjoint: np.ndarray) -> None:
        """Turn the adjoint of f(states) into that of the states, and add to the parameters' gradient."""
        self._t -= 1
        n, psi, scratch, inner = self._n, self._psi[self._t], self._scratch, self._inner
        by_target = adjoint.reshape(self._minus_J.shape)
        minus_J, decay, s, c = self._local_part
        self._W_total += np.matmul(adjoint, psi[:n].T, out=self._W_part)
        np.vecdot(by_target, psi[n:], out=minus_J.reshape(2, n))
        np.vecdot(adjoint, states, out=decay)

        np.matmul(self._W_transposed, adjoint, out=inner[:n])
        np.multiply(by_target, self._minus_J, out=scratch.reshape(by_target.shape))
        np.add(scratch[:n], scratch[n:], out=inner[n:])
        np.multiply(psi, psi, out=scratch)
        scratch *= inner
        inner -= scratch
        np.vecdot(inner, states, out=s)
        np.matmul(inner, self._ones, out=c)
        self._local_total += self._local_part

        inner *= self._s
        adjoint *= self._decay
        adjoint += inner

    def gradient(self) -> Arrays:
        """Give the parameters' gradient, summed over the calls of `pull_back`."""
        minus_J, decay, s, c = self._local_total
        return {"W": self._W_total, "J": -minus_J, "decay": decay, "s": s, "c": c}


class EINetwork:
    """The network at given parameters, with its Jacobians F. Implements `Dynamics`. The memo is psi."""

    def __init__(self, params: Arrays) -> None:
        self.W, self.J, self.decay, self.s, self.c = (params[k] for k in ("W", "J", "decay", "s", "c"))
        self.n = n = self.W.shape[1]
        self._inhibition = np.arange(2 * n), n + np.arange(2 * n) % n  # where J stands in B
        self._B = self.synapses()

    def sweep(self, n_steps: int, n_windows: int) -> EISweep:
        """Give a new sweep of this size, which lasts until this thread's next."""
        return EISweep(self, n_steps, n_windows)

    def activation(self, states: np.ndarray) -> np.ndarray:
        """Give psi."""
        return np.tanh(states * self.s + self.c)

    def synapses(self) -> np.ndarray:
        """Give the matrix B, shape (2n, 2n), with which x' = decay * x + B psi."""
        B = np.hstack([self.W, np.zeros_like(self.W)])
        B[self._inhibition] = -self.J
        return B

    def step(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give f(states), and psi."""
        psi, n = self.activation(states), self.n
        result = psi[:, :n] @ self.W.T
        result -= (psi[:, None, n:] * self.J.reshape(2, n)).reshape(result.shape)
        result += self.decay * states
        return result, psi

    def pull_back(
        self, states: np.ndarray, memo: np.ndarray, adjoint: np.ndarray
    ) -> tuple[np.ndarray, Arrays]:
        """From the adjoint of f(states), give that of the states, and the parameters' gradient."""
        inner = adjoint @ self._B * (1 - memo * memo)
        gradient = self._through_synapses(adjoint.T @ memo) | {"decay": (adjoint * states).sum(0)}
        return adjoint * self.decay + inner * self.s, gradient | {
            "s": (inner * states).sum(0),
            "c": inner.sum(0),
        }

    def jacobians(self, states: np.ndarray, memo: np.ndarray) -> Jacobians:
        """Give F = diag(decay) + B diag(slope) at each of the states."""
        n, slope = self.n, (self.s * (1 - memo * memo))[:, None]

        def carry(P: np.ndarray) -> np.ndarray:
            # The n columns of F for p are dense, and those for r are two diagonal blocks.
            from_p = np.multiply(self.W, slope[..., :n], order="C")
            from_p.reshape(len(states), -1)[:, : n * n : n + 1] += self.decay[:n]
            from_r = -self.J.reshape(2, n) * slope[..., n:]
            from_r[:, 1] += self.decay[n:]

            def times(matrices: np.ndarray) -> np.ndarray:
                result, rows_r = from_p @ matrices[:, :n], np.ascontiguousarray(matrices[:, n:])
                scratch = from_r[:, 0, :, None] * rows_r
                result[:, :n] += scratch
                result[:, n:] += np.multiply(from_r[:, 1, :, None], rows_r, out=scratch)
                return result

            return times(times(P).mT)

        def pull_back(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, Arrays]:
            state_adjoint, gradient = self._through_slope(states, memo, (left @ self._B * right).sum(1))
            synapses = left.reshape(-1, 2 * n).T @ (right * slope).reshape(-1, 2 * n)
            gradient["decay"] = np.einsum("bki,bki->i", left, right)
            return state_adjoint, gradient | self._through_synapses(synapses)

        return Jacobians(carry, lambda rows: rows @ self._B * slope + rows * self.decay, pull_back)

    def mean_jacobian(self, states: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], Arrays]]:
        """Give the states' mean Jacobian, and the map from its adjoint to the parameters' gradient."""
        psi = self.activation(states)
        slope = self.s * (1 - psi * psi).mean(0)

        def pull_back(adjoint: np.ndarray) -> Arrays:
            gradient = self._through_slope(states, psi, (adjoint * self._B).sum(0) / len(states))[1]
            return gradient | self._through_synapses(adjoint * slope) | {"decay": adjoint.diagonal().copy()}

        return np.diag(self.decay) + self._B * slope, pull_back

    def _through_synapses(self, adjoint: np.ndarray) -> Arrays:
        """From the adjoint of B, give those of W and J."""
        return {"W": adjoint[:, : self.n], "J": -adjoint[self._inhibition]}

    def _through_slope(
        self, states: np.ndarray, psi: np.ndarray, adjoint: np.ndarray
    ) -> tuple[np.ndarray, Arrays]:
        """From the adjoint of the slope s * (1 - psi^2), give those of the states, s and c."""
        direct = adjoint * (1 - psi * psi)
        inner = -2 * self.s * psi * direct
        return inner * self.s, {"s": direct.sum(0) + np.einsum("bi,bi->i", inner, states), "c": inner.sum(0)}
