"""The sequences of the paper's simulations, and the eta that a network gives on them.

As in the paper, values are raw and each sequence has a network and reference rows of its own.
"""

from dataclasses import dataclass

import numpy as np

from benchmarks.curves import CHANGE_AT, HORIZON
from nncusum_stream.detection.paper.stacks import (
    Objective,
    Trainer,
    TrainerState,
    WindowOptions,
)

SHORT_RUNS_PER_NETWORK = 10
"""By judgement. The paper burns in a network for each short run, which costs ten times the run."""


@dataclass(frozen=True)
class Etas:
    """Each array is (runs, strides)."""

    stride: int  # in rows
    short: np.ndarray  # normal runs of CHANGE_AT rows, for the drift and the threshold
    normal: np.ndarray  # other normal runs, of CHANGE_AT + HORIZON rows
    changed: np.ndarray  # HORIZON rows after a change, which branch from `normal` at CHANGE_AT


def simulate(objective: Objective, before, after, runs: int, options: WindowOptions) -> Etas:
    """Burn in `runs` networks, and take each through normal rows and through the change."""
    trainer, rng = Trainer(options, objective), np.random.default_rng(0)

    def advance(stacks: TrainerState, stream, rows: int) -> np.ndarray:
        etas = []
        for _ in range(rows // options.stride):
            sides = [side.sample(rng, runs * options.stride) for side in (stream, before)]
            stride = np.stack([side.reshape(runs, options.stride, -1) for side in sides], 1)
            etas.append(trainer.step(stacks, stride))
        return np.array(etas, float).T

    width = before.sample(rng, 1).shape[1]
    stacks = trainer.initial_state(width, rng).repeated(runs)
    stacks.weights = np.hstack([trainer.initial_state(width, rng).weights for _ in range(runs)])
    advance(stacks, before, options.burn_in)

    short = [advance(stacks.repeated(1), before, CHANGE_AT) for _ in range(SHORT_RUNS_PER_NETWORK)]
    until_change = advance(stacks, before, CHANGE_AT)
    changed = advance(stacks.repeated(1), after, HORIZON)
    unchanged = advance(stacks, before, HORIZON)
    return Etas(options.stride, np.vstack(short), np.hstack([until_change, unchanged]), changed)
