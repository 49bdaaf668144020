"""What a memory needs of the ensemble whose features it reads."""

from collections.abc import Collection
from typing import NamedTuple, Protocol

import numpy as np

from nncusum_stream.detection.baseline.expected import Block
from nncusum_stream.detection.memory.log_ratio_model import LogRatioModel
from nncusum_stream.detection.numerics.arrays import Array


class CusumParameters(NamedTuple):
    """From g to a CUSUM on one reference: an increment is the lesser of g - offset and largest."""

    offset: float
    largest: float
    threshold: float

    def increments(self, values: Array) -> Array:
        return np.minimum(values - self.offset, self.largest)


class FeatureSpace(Protocol):
    @property
    def names(self) -> list[str]:
        """Of the inputs. They carry a memory over to another profile."""

    def inputs(self, block: Block, index: int, seed: int) -> Array:
        """(rows, inputs), about standard normal in the reference. The first row has this index."""

    @property
    def training_set_rows(self) -> int:
        """The most that it has a use for."""

    def learn(
        self, training_set: Array, blamed: Collection[str], rng: np.random.Generator
    ) -> LogRatioModel | None:
        """None if these inputs teach nothing. `blamed` are the features that the alarm named."""

    def cusum_parameters(
        self, function: LogRatioModel, level: Array, arl: float
    ) -> CusumParameters:
        """For one false alarm in `arl` rows. `level` is each input's median in the lesson."""

    def independent_rows(self, count: int) -> float:
        """How many independent rows so many of the stream's are worth, at least."""
