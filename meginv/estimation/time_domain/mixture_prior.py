"""A prior for connection weights that is learned from the fit itself.

Each pair of nodes belongs to a class, which all the weights between them share, in both directions and in
every block. Class 0 is unconnected. In the others, each weight comes from a mixture of a spike at zero and
bumps of either sign at several scales. All the shares are learned, so the prior becomes sparse, one-signed
or reciprocal only as far as the data say so.
"""

from dataclasses import dataclass

import numpy as np

_SIZES = 2.0 ** np.arange(-2, 3.1, 1)  # of the bumps, in units of the weights' root mean square
_MEANS = np.r_[0, _SIZES, -_SIZES].astype(np.float32)
_VARIANCES = (0.35 * _MEANS) ** 2  # so that neighbouring sizes overlap, and their mixture is smooth
_PSEUDO_COUNTS = 1.0  # per mixture, to keep every share above zero
_MAX_INFLATION = 30.0  # a bound, so that the data always count for something


@dataclass
class MixturePrior:
    scale: np.ndarray  # (n_blocks,)
    class_shares: np.ndarray  # (n_kinds, n_classes), for each kind of pair
    bump_shares: np.ndarray  # (n_blocks, n_classes, n_bumps)
    inflation: np.ndarray  # (n_blocks,) how much noisier the estimates are than their stated variance

    @classmethod
    def vague(cls, scale: np.ndarray, n_kinds: int) -> "MixturePrior":
        size = np.abs(_MEANS)
        bumps = np.array([size == 0, np.exp(-2 * size), np.exp(-size / 2) * (size > 0)], float)
        bumps /= bumps.sum(1, keepdims=True)
        return cls(
            scale, np.full((n_kinds, 3), 1 / 3), np.tile(bumps, (len(scale), 1, 1)), np.ones(len(scale))
        )

    def denoise(
        self, estimates: np.ndarray, variances: np.ndarray, kinds: np.ndarray, free: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Posterior mean and variance of weights seen with independent errors; then learn from them.

        `estimates`, `variances` and `free` have shape (n_blocks, n, n). `kinds` is a symmetric (n, n) array
        of integers. Weights that are not free are zero, and teach the prior nothing.
        """
        n_blocks, n, _ = estimates.shape
        scale = self.scale[:, None, None]
        seen = (estimates / scale).astype(np.float32).reshape(n_blocks, 1, -1)
        noise = (variances * self.inflation[:, None, None] / scale**2).astype(np.float32).reshape(seen.shape)
        counted = free.reshape(seen.shape)
        total = noise + _VARIANCES[:, None]
        surprise = (seen - _MEANS[:, None]) / total
        log_density = -(surprise**2 * total + np.log(total)) / 2
        density = np.exp(np.maximum(log_density - log_density.max(1, keepdims=True), -40))

        shares = self.bump_shares.astype(np.float32)
        by_class = shares @ density
        evidence = (np.log(by_class) * counted).sum(0).reshape(-1, n, n)
        evidence = evidence + evidence.mT + np.log(self.class_shares[kinds]).transpose(2, 0, 1)
        classes = np.exp(evidence - evidence.max(0)).reshape(-1, n * n)
        classes /= classes.sum(0)
        ratio = classes.astype(np.float32) / by_class * counted
        bumps = shares.mT @ ratio * density

        means = _MEANS[:, None] + _VARIANCES[:, None] * surprise
        mean = (bumps * means).sum(1, keepdims=True)
        variance = (bumps * ((means - mean) ** 2 + _VARIANCES[:, None] * noise / total)).sum(1, keepdims=True)

        counts = shares * (ratio @ density.mT) + _PSEUDO_COUNTS / len(_MEANS)
        self.bump_shares[:, 1:] = (counts / counts.sum(2, keepdims=True))[:, 1:]
        pairs = free.any(0).ravel()
        counts = np.array(
            [np.bincount(kinds.ravel(), row * pairs, len(self.class_shares)) for row in classes]
        )
        self.class_shares = ((counts + _PSEUDO_COUNTS) / (counts + _PSEUDO_COUNTS).sum(0)).T
        errors = (((seen - mean) ** 2 + variance) / noise * counted).sum((1, 2))
        self.inflation = (self.inflation * (errors + 1) / (counted.sum((1, 2)) + 1)).clip(1, _MAX_INFLATION)
        return mean.reshape(estimates.shape) * scale, variance.reshape(estimates.shape) * scale**2
