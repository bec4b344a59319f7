"""The recurrent network in the general form, for inputs and settings that change.

theta is W in row order, then D, then c. The derivatives are dense, so this suits only small networks.
"""

import numpy as np

from meginv.general.transition import Transition


def network_transition(n: int) -> Transition:
    identity = np.eye(n)

    def parts(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return theta[: n * n].reshape(n, n), theta[n * n : -n], theta[-n:]

    def f(x: np.ndarray, theta: np.ndarray, u: np.ndarray | float = 0.0) -> np.ndarray:
        W, D, c = parts(theta)
        return np.tanh(x) @ W.T + D * x + c + u

    def df_dx(x: np.ndarray, theta: np.ndarray, *_: np.ndarray) -> np.ndarray:
        W, D, _c = parts(theta)
        return W * (1 - np.tanh(x) ** 2)[:, None] + np.diag(D)

    def df_dtheta(x: np.ndarray, *_: np.ndarray) -> np.ndarray:
        by_weight = np.einsum("ia,kb->kiab", identity, np.tanh(x)).reshape(len(x), n, -1)
        return np.concatenate([by_weight, identity * x[:, None], identity * np.ones_like(x)[:, None]], axis=2)

    def d2f_dx2(x: np.ndarray, theta: np.ndarray, *_: np.ndarray) -> np.ndarray:
        bend = -2 * np.tanh(x) * (1 - np.tanh(x) ** 2)
        return (parts(theta)[0] * bend[:, None])[..., None] * identity

    def d2f_dx_dtheta(x: np.ndarray, *_: np.ndarray) -> np.ndarray:
        result, (i, j) = np.zeros((len(x), n, n, n * (n + 2))), np.indices((n, n))
        result[:, i, j, i * n + j] = (1 - np.tanh(x) ** 2)[:, None]
        result[:, range(n), range(n), n * n + np.arange(n)] = 1
        return result

    return Transition(f=f, df_dx=df_dx, df_dtheta=df_dtheta, d2f_dx2=d2f_dx2, d2f_dx_dtheta=d2f_dx_dtheta)
