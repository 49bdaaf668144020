"""`onnc` is online neural network classification: Hushchyn, Arzymatov and Derkach (2020).

The paper's network and stacks, with no CUSUM: eta itself is held against the threshold. The
reference's logits are subtracted, where the paper's appendix prints a sum.

>>> import numpy as np
>>> from nncusum_stream import calibrate
>>> rng = np.random.default_rng(0)
>>> small = {"hidden": 8, "window": 40, "burn_in": 500, "learning_rate": 0.01}
>>> profile = calibrate(rng.normal(size=(1000, 3)), method="onnc", **small)
>>> profile.detector().update(rng.normal(size=(300, 3)) + 2)[0].triggered_by
'onnc'
"""

from nncusum_stream.detection.paper.paper import Classifier
from nncusum_stream.detection.paper.stacks import Objective, WindowOptions
from nncusum_stream.detection.paper.windowed import WindowedMethod, WindowedNetwork


class Onnc(WindowedNetwork):
    name = "onnc"

    @staticmethod
    def objective(options: WindowOptions) -> Objective:
        return Classifier("logistic", cumulative=False)


class OnncMethod(WindowedMethod):
    name = Onnc.name
    SCORERS = (Onnc,)
    OPTIONS = WindowOptions
