"""The priors of the fast recipe, which are learned from the data.

Each pair of nodes belongs to a class, which all the weights between them share, in both directions and in
every block. Class 0 is unconnected. In the others, each weight comes from a mixture of a spike at zero and
bumps of either sign at several scales. All the shares are learned, so the prior becomes sparse, one-signed
or reciprocal only as far as the data say so.

`natural` is information @ estimate - gradient: all that the quadratic model knows of the data.
"""

from dataclasses import dataclass

import numpy as np

from meginv.estimation.time_domain.curvature import Posterior
from meginv.estimation.time_domain.parametrisation import Block

_BUMP_SIZES = 2.0 ** np.arange(-2, 3.1, 1)  # of the bumps, in units of the weights' root mean square
_BUMP_MEANS = np.r_[0, _BUMP_SIZES, -_BUMP_SIZES].astype(np.float32)
_BUMP_VARIANCES = (0.35 * _BUMP_MEANS) ** 2  # so that neighbouring sizes overlap, and their mixture is smooth
_PSEUDO_COUNTS = 1.0  # per mixture, to keep every share above zero
_MAX_INFLATION = 30.0  # a bound, so that the data always count for something

_SPREAD_ROUNDS = 2  # few, since learning goes on at every refresh
_MAX_SPREAD_CHANGE = 1.5  # per round
_SETTLED_SPREAD = 0.8  # a spread that keeps this share of itself has stopped shrinking
_CONNECTION_ROUNDS = 3  # likewise
_DAMPING = 0.5  # all weights are updated at once, and would overshoot
_SPREAD_COUNTS = 2.0  # the starting spread weighs as much as this many well-determined coordinates


@dataclass
class MixturePrior:
    """The shares of the classes of pairs, and of the bumps within each class."""

    scale: np.ndarray  # (n_blocks,)
    class_shares: np.ndarray  # (n_kinds, n_classes), for each kind of pair
    bump_shares: np.ndarray  # (n_blocks, n_classes, n_bumps)
    inflation: np.ndarray  # (n_blocks,) how much noisier the estimates are than their stated variance

    @classmethod
    def vague(cls, scale: np.ndarray, n_kinds: int) -> "MixturePrior":
        """Give the prior that learning begins with: unconnected, weak and strong pairs, equally likely."""
        size = np.abs(_BUMP_MEANS)
        bumps = np.array([size == 0, np.exp(-2 * size), np.exp(-size / 2) * (size > 0)], float)
        bumps /= bumps.sum(1, keepdims=True)
        classes = np.full((n_kinds, 3), 1 / 3)
        return cls(scale, classes, np.tile(bumps, (len(scale), 1, 1)), np.ones(len(scale)))

    def denoise(
        self, estimates: np.ndarray, variances: np.ndarray, kinds: np.ndarray, free: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give the posterior mean and variance of weights seen with independent errors, and learn from them.

        `estimates`, `variances` and `free` have shape (n_blocks, n, n). `kinds` is a symmetric (n, n) array
        of integers. Weights that are not free are zero, and teach the prior nothing.
        """
        n_blocks, n, _ = estimates.shape
        scale = self.scale[:, None, None]
        seen = (estimates / scale).astype(np.float32).reshape(n_blocks, 1, -1)
        noise = (variances * self.inflation[:, None, None] / scale**2).astype(np.float32).reshape(seen.shape)
        counted = free.reshape(seen.shape)
        total = noise + _BUMP_VARIANCES[:, None]
        surprise = (seen - _BUMP_MEANS[:, None]) / total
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

        means = _BUMP_MEANS[:, None] + _BUMP_VARIANCES[:, None] * surprise
        mean = (bumps * means).sum(1, keepdims=True)
        squares = (means - mean) ** 2 + _BUMP_VARIANCES[:, None] * noise / total
        variance = (bumps * squares).sum(1, keepdims=True)

        counts = shares * (ratio @ density.mT) + _PSEUDO_COUNTS / len(_BUMP_MEANS)
        self.bump_shares[:, 1:] = (counts / counts.sum(2, keepdims=True))[:, 1:]
        pairs, n_kinds = free.any(0).ravel(), len(self.class_shares)
        counts = np.array([np.bincount(kinds.ravel(), row * pairs, n_kinds) for row in classes])
        self.class_shares = ((counts + _PSEUDO_COUNTS) / (counts + _PSEUDO_COUNTS).sum(0)).T
        errors = (((seen - mean) ** 2 + variance) / noise * counted).sum((1, 2))
        self.inflation = (self.inflation * (errors + 1) / (counted.sum((1, 2)) + 1)).clip(1, _MAX_INFLATION)
        return mean.reshape(estimates.shape) * scale, variance.reshape(estimates.shape) * scale**2


@dataclass
class Prior:
    """The Gaussian prior of one block, as far as it has been learned."""

    centre: np.ndarray
    spread: np.ndarray  # one per row
    connections: MixturePrior | None = None  # the prior that this Gaussian stands in for
    mean_spread: np.ndarray | None = None  # as `spread`, but counting weights that are held at zero
    variances: np.ndarray | None = None  # of each weight, given the data and `connections`
    damping: float = _DAMPING
    last_move: np.ndarray | None = None

    @classmethod
    def of(cls, block: Block) -> "Prior":
        """Give a block's prior before any learning."""
        return cls(np.broadcast_to(block.centre, block.start.shape).astype(float), block.spread.astype(float))

    def damp(self, move: np.ndarray) -> float:
        """Give the share of a move to take. Weights that the sensors confuse can swing back and forth."""
        if self.last_move is not None:
            swinging = np.vdot(move, self.last_move) < 0
            self.damping = self.damping / 2 if swinging else min(1.1 * self.damping, _DAMPING)
        self.last_move = move
        return self.damping


def _posterior_mean(block: Block, prior: Prior, posterior: Posterior, natural: np.ndarray) -> np.ndarray:
    """Give the block's values at which the quadratic model and the prior are least."""
    return posterior.solve(natural + posterior.prior_times(prior.centre), block.free)


def learn(block: Block, prior: Prior, posterior: Posterior, natural: np.ndarray) -> None:
    """Learn a block's spread; or a mixture for a network's weights, once their spread gives its scale."""
    before = prior.spread
    if prior.connections is None:
        _learn_spread(block, prior, posterior, natural)
    if block.pair_kinds is not None and (prior.spread > _SETTLED_SPREAD * before).all():
        _learn_connections(block, prior, posterior, natural)


def _learn_spread(block: Block, prior: Prior, posterior: Posterior, natural: np.ndarray) -> None:
    """Move each group's spread toward the one under which the data are likeliest (MacKay's update)."""
    free = np.ones(block.start.shape, bool) if block.free is None else block.free

    def over_group(values: np.ndarray) -> np.ndarray:
        """Give each row the sum over its whole group."""
        return values.reshape(block.n_groups, -1).sum(1).repeat(len(values) // block.n_groups)

    first = block.spread[:: len(free) // block.n_groups].repeat(len(free) // block.n_groups)
    for _ in range(_SPREAD_ROUNDS):
        mean = _posterior_mean(block, prior, posterior, natural)
        if block.learns_centre:
            prior.centre = (over_group(mean) / np.maximum(over_group(free), 1))[:, None] * free
        determined = over_group(posterior.determined(block.free))
        squares = over_group((mean - prior.centre) ** 2 * free) * (2 if block.symmetric else 1)
        wanted = np.sqrt((squares + _SPREAD_COUNTS * first**2) / (determined + _SPREAD_COUNTS))
        spread = wanted.clip(prior.spread / _MAX_SPREAD_CHANGE, prior.spread * _MAX_SPREAD_CHANGE)
        prior.spread = spread.clip(*block.spread_limits)
        posterior.set_spread(prior.spread)


def _learn_connections(block: Block, prior: Prior, posterior: Posterior, natural: np.ndarray) -> None:
    """Find the Gaussian prior that has the effect of a learned `MixturePrior`, by expectation propagation."""
    assert block.pair_kinds is not None
    n = block.start.shape[1]
    shape = (block.n_groups, n, n)
    between = np.broadcast_to(~np.eye(n, dtype=bool), shape)
    free = between if block.free is None else block.free.reshape(shape) & between
    if prior.connections is None or prior.mean_spread is None:
        scale = np.sqrt(prior.spread[::n] ** 2 + (prior.centre.reshape(shape) ** 2).mean((1, 2)))
        prior.connections = MixturePrior.vague(scale, block.pair_kinds.max() + 1)
        prior.mean_spread = prior.spread * np.sqrt(free.mean() / between.mean())

    for _ in range(_CONNECTION_ROUNDS):
        mean = _posterior_mean(block, prior, posterior, natural).reshape(shape)
        centre, site = prior.centre.reshape(shape), prior.spread.reshape(-1, n, 1) ** -2.0
        mean_site = prior.mean_spread.reshape(site.shape) ** -2.0
        posterior.set_spread(prior.mean_spread)
        # What the data and all the other weights say about each weight, without its own prior.
        information = np.maximum(1 / posterior.variances().reshape(shape) - mean_site, 1e-6 * mean_site)
        seen = mean + (mean - centre) * site / information
        for _ in range(2):
            weights, variances = prior.connections.denoise(seen, 1 / information, block.pair_kinds, free)
        prior.variances = variances.reshape(-1, n)
        variances = variances / prior.connections.inflation[:, None, None]

        new_site = _matching_precision(site, information, variances, free)
        shift = (weights * (information + new_site) - information * seen) * free
        damping = prior.damp(weights - mean)
        shift = damping * shift + (1 - damping) * centre * site
        site = damping * new_site + (1 - damping) * site
        mean_site += damping * (_matching_precision(mean_site, information, variances, between) - mean_site)
        prior.centre = (shift / site).reshape(-1, n)
        prior.spread, prior.mean_spread = site.ravel() ** -0.5, mean_site.ravel() ** -0.5
        posterior.set_spread(prior.spread)


def _matching_precision(
    previous: np.ndarray, information: np.ndarray, variances: np.ndarray, counted: np.ndarray
) -> np.ndarray:
    """Give the Gaussian prior's precision that leaves each group with the same total variance."""
    wanted = (variances * counted).sum((1, 2), keepdims=True) + 1e-300
    precision = previous
    for _ in range(8):
        ratio = (counted / (information + precision)).sum((1, 2), keepdims=True) / wanted
        precision = (precision * ratio.clip(0.1, 10)).clip(previous / 4, previous * 4)
    return precision
