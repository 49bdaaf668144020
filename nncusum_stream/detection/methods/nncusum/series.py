"""The default method on rows that depend on their past.

The network learns on forecast errors, which are nearly independent, and every limit comes from
stretches of the reference that the forecast was not fitted to.
"""

from typing import Any

import numpy as np

from nncusum_stream.detection import cusum
from nncusum_stream.detection.arrays import Array, State, derive_seed, singles
from nncusum_stream.detection.codec import Tree
from nncusum_stream.detection.columns import listed
from nncusum_stream.detection.dependence import correlation_times
from nncusum_stream.detection.explanation import length_of_shift, locate
from nncusum_stream.detection.methods.interface import Task
from nncusum_stream.detection.methods.nncusum import bands, channels, evidence, pairs, relation
from nncusum_stream.detection.methods.nncusum.evidence import bounded
from nncusum_stream.detection.methods.nncusum.hidden import hidden_head, warmed_up
from nncusum_stream.detection.methods.plain import halves
from nncusum_stream.detection.whitening import Whitener

_FOLDS = 4
_LEARNED = 1 + pairs.HEADS
_LEAST_DRIFT = 0.3
_SHORTEST_TRIAL = 400  # rows that the network is given to learn a held-out stretch


class Learned:
    """The hidden layer and the pair heads, scored in spreads of their reference scores."""

    def __init__(self, fitted: Tree, network: Any) -> None:
        training, testing = fitted["training"], fitted["testing"]
        self._warm, self.steady = fitted["warm"], fitted["steady"]
        self._hidden = hidden_head(training, testing, network)
        self._pairs = pairs.Pairs(pairs.Products(**fitted["products"]), len(training), testing)

    def start(self) -> State:
        state = {name: array.copy() for name, array in self._warm.items()}
        return {**state, **self._pairs.start(), "compared": evidence.start(_LEARNED)}

    def score(self, state: State, whitened: Array, position: int, seed: int) -> Array:
        inputs = bounded(whitened) * self.steady
        outputs = (h.advance(state, inputs, position, seed) for h in (self._hidden, self._pairs))
        own, references = (np.concatenate(parts, 1) for parts in zip(*outputs, strict=True))
        return bounded(evidence.standard_scores(state["compared"], own, references, position))


class Series:
    def __init__(self, fitted: Tree, network: Any) -> None:
        whitener = Whitener(**fitted["forecast"]["whitener"])
        self._forecast = channels.Forecast(**{**fitted["forecast"], "whitener": whitener})
        self._bands, self._learned = bands.Bands(**fitted["bands"]), Learned(fitted, network)
        levels = Whitener(**fitted["relation"]["whitener"])
        self._relation = relation.Relation(**{**fitted["relation"], "whitener": levels})
        self._drifts, self._width = fitted["drifts"], len(whitener.mean)
        self.thresholds = np.r_[1.0, 1.0, fitted["thresholds"]]
        self.carry = np.array([0, 0] + [1] * _LEARNED)

    def start(self) -> State:
        own = {"past": channels.start(self._width), "means": bands.start(self._bands)}
        return self._learned.start() | own | {"relation": relation.start(self._relation)}

    def score(self, state: State, rows: Array, position: int, seed: int) -> Array:
        values, whitened = self._channels(state, rows, position, seed)
        heights = bands.watch(self._bands, state["means"], values, 1.5)
        learned = self._learned.score(state, whitened, position, seed) - self._drifts
        apart = relation.watch(self._relation, state["relation"], _levels(values, rows))
        return np.concatenate((heights[:, None], apart[:, None], learned), 1)

    def locate(self, recent: Array, climb: int) -> tuple[int, Array]:
        """As `Baseline.locate`, but by the bands, which know how far each feature may roam."""
        state, width = self.start(), self._width
        values, whitened = self._channels(state, recent, 0, 0)
        bands.watch(self._bands, state["means"], values, np.inf)
        means = state["means"][0]
        reach = np.maximum(means * self._bands.above, -means * self._bands.below)
        memory, channel = np.unravel_index(reach.argmax(), reach.shape)
        length = 2
        if channel // width != channels.JUMP or channel == 4 * width:
            series = (values[:, channel] - self._bands.centre[channel])[-(4 * 4**memory + 100) :]
            length = length_of_shift(series * np.sign(means[memory, channel]))
            length += channel < width  # the median is a row late
        each = reach[:, :-1].reshape(-1, width).max(0).astype(float)
        if climb == 1 and each.max() > 0.8:
            return int(length), each**4 * (each > each.max() / 2)
        levels = _levels(values, recent)
        if climb == 1 and relation.watch(self._relation, state["relation"], levels)[-1] > 0.8:
            return relation.locate(self._relation, state["relation"], levels)
        whitened = whitened * (self._learned.steady if climb > 1 else 1)
        return locate(whitened, whitened, max(climb, int(length) * (climb == 1)))

    def _channels(self, state: State, rows: Array, position: int, seed: int) -> tuple[Array, Array]:
        past = channels.look_back(state["past"], rows, np.zeros(len(rows), bool))
        return channels.to_channels(self._forecast, rows, past, position, seed)


def _levels(values: Array, rows: Array) -> Array:
    """The level channels, missing where the rows are."""
    return np.asarray(values[:, : rows.shape[1]] + 0 * rows)


def fit(task: Task, network: Any) -> Tree:
    rng = np.random.default_rng(derive_seed(task.seed, 4))
    rows, (count, width) = task.rows, task.rows.shape
    past = channels.look_back(channels.start(width), rows, task.starts)
    held_out, whitened = np.empty((count, 4 * width + 1), np.float32), np.empty_like(rows)
    folds = np.array_split(np.arange(count), _FOLDS)
    for done, fold in enumerate(folds):
        forecast = channels.fit_forecast(np.delete(rows, fold, 0), np.delete(past, fold, 1), rng)
        held_out[fold], whitened[fold] = channels.to_channels(
            forecast, rows[fold], past[:, fold], 0, task.seed
        )
        task.progress(done / _FOLDS / 2)
    forecast = channels.fit_forecast(rows, past, rng)

    swings = count / correlation_times(past[0] - past[0].mean(0))[0].astype(float)
    if slow := [task.names[j] for j in np.flatnonzero(swings < bands.WANDER / 2)]:
        task.warn(
            "slow beside the reference's length, so only large changes are seen; at least"
            f" {int(count * bands.WANDER / swings.min()):,} rows would do better: {listed(slow)}"
        )
    fitted: Tree = {"bands": bands.fit_bands(rows, held_out, forecast, swings, task.arl)._asdict()}
    fitted["forecast"] = {**forecast._asdict(), "whitener": forecast.whitener._asdict()}
    watched = singles(swings >= bands.WANDER / 2)
    related = relation.fit_relation(_levels(held_out, rows), folds, watched, task.arl)
    fitted["relation"] = {**related._asdict(), "whitener": related.whitener._asdict()}
    task.progress(0.8)

    # A slow feature is sure to differ from its reference somehow, and the network would find how.
    fitted["steady"] = singles(swings >= bands.WANDER)
    whitened = bounded(whitened) * fitted["steady"]
    fitted["warm"], scores = warmed_up(rng.permutation(whitened), network, rng), []
    for fold in folds:
        learned = Learned(fitted | _pools(np.delete(whitened, fold, 0), rng), network)
        stream = np.resize(whitened[fold], (max(len(fold), _SHORTEST_TRIAL), width))
        scores.append(learned.score(learned.start(), stream, 0, derive_seed(task.seed, 5)))
    return (
        fitted | _pools(whitened, rng) | _drifts_and_thresholds(np.vstack(scores), swings, task.arl)
    )


def _pools(whitened: Array, rng: np.random.Generator) -> Tree:
    training, testing = halves(whitened, rng)
    products = pairs.fit_products(training)._asdict()
    return {"training": training, "testing": testing, "products": products}


def _drifts_and_thresholds(scores: Array, swings: Array, arl: float) -> Tree:
    """The drift is the most that the network made of a normal stretch, so only more counts."""
    lasting = bands.usual_peak(bands.running_mean(singles(scores), 100.0), arl)
    # A system with a slow feature has not shown all its moods in the others either.
    drifts = np.maximum(lasting, _LEAST_DRIFT) * bands.widening(swings.min())
    variance = scores.var(0) * correlation_times(scores - scores.mean(0))[0]
    seen = np.column_stack([cusum.path(series.copy()) for series in (scores - drifts).T])
    in_theory = np.log(10 * arl) * np.maximum(variance, 1) / (2 * drifts - _LEAST_DRIFT)
    thresholds = np.maximum(np.maximum(in_theory, 2 * seen.max(0)), 3 * evidence.LARGEST)
    return {"drifts": drifts.astype(float), "thresholds": thresholds.astype(float)}
