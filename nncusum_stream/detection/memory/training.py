"""Fitting g to tell a change's rows from normal ones, by the logistic loss with an L1 penalty.

This runs in mid-stream, so it is plain numpy: importing torch would stall a partition for longer
than the whole training takes. The number of steps is fixed, so a replay gives the same weights.
"""

import numpy as np
from scipy.special import expit
from threadpoolctl import ThreadpoolController

from nncusum_stream.detection.memory.log_ratio_model import LogRatioModel
from nncusum_stream.detection.numerics.arrays import Array, singles

# Chosen on the ten changes and HIGGS.
_UNITS = 16
_STEPS, _BATCH = 500, 128  # rows of each class in a batch
_LEARNING_RATE = 0.02
_PENALTY = 1.5  # on each weight, over the root of the rows
_HIDDEN_PENALTY = 0.1  # of that, on the weights of the hidden layer
_FIRST_OUTER = 0.1

_CHECK_EVERY = 20  # steps. By judgement
_MOST_WORK = 60_000  # steps times inputs. Measured: about half a second
_BETA1, _BETA2, _EPSILON = 0.9, 0.99, 1e-8  # Adam's (Kingma and Ba, 2015), for a short run

_THREADS = ThreadpoolController()


def by_moments(changed: Array, normal: Array) -> LogRatioModel:
    """With no hidden layer: the inputs whose mean or mean square has surely moved, and by how much.

    Where few of many inputs move a little, a network's own noise would drown them.
    """
    sure = np.sqrt(2 * np.log(2 * changed.shape[1]))  # the most that chance gives among so many
    weights = []
    for power in 1, 2:
        now, before = changed**power, normal**power
        moved = now.mean(0) - before.mean(0)
        error = np.sqrt(now.var(0) / len(now) + before.var(0) / len(before))
        weights.append(
            np.where(np.abs(moved) > sure * error, moved / (before.var(0) + _EPSILON), 0)
        )
    return LogRatioModel.straight(weights[0])._replace(square=singles(weights[1]))


def train(
    changed: Array, normal: Array, held_out: tuple[Array, Array], rng: np.random.Generator
) -> LogRatioModel:
    """The weights that did best on the `held_out` changed and normal rows."""
    width = changed.shape[1]
    steps = min(_STEPS, _MOST_WORK // width)
    function = LogRatioModel(
        linear=np.zeros(width, np.float32),
        square=np.zeros(width, np.float32),
        inner=singles(rng.normal(size=(_UNITS, width)) / np.sqrt(width)),
        bias=np.zeros(_UNITS, np.float32),
        outer=singles(_FIRST_OUTER * (-1) ** np.arange(_UNITS)),
    )
    weights = [*function, offset := np.zeros(1, np.float32)]
    penalty = _PENALTY / len(changed) ** 0.5
    penalties = [penalty, penalty, _HIDDEN_PENALTY * penalty, 0, _HIDDEN_PENALTY * penalty, 0]
    moments = [np.zeros((2, *each.shape), np.float32) for each in weights]
    best, least_loss = function.scaled(0), np.inf
    with _THREADS.limit(limits=1):  # the order of a sum must not depend on the number of cores
        for step in range(1, steps + 1):
            batch = [rows[rng.integers(len(rows), size=_BATCH)] for rows in (changed, normal)]
            gradients = _gradients(function, offset, np.vstack(batch))
            for parts in zip(weights, gradients, moments, penalties, strict=True):
                _descend(*parts, step, steps)
            if (
                step % _CHECK_EVERY == 0
                and (loss := _loss(function, offset, *held_out)) < least_loss
            ):
                best, least_loss = LogRatioModel(*(each.copy() for each in function)), loss
    return best


def _logits(function: LogRatioModel, offset: Array, rows: Array) -> tuple[Array, Array]:
    """With the hidden layer's outputs."""
    hidden = np.maximum(rows @ function.inner.T + function.bias, 0)
    direct = rows @ function.linear + (rows**2 - 1) @ function.square
    return direct + hidden @ function.outer + offset, hidden


def _loss(function: LogRatioModel, offset: Array, changed: Array, normal: Array) -> float:
    on_changed, on_normal = (_logits(function, offset, rows)[0] for rows in (changed, normal))
    return float(np.logaddexp(0, -on_changed).mean() + np.logaddexp(0, on_normal).mean())


def _gradients(function: LogRatioModel, offset: Array, batch: Array) -> list[Array]:
    """Of the mean loss, for each weight and then the offset. The batch's first half is changed."""
    logits, hidden = _logits(function, offset, batch)
    errors = singles(expit(logits) - (np.arange(len(batch)) < len(batch) // 2)) / len(batch)
    at_units = errors[:, None] * function.outer * (hidden > 0)
    return [
        errors @ batch,
        errors @ (batch**2 - 1),
        at_units.T @ batch,
        at_units.sum(0),
        errors @ hidden,
        errors.sum(keepdims=True),
    ]


def _descend(
    weights: Array, gradient: Array, moments: Array, penalty: float, step: int, steps: int
) -> None:
    """A step of Adam in place, and then the penalty's pull toward 0, which stops there.

    The penalty grows as the steps shrink, so a unit has time to find its use before it is pruned.
    """
    done = step / steps
    mean, square = moments
    mean += (1 - _BETA1) * (gradient - mean)
    square += (1 - _BETA2) * (gradient**2 - square)
    rates = (
        _LEARNING_RATE * min(2 - 2 * done, 1) / (np.sqrt(square / (1 - _BETA2**step)) + _EPSILON)
    )
    weights -= rates * mean / (1 - _BETA1**step)
    pull = penalty * done * rates
    weights -= np.clip(weights, -pull, pull)
