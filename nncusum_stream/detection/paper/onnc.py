"""`onnc` is online neural network classification (Hushchyn, Arzymatov and Derkach, 2020).

It trains the same network as `paper`, to tell the stream's rows from the reference's, but has no
CUSUM. It compares eta, the mean logit on the stream minus that on the reference, directly with the
threshold. The appendix of the NN-CUSUM paper prints a sum in place of that difference.

>>> import numpy as np
>>> from nncusum_stream import calibrate
>>> rng = np.random.default_rng(0)
>>> small = {"hidden": 8, "window": 40, "burn_in": 500, "learning_rate": 0.01}
>>> profile = calibrate(rng.normal(size=(1000, 3)), method="onnc", **small)
>>> profile.detector().update(rng.normal(size=(300, 3)) + 2)[0].triggered_by
'onnc'
"""

from nncusum_stream.detection.paper.paper import ClassifierObjective
from nncusum_stream.detection.paper.stacks import Objective, WindowOptions
from nncusum_stream.detection.paper.windowed import WindowedMethod, WindowedNetwork


class Onnc(WindowedNetwork):
    name = "onnc"

    @staticmethod
    def objective(options: WindowOptions) -> Objective:
        return ClassifierObjective("logistic", cumulative=False)


class OnncMethod(WindowedMethod):
    name = Onnc.name
    SCORERS = (Onnc,)
    OPTIONS = WindowOptions
