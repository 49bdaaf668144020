"""The default method on independent rows.

One half of the reference shapes the inputs and is trained on. The other half is only ever
compared with, so a normal row from the stream is exchangeable with it.
"""

from typing import Any

import numpy as np

from nncusum_stream.detection import cusum
from nncusum_stream.detection.arrays import Array, State, derive_seed
from nncusum_stream.detection.codec import Tree
from nncusum_stream.detection.methods.interface import Task
from nncusum_stream.detection.methods.nncusum import evidence, gross, linear, pairs
from nncusum_stream.detection.methods.nncusum.evidence import bounded
from nncusum_stream.detection.methods.nncusum.hidden import hidden_head, warmed_up
from nncusum_stream.detection.methods.plain import halves
from nncusum_stream.detection.scores import NormalScores, fit_scores, to_scores
from nncusum_stream.detection.whitening import Whitener, donors_from, fill, fit_whitener, whiten

# The learned heads: the hidden layer at two temperatures, the pairs, then the linear ones on the
# features and on their summaries. Each leaks a little, so that old evidence does not linger.
_MEMORIES = np.r_[100, 100, [pairs.MEMORY] * pairs.HEADS, np.tile(np.repeat(linear.MEMORIES, 2), 2)]
_LEAKS = 0.03 / _MEMORIES
_LEARNED = len(_LEAKS)
_SHARES = np.repeat([2, 2, 1, 0.5], [2 + pairs.HEADS, linear.HEADS, linear.HEADS, gross.HEADS])
_SIMULATED, _BLOCK = 30_000, 1000
_SLACK = 2
"""The bound on the rate ignores overshoot and heads that cross together. It is loose by more
than this factor on every distribution tried."""


class Inputs:
    """Normal scores, with gaps filled and correlation removed."""

    def __init__(self, tree: Tree) -> None:
        self.scores, self.whitener = NormalScores(**tree["scores"]), Whitener(**tree["whitener"])

    @staticmethod
    def fit(rows: Array, ridge: float) -> Tree:
        scores = fit_scores(rows)
        whitener = fit_whitener(to_scores(scores, rows), ridge)
        return {"scores": scores._asdict(), "whitener": whitener._asdict()}


class Independent:
    def __init__(self, fitted: Tree, network: Any) -> None:
        self._fitted = fitted
        self._features, self._summaries = Inputs(fitted["features"]), Inputs(fitted["summaries"])
        training, _, _ = self._views(fitted["training"])
        testing, summaries, scored = self._views(fitted["testing"])
        self._hidden = hidden_head(training, testing, network)
        self._pairs = pairs.Pairs(pairs.Products(**fitted["products"]), len(training), testing)
        self._each, self._overall = (
            linear.Linear(name, linear.Basis(**fitted["bases"][name]), len(training), pool)
            for name, pool in (("features", testing), ("summaries", scored))
        )
        self._ordered = np.sort(np.ascontiguousarray(summaries.T))
        self._by_rank = gross.evidence_by_rank(len(testing))
        # One standard error of the reference, and more where it is too small to be near normal.
        self._doubt = len(testing) ** -0.5 + 25 / len(testing)
        # A small pool lacks the rare rows of its own distribution, so no one row may count much.
        self._largest_step = np.log(1 + len(testing) / 50)
        self.thresholds: Array = fitted["thresholds"]
        self.carry = np.ones(len(_SHARES), np.int64)

    def start(self) -> State:
        state = {name: array.copy() for name, array in self._fitted["warm"].items()}
        state.update(self._pairs.start() | self._each.start() | self._overall.start())
        return {**state, "compared": evidence.start(_LEARNED)}

    def score(self, state: State, rows: Array, position: int, seed: int) -> Array:
        scores = to_scores(self._features.scores, rows)
        scores = fill(self._features.whitener, self._fitted["testing"], scores, position, seed)
        return self.increments(state, scores, position, seed, self._doubt)

    def increments(
        self, state: State, scores: Array, position: int, seed: int, doubt: float
    ) -> Array:
        whitened, summaries, scored = self._views(scores)
        outputs = (
            self._hidden.advance(state, whitened, position, seed),
            self._pairs.advance(state, whitened, position, seed),
            self._each.advance(state, whitened, position, seed),
            self._overall.advance(state, scored, position, seed),
        )
        own, references = (
            np.concatenate((hidden, hidden * np.float32(0.4), *others), 1)
            for hidden, *others in zip(*outputs, strict=True)
        )
        learned = evidence.likelihood_ratios(state["compared"], own, references, position, doubt)
        fixed = gross.increments(self._ordered, self._by_rank, summaries)
        return np.concatenate((np.minimum(learned, self._largest_step) - _LEAKS, fixed), 1)

    def _views(self, scores: Array) -> tuple[Array, Array, Array]:
        whitened, summaries = _whitened_and_summaries(self._features, scores)
        return whitened, summaries, _summary_inputs(self._summaries, summaries)


def _whitened_and_summaries(features: Inputs, scores: Array) -> tuple[Array, Array]:
    whitened = whiten(features.whitener, scores)
    return bounded(whitened), gross.summarise(scores, whitened)


def _summary_inputs(inputs: Inputs, summaries: Array) -> Array:
    return bounded(whiten(inputs.whitener, bounded(to_scores(inputs.scores, summaries))))


def fit(task: Task, network: Any) -> Tree:
    rng = np.random.default_rng(derive_seed(task.seed, 2))
    raw = halves(task.rows, rng)
    fitted: Tree = {"features": Inputs.fit(raw[0], ridge=0.01)}
    features = Inputs(fitted["features"])
    for name, half in zip(("training", "testing"), raw, strict=True):
        scores = to_scores(features.scores, half)
        fitted[name] = fill(features.whitener, donors_from(scores, rng), scores, 0, task.seed)
    whitened, summaries = _whitened_and_summaries(features, fitted["training"])
    fitted["summaries"] = Inputs.fit(summaries, ridge=0.3)
    scored = _summary_inputs(Inputs(fitted["summaries"]), summaries)
    fitted["bases"] = {
        "features": linear.fit_basis(whitened)._asdict(),
        "summaries": linear.fit_basis(scored)._asdict(),
    }
    fitted["products"] = pairs.fit_products(whitened)._asdict()
    fitted["warm"] = warmed_up(whitened, network, rng)

    model = Independent({**fitted, "thresholds": None}, network)
    state, seed, testing, runs = model.start(), derive_seed(task.seed, 3), fitted["testing"], []
    for position in range(0, _SIMULATED, _BLOCK):
        rows = testing[rng.integers(len(testing), size=_BLOCK)]
        runs.append(model.increments(state, rows, position, seed, 0.0))
        task.progress(position / _SIMULATED)
    thresholds = _thresholds(np.concatenate(runs), task.arl)
    # A head whose memory nears the size of the reference would learn its sampling error.
    thresholds[np.flatnonzero(max(len(testing) / 2, pairs.MEMORY) < _MEMORIES)] = np.inf
    return {**fitted, "thresholds": thresholds}


def _thresholds(increments: Array, arl: float) -> Array:
    """Each head's threshold, for its share of one false alarm in `arl` rows.

    e^S is a supermartingale except where S is lifted back to 0. If that adds c to e^S per row,
    S passes b at most once in e^b / c rows. So a short run that measures c serves any ARL.
    """
    lifts = []
    for series in increments.T:
        unlifted = np.r_[0, cusum.path(np.ascontiguousarray(series))[:-1]] + series
        lifts.append(-np.expm1(np.minimum(unlifted, 0)).mean())
    # A head that stayed silent here may speak on a real stream, every memory or two.
    odds = (
        np.maximum(lifts, np.r_[0.5 / _MEMORIES, np.zeros(gross.HEADS)])
        * arl
        / _SLACK
        * _SHARES.sum()
        / _SHARES
    )
    return np.asarray(np.maximum(np.log1p(odds), 2.0))
