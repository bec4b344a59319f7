"""The recurrent network x' = W tanh(x) + D * x + c, with its derivatives in the paper's network form.

Its Jacobian is W diag(tanh') + diag(D), so second derivatives need no array with three axes of states.
"""

from collections.abc import Callable

import numpy as np

from meginv.model.interface import Arrays, Jacobians, dense_jacobians


class RecurrentNetwork:
    """Implements `Dynamics`. `W[i, j]` is the effect of node j on node i. The memo is tanh(x)."""

    def __init__(self, params: Arrays) -> None:
        self.W, self.D, self.c = params["W"], params["D"], params["c"]

    def step(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give f(states), and the memo."""
        psi = np.tanh(states)
        result = np.matmul(psi, self.W.T, out=np.empty_like(psi))  # laid out in memory as the states are
        result += self.D * states
        result += self.c
        return result, psi

    def pull_back(
        self, states: np.ndarray, memo: np.ndarray, adjoint: np.ndarray
    ) -> tuple[np.ndarray, Arrays]:
        """From the adjoint of f(states), give that of the states, and the parameters' gradient."""
        result = np.matmul(adjoint, self.W, out=np.empty_like(adjoint))
        result *= 1 - memo * memo
        result += adjoint * self.D
        sums = np.einsum("bi,bi->i", adjoint, states), np.einsum("bi->i", adjoint)
        return result, {"W": adjoint.T @ memo, "D": sums[0], "c": sums[1]}

    def jacobians(self, states: np.ndarray, memo: np.ndarray) -> Jacobians:
        """Give the Jacobian at each of the states."""
        slope = 1 - memo * memo

        def pull_back(adjoint: np.ndarray) -> tuple[np.ndarray, Arrays]:
            gradient = {"W": np.einsum("bij,bj->ij", adjoint, slope), "D": np.einsum("bii->i", adjoint)}
            return -2 * memo * slope * np.einsum("bij,ij->bj", adjoint, self.W), gradient

        return dense_jacobians(self.W * slope[:, None] + np.diag(self.D), pull_back)

    def mean_jacobian(self, states: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], Arrays]]:
        """Give the states' mean Jacobian, and the map from its adjoint to the parameters' gradient."""
        slope = (1 - np.tanh(states) ** 2).mean(0)
        return self.W * slope + np.diag(self.D), lambda F: {"W": F * slope, "D": F.diagonal().copy()}
