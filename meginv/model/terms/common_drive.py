"""Noise that nearby regions share. Its correlation is a mixture of the identity and of bells over distance.

The parameters are the logarithms of the bells' shares, over that of the identity.
"""

import numpy as np

from meginv.model.terms.term import PullBack, Setting, Spectra, Term


class CommonDrive(Term):
    scope = "person"

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self.kernels = setting.anatomy.drive_kernels[1:] - setting.anatomy.drive_kernels[0]
        self.centre, self.sd = np.full(len(self.kernels), -2.0), 1.5

    def shares(self, value: np.ndarray) -> np.ndarray:
        return np.exp(value) / (1 + np.exp(value).sum())

    def correlation(self, value: np.ndarray) -> np.ndarray:
        """Off the diagonal."""
        return np.tensordot(self.shares(value), self.kernels, 1)

    def apply(self, value: np.ndarray, spectra: Spectra) -> PullBack:
        if spectra.drive is None or not self.correlation(value).any():
            return lambda adjoint: np.zeros_like(value)
        drive = np.moveaxis(spectra.drive, 0, 2).astype(np.result_type(spectra.power, 1j))
        products, correlation = drive @ drive.conj().mT, self.correlation(value).astype(spectra.power.dtype)
        spectra.shared = products * correlation

        def pull_back(adjoint: Spectra) -> np.ndarray:
            assert adjoint.shared is not None
            adjoint.drive = np.moveaxis(2 * (adjoint.shared * correlation) @ drive, 2, 0)
            by_share = np.tensordot(self.kernels, (adjoint.shared * products.conj()).real.sum(0), 2)
            shares = self.shares(value)
            return shares * (by_share - shares @ by_share)

        return pull_back
