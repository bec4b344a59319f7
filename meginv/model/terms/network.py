"""The regions act on each other, and the sensors see them.

    S += U X U*        U = H (I - M)^-1        M[i, j] = (g_p[i] Wp[i, j] + g_r[i] Wr[i, j]) phase[i, j]

X is the regions' cross-spectrum without inputs, and g_p and g_r are their responses to an input to p and to
r. The parameters are Wp and Wr between regions, times the slope of tanh.
"""

import numpy as np
from scipy.linalg import get_lapack_funcs

from meginv.model.terms.term import PullBack, Setting, Spectra, Term, adjoint_of, mixed


class Network(Term):
    """Its prior is normal, with a centre and a variance for each weight. A variance of zero holds one."""

    scope = "person"

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        n = setting.H.shape[1]
        self.centre, self.variances = np.zeros((2, 2, n, n))

    def penalty(self, value: np.ndarray) -> tuple[float, np.ndarray]:
        free = self.variances > 0
        pull = (value - self.centre) * free / (self.variances + ~free)
        return float(np.vdot(pull, value - self.centre)) / 2, pull

    def apply(self, value: np.ndarray, spectra: Spectra) -> PullBack:
        if not spectra.coupled:
            seen = np.broadcast_to(spectra.H, (len(spectra.angles), *spectra.H.shape))
            spectra.with_activity = own = self._project(seen, spectra)

            def without_weights(adjoint: Spectra) -> np.ndarray:
                self._pull_back(seen, own, spectra, adjoint)
                return np.zeros_like(value)

            return without_weights

        assert spectra.response is not None
        weights, phases = value.astype(spectra.power.dtype), spectra.phases
        response = spectra.response.astype(np.result_type(weights, 1j))[..., None]
        prompt = response[0] * weights[0] + response[1] * weights[1]
        system = np.eye(len(weights[0]), dtype=prompt.dtype) - (prompt if phases is None else prompt * phases)
        factorise, solve = get_lapack_funcs(("getrf", "getrs"), (system,))  # NumPy would use double precision
        solved, H = (
            [factorise(matrix.T, overwrite_a=True)[:2] for matrix in system],
            spectra.H.T.astype(prompt.dtype),
        )
        seen = np.array([solve(*each, H)[0].T for each in solved])
        pairs = zip(solved, self._project(seen, spectra), strict=True)
        spectra.with_activity = through = np.array(
            [solve(*each, part.T, trans=2)[0].T for each, part in pairs]
        )

        def pull_back(adjoint: Spectra) -> np.ndarray:
            self._pull_back(seen, through, spectra, adjoint)
            by_loop = adjoint_of(seen) @ (2 * adjoint.S @ through)
            if phases is not None:
                adjoint.phases = by_loop * prompt.conj()
                by_loop *= phases.conj()
            by_target = by_loop.swapaxes(0, 1)
            adjoint.response = (by_target @ weights.transpose(1, 2, 0).astype(prompt.dtype)).transpose(
                2, 1, 0
            )
            return (response[..., 0].conj().transpose(2, 0, 1) @ by_target).real.swapaxes(0, 1)

        return pull_back

    def _project(self, seen: np.ndarray, spectra: Spectra) -> np.ndarray:
        """Adds U X U*, and returns U X."""
        weighted = seen * spectra.power[:, None]
        if spectra.shared is not None:
            weighted = weighted + seen @ spectra.shared
        spectra.S = spectra.S + weighted @ adjoint_of(seen)
        spectra.patterns.append(seen)
        return weighted

    def _pull_back(self, seen: np.ndarray, through: np.ndarray, spectra: Spectra, adjoint: Spectra) -> None:
        """To H and X."""
        weighted = adjoint.S @ seen
        adjoint.power = adjoint.power + np.einsum("fmn,fmn->fn", seen.conj(), weighted).real
        if spectra.shared is None and not spectra.coupled:
            adjoint.H = adjoint.H + 2 * np.einsum("fmn,fn->mn", weighted, spectra.power)
            return
        adjoint.H = adjoint.H + 2 * (adjoint.S @ through).real.sum(0)
        if spectra.shared is not None:
            adjoint.shared = adjoint_of(seen) @ weighted

    def factors(self, value: np.ndarray, spectra: Spectra) -> tuple[np.ndarray, np.ndarray]:
        """For Wp stacked on Wr, as if there were no delays."""
        assert spectra.response is not None
        seen = mixed(spectra, spectra.patterns[0])
        responses = spectra.response.astype(seen.dtype)
        return np.concatenate(seen * responses[:, :, None], axis=2), mixed(spectra, spectra.with_activity)
