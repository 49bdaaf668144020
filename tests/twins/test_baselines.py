"""The paper's methods against its formulas, worked out here the slow and obvious way."""

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal

from nncusum_stream import calibrate
from nncusum_stream.detection.alarms import cusum
from nncusum_stream.detection.alarms.thresholds import extrapolated_threshold
from nncusum_stream.detection.expectation.due import Block
from nncusum_stream.detection.methods.baselines import (
    gaussian,
    h_cusum,
    mewma,
    onnr,
    paper,
    stacks,
    wl_cusum,
    wl_glr,
)
from tests.detection.helpers import normal
from tests.twins.registry import twin_of

MIXING = np.array([[1, 0.5, 0], [0, 1, 0.3], [0, 0, 1]])


def glr(x, t, precision, window=7):
    sums = [
        x[start : t + 1].sum(0) / np.sqrt(t + 1 - start)
        for start in range(max(t + 1 - window, 0), t + 1)
    ]
    return max(total @ precision @ total for total in sums)


def limited_cusum(x, t, precision, window=7):
    covariance, mean = np.linalg.inv(precision), x[max(t - window, 0) : t].sum(0) / window
    return multivariate_normal(mean, covariance).logpdf(x[t]) - multivariate_normal(
        None, covariance
    ).logpdf(x[t])


def moving_average(x, t, precision, rate=0.1):
    z = sum(rate * (1 - rate) ** (t - k) * x[k] for k in range(t + 1))
    return z @ precision @ z * (2 - rate) / (rate * (1 - (1 - rate) ** (2 * t + 2)))


def hotelling(x, t, precision):
    return x[t] @ precision @ x[t] / 2


@twin_of(gaussian._whiten, *(m._statistic for m in (wl_glr, wl_cusum, mewma, h_cusum)))
@pytest.mark.parametrize(
    ("method", "formula"),
    [
        ("wl-glr", glr),
        ("wl-cusum", limited_cusum),
        ("mewma", moving_average),
        ("h-cusum", hotelling),
    ],
)
def test_a_classical_baseline_computes_its_formula(method, formula):
    options = {"window": 7} if method.startswith("wl") else {}
    ensemble = calibrate(normal(1000, 3) @ MIXING, method=method, **options)._model.ensembles[0]
    scaling, rows = ensemble.inputs, np.float32(normal(30, 3, 1) @ MIXING + 0.3)
    training = scaling.training.astype(float)
    x = (rows - scaling.median) / scaling.spread - training.mean(0)
    precision = np.linalg.inv(np.cov(training.T) + 1e-3 * np.eye(3))
    [increments] = ensemble.score(ensemble.start(0, 0), Block.plain(rows), 0).increments
    found = increments[:, 0] + ensemble.scorers[0].drift
    np.testing.assert_allclose(found, [formula(x, t, precision) for t in range(30)], atol=1e-5)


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


@pytest.mark.parametrize(
    ("objective", "loss"),
    [
        (paper.Classifier("logistic"), logistic),
        (paper.Classifier("logistic", cumulative=False), logistic),
        (paper.Classifier("squared"), squared),
        (paper.Classifier("mmd"), mmd),
        (onnr.Ratios(0.1), ratios),
    ],
    ids=["logistic", "onnc", "squared", "mmd", "onnr"],
)
def test_a_neural_method_matches_plain_torch(objective, loss, rng):
    options = stacks.WindowOptions(window=20, stride=10, minibatch=20, hidden=4, learning_rate=0.01)
    trainer = stacks.Trainer(options, objective)
    state = trainer.untrained(3, rng)

    def networks(weights):
        for flat in torch.tensor(weights[:, 0]):
            net = torch.nn.Sequential(torch.nn.Linear(3, 4), torch.nn.ReLU(), torch.nn.Linear(4, 1))
            torch.nn.utils.vector_to_parameters(
                torch.cat([flat[:12].view(3, 4).T.ravel(), flat[12:]]), net.parameters()
            )
            yield net

    origin = state.weights.copy()
    nets, seen = list(networks(origin)), torch.zeros(2, 10, 3)
    optimiser = torch.optim.Adam([p for net in nets for p in net.parameters()], 0.01)
    for _ in range(6):
        stride = np.float32(rng.normal(size=(2, 10, 3)) + [[[1]], [[0]]])
        seen = torch.cat([seen[:, -10:], torch.from_numpy(stride)], 1)
        train, test = (seen.view(2, 2, 2, 5, 3)[:, :, part].reshape(2, 10, 3) for part in (0, 1))
        if loss is mmd:
            nets = list(networks(origin))
            optimiser = torch.optim.SGD(nets[0].parameters(), 0.01)
        optimiser.zero_grad()
        loss(nets, *train).backward()
        optimiser.step()
        eta = -mmd(nets, *test)
        if loss is mmd:
            eta = (eta + mmd(list(networks(origin)), *test)) / 0.01
        if loss is ratios:
            eta = nets[0](test[0]).mean() + nets[1](test[1]).mean() - 2
        assert trainer.step(state, stride[None])[0] == pytest.approx(eta.item(), abs=1e-4)


@pytest.mark.parametrize(("arl", "known"), [(335, 4), (931, 5), (140_000, 10)])
def test_the_threshold_gives_the_known_arl_of_a_normal_cusum(arl, known, rng):
    """Siegmund's approximation for a drift of 1/2: 2 (e^b - b - 1), at b = threshold + 1.166."""
    assert 2 * (np.exp(known + 1.166) - known - 2.166) == pytest.approx(arl, rel=0.02)
    path = cusum.path(rng.normal(size=400_000) - 0.5)
    assert extrapolated_threshold(arl, [path], len(path)) == pytest.approx(known, rel=0.08)
