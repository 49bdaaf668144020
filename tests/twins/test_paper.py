"""These tests hold the paper's methods to its formulas, worked out the slow and obvious way.

Each method is calibrated and run as by a user. Its statistic must match on every row to the alarm.
"""

from collections import deque
from copy import deepcopy
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import pytest
import torch
from scipy.stats import median_abs_deviation, multivariate_normal

from nncusum_stream import calibrate
from nncusum_stream.detection.lifecycle import cusum
from nncusum_stream.detection.lifecycle.thresholds import extrapolated_threshold
from nncusum_stream.detection.paper import (
    gaussian,
    mewma,
    paper,
    stacks,
    windowed,
    wl_cusum,
    wl_glr,
)
from tests.detection.helpers import normal
from tests.twins.registry import close, twin_of

MIXING = np.array([[1, 0.5, 0], [0, 1, 0.3], [0, 0, 1]])
REFERENCE = normal(1000, 3) @ MIXING
STREAM = normal(400, 3, 1) @ MIXING + np.linspace(0, 3, 400)[:, None]  # it drifts away


def scaled(rows):
    spread = 1.4826 * median_abs_deviation(REFERENCE)
    return np.clip((rows - np.median(REFERENCE, 0)) / spread, -6, 6)


def summed(increments):
    """Return the CUSUM of the increments, by Page's recursion."""
    sums = accumulate(increments, lambda level, step: max(level + step, 0), initial=0)
    return np.array(list(sums)[1:])


def unsummed(increments):
    """Return a Shewhart chart's statistic, which a detector reports as 0 when it is negative."""
    return np.maximum(increments, 0)


def scorer_of(profile):
    return profile._model.ensembles[0].scorers[0]


def assert_follows(trace, expected, threshold):
    alarm = np.flatnonzero(expected > threshold)[0]
    assert np.count_nonzero(expected[:alarm]) >= 3, "too little to compare"
    close(trace.ratios[: alarm + 1] * threshold, expected[: alarm + 1])
    assert trace.events[0].index == alarm


def glr(x, t, precision, window=7):
    sums = [
        x[start : t + 1].sum(0) / np.sqrt(t + 1 - start)
        for start in range(max(t + 1 - window, 0), t + 1)
    ]
    return max(total @ precision @ total for total in sums)


def limited_cusum(x, t, precision, window=7):
    mean = x[max(t - window, 0) : t].sum(0) / window
    log_density = multivariate_normal(None, np.linalg.inv(precision)).logpdf
    return log_density(x[t] - mean) - log_density(x[t])


def moving_average(x, t, precision, rate=0.1):
    z = sum(rate * (1 - rate) ** (t - k) * x[k] for k in range(t + 1))
    return z @ precision @ z * (2 - rate) / (rate * (1 - (1 - rate) ** (2 * t + 2)))


def hotelling(x, t, precision):
    return x[t] @ precision @ x[t] / 2


@twin_of(gaussian._whiten, wl_glr._statistic, wl_cusum._statistic, mewma._statistic)
@pytest.mark.parametrize(
    ("method", "options", "formula", "chart"),
    [
        ("wl-glr", {"window": 7}, glr, unsummed),
        ("wl-cusum", {"window": 7}, limited_cusum, summed),
        ("mewma", {}, moving_average, unsummed),
        ("h-cusum", {}, hotelling, summed),
    ],
    ids=["wl-glr", "wl-cusum", "mewma", "h-cusum"],
)
def test_a_classical_baseline_computes_its_formula(method, options, formula, chart):
    profile = calibrate(REFERENCE, method=method, **options)
    scorer = scorer_of(profile)
    training = profile._model.ensembles[0].inputs.training.astype(float)
    x = scaled(STREAM) - training.mean(0)
    precision = np.linalg.inv(np.cov(training.T) + 1e-3 * np.eye(3))
    values = np.array([formula(x, t, precision) for t in range(len(x))])
    trace = profile.detector().trace(STREAM)
    assert_follows(trace, chart(values - scorer.drift), scorer.threshold)


def test_the_drift_of_h_cusum_is_a_little_above_its_mean_increment():
    """Half a chi-square with three degrees of freedom has mean 1.5 and standard deviation 1.22."""
    assert 1.5 < scorer_of(calibrate(REFERENCE, method="h-cusum")).drift < 1.5 + 1.22 / 3


@pytest.mark.parametrize("method", ["wl-glr", "mewma"])
def test_a_classical_chart_that_does_not_sum_has_no_drift(method):
    assert scorer_of(calibrate(REFERENCE, method=method)).drift == 0


# Below, x is the stream's stack and y the reference's.
RATE = 0.01
SMALL = {"window": 20, "minibatch": 20, "hidden": 4, "learning_rate": RATE, "burn_in": 100}


def logistic(nets, x, y):
    return torch.log1p(torch.exp(-nets[0](x))).mean() + torch.log1p(torch.exp(nets[0](y))).mean()


def squared(nets, x, y):
    return ((nets[0](x) - 1) ** 2).mean() / 2 + ((nets[0](y) + 1) ** 2).mean() / 2


def mmd(nets, x, y):
    return nets[0](y).mean() - nets[0](x).mean()


def ratios(nets, x, y):
    pairs = zip(nets, (x, y), (y, x), strict=True)
    return sum(
        0.45 * (g(b) ** 2).mean() + 0.05 * (g(a) ** 2).mean() - g(a).mean() for g, a, b in pairs
    )


def difference(nets, x, y):
    return nets[0](x).mean() - nets[0](y).mean()


def log_odds(nets, x, y):
    """Return ONNC's statistic, from the probability that a row is the stream's."""
    p, q = torch.sigmoid(nets[0](x)), torch.sigmoid(nets[0](y))
    return torch.log(p / (1 - p)).mean() + torch.log((1 - q) / q).mean()


def divergence(nets, x, y):
    return (nets[0](x) - 1).mean() + (nets[1](y) - 1).mean()


def network(flat):
    net = torch.nn.Sequential(torch.nn.Linear(3, 4), torch.nn.ReLU(), torch.nn.Linear(4, 1))
    weights = torch.cat([flat[:12].view(3, 4).T.ravel(), flat[12:]])
    torch.nn.utils.vector_to_parameters(weights, net.parameters())
    return net


def plain_etas(weights, strides, loss, statistic):
    """Return eta for strides (strides, 2, 10, features), by torch's own layers and optimisers."""
    origin = [network(flat) for flat in torch.tensor(weights[:, 0])]
    nets = deepcopy(origin)
    optimiser = torch.optim.Adam([p for net in nets for p in net.parameters()], RATE)
    window = deque([torch.zeros(2, 10, 3)], maxlen=2)
    etas = []
    for stride in torch.tensor(strides, dtype=torch.float32):
        window.append(stride)
        train = torch.cat([rows[:, :5] for rows in window], 1)
        test = torch.cat([rows[:, 5:] for rows in window], 1)
        if loss is mmd:
            nets = deepcopy(origin)
            optimiser = torch.optim.SGD(nets[0].parameters(), RATE)
        optimiser.zero_grad()
        loss(nets, *train).backward()
        optimiser.step()
        eta = statistic(nets, *test)
        if loss is mmd:
            eta = (eta - statistic(origin, *test)) / RATE
        etas.append(eta.item())
    return np.array(etas)


class Step(NamedTuple):
    weights: np.ndarray  # before the step
    stride: np.ndarray
    eta: np.ndarray


@pytest.fixture
def steps(monkeypatch):
    """Record every step of a trainer, to see what was drawn at random, and shorten calibration."""
    recorded = []
    real_step = stacks.Trainer.step

    def step(trainer, state, stride):
        weights = state.weights.copy()
        recorded.append(Step(weights, stride.copy(), real_step(trainer, state, stride)))
        return recorded[-1].eta

    monkeypatch.setattr(stacks.Trainer, "step", step)
    monkeypatch.setattr(windowed, "_SIMULATED_STRIDES", 200)
    return recorded


@pytest.mark.parametrize(
    ("method", "options", "loss", "statistic", "chart"),
    [
        ("paper", {}, logistic, difference, summed),
        ("paper", {"loss": "squared"}, squared, difference, summed),
        ("paper", {"loss": "mmd"}, mmd, difference, summed),
        ("onnc", {}, logistic, log_odds, unsummed),
        ("onnr", {}, ratios, divergence, unsummed),
    ],
    ids=["logistic", "squared", "mmd", "onnc", "onnr"],
)
def test_a_neural_method_computes_its_formula(method, options, loss, statistic, chart, steps):
    profile = calibrate(REFERENCE, method=method, **SMALL, **options)
    scorer = scorer_of(profile)
    first_weights = steps[0].weights
    burn_in = [step.stride[0] for step in steps if len(step.eta) == 1]
    simulated = np.array([step.eta for step in steps if len(step.eta) > 1])
    drift = np.median(simulated)
    if chart is summed:
        drift = max(simulated.mean(), 0) + simulated.std() / 3

    steps.clear()
    rows = STREAM.copy()
    rows[2, 0] = 9  # beyond the cut-off
    trace = profile.detector().trace(rows)
    drawn = [step.stride[0, 1] for step in steps]
    strides = [*burn_in, *zip(scaled(rows).reshape(-1, 10, 3), drawn, strict=False)]
    etas = plain_etas(first_weights, np.array(strides), loss, statistic)[len(burn_in) :]
    increments = np.zeros((len(etas), 10))
    increments[:, -1] = etas - drift
    assert_follows(trace, chart(increments.ravel()), scorer.threshold)


def test_reference_rows_that_test_are_never_trained_on(steps):
    profile = calibrate(REFERENCE, method="paper", **SMALL)
    steps.clear()
    profile.detector().update(normal(1000, 3, 1) @ MIXING)
    drawn = np.array([step.stride[0, 1, :, 0] for step in steps])
    training, testing = set(drawn[:, :5].flat), set(drawn[:, 5:].flat)
    assert min(len(training), len(testing)) > 250
    assert training.isdisjoint(testing)


@pytest.mark.parametrize(("train_every", "passes"), [(1, 6), (3, 2)])
def test_a_pass_over_the_papers_stacks_takes_two_minibatches(train_every, passes, rng):
    options = stacks.WindowOptions(train_every=train_every)
    trainer = stacks.Trainer(options, paper.ClassifierObjective("logistic"))
    state = trainer.initial_state(3, rng)
    for stride in rng.normal(size=(6, 1, 2, 10, 3)):
        trainer.step(state, stride)
    assert state.train.shape == state.test.shape == (1, 2, 100, 3)
    assert state.adam_steps == 2 * passes


@pytest.mark.parametrize(("arl", "known"), [(335, 4), (931, 5), (140_000, 10)])
def test_the_threshold_gives_the_known_arl_of_a_normal_cusum(arl, known, rng):
    """Siegmund's approximation for a drift of 1/2 is 2 (e^b - b - 1), at b = threshold + 1.166."""
    assert 2 * (np.exp(known + 1.166) - known - 2.166) == pytest.approx(arl, rel=0.02)
    path = cusum.path(rng.normal(size=400_000) - 0.5)
    assert extrapolated_threshold(arl, [path], len(path)) == pytest.approx(known, rel=0.08)
