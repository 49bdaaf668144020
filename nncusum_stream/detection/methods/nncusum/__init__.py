"""The default method: NN-CUSUM that tests each row first and then learns from it.

docs/method.md explains it. `independent` and `series` are its two forms, for references whose
rows do not and do depend on their past.
"""

from dataclasses import dataclass
from typing import Any

from nncusum_stream.detection.codec import Tree
from nncusum_stream.detection.methods.interface import Model, Task
from nncusum_stream.detection.methods.nncusum import independent, series


@dataclass(frozen=True)
class Options:
    network: Any = None


def fit(task: Task, options: Options) -> Tree:
    form = series if task.dependent else independent
    return {**form.fit(task, options.network), "dependent": task.dependent}


def load(fitted: Tree, options: Options) -> Model:
    form = series.Series if fitted["dependent"] else independent.Independent
    return form(fitted, options.network)
