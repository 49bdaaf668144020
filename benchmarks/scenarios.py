"""The paper's ten changes in 100 dimensions, as distributions with a density."""

import numpy as np
from scipy import stats
from scipy.special import logsumexp

WIDTH = 100


class Independent:
    """Features drawn from a scipy distribution, whose parameters may differ by feature."""

    def __init__(self, distribution):
        self._distribution = distribution

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self._distribution.rvs((count, WIDTH), random_state=rng)

    def log_density(self, rows: np.ndarray) -> np.ndarray:
        return self._distribution.logpdf(rows).sum(1)


class Normal:
    """Of unit variances. Every `step`-th feature has `correlation` with the others of its kind."""

    def __init__(self, mean=0.0, correlation: float = 0, step: int = 1):
        related = np.arange(WIDTH) % step == 0
        covariance = correlation * np.outer(related, related)
        np.fill_diagonal(covariance, 1)
        self._mean, self._root = mean + np.zeros(WIDTH), np.linalg.cholesky(covariance)
        self.log_density = stats.multivariate_normal(self._mean, covariance).logpdf

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self._mean + rng.standard_normal((count, WIDTH)) @ self._root.T


class LogNormal:
    def __init__(self, correlation: float = 0):
        self._normal = Normal(0, correlation)

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return np.exp(self._normal.sample(rng, count))

    def log_density(self, rows: np.ndarray) -> np.ndarray:
        return self._normal.log_density(np.log(rows)) - np.log(rows).sum(1)


class Mixture:
    def __init__(self, *parts: Normal):
        self._parts = parts

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        sizes = rng.multinomial(count, np.ones(len(self._parts)) / len(self._parts))
        drawn = [part.sample(rng, size) for part, size in zip(self._parts, sizes, strict=True)]
        return rng.permutation(np.vstack(drawn))

    def log_density(self, rows: np.ndarray) -> np.ndarray:
        return logsumexp([part.log_density(rows) for part in self._parts], 0, 1 / len(self._parts))


class Resampled:
    """Rows of a data set. It has no density."""

    def __init__(self, rows: np.ndarray):
        self._rows = rows

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.choice(self._rows, count)


def _narrowed(family, shape: tuple, old: float, new: float) -> tuple[Independent, Independent]:
    """A smaller scale, moved so that the mean stays."""
    shift = (old - new) * family(*shape).mean()
    return Independent(family(*shape, 0, old)), Independent(family(*shape, shift, new))


def three_modes(third_mean: float) -> tuple[Mixture, Mixture]:
    modes = Normal(2), Normal(-2)
    return Mixture(*modes), Mixture(*modes, Normal(third_mean, 0.2))


SCENARIOS = {
    "mean": (Normal(), Normal(np.r_[0.1 / np.arange(1, 4), np.zeros(WIDTH - 3)])),
    "covariance": (Normal(), Normal(0, 0.1, 5)),
    "log-normal": (LogNormal(), LogNormal(0.2)),
    "mixture": three_modes(0),
    "chi-square": (
        Independent(stats.ncx2(0.5, 1)),
        Independent(stats.ncx2(0.5, np.where(np.arange(WIDTH) % 25, 1, 0.6))),
    ),
    "pareto": (Independent(stats.pareto(2)), Independent(stats.pareto(2.5))),
    "exponential": _narrowed(stats.expon, (), 1, 0.8),
    "gamma": _narrowed(stats.gamma, (1.5,), 0.5, 0.4),
    "weibull": _narrowed(stats.weibull_min, (1.5,), 1, 0.6),
    "gompertz": _narrowed(stats.gompertz, (1,), 1.5, 1),
}
