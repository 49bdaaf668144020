"""Online neural network classification: Hushchyn, Arzymatov and Derkach (2020).

The paper's network and stacks, with no CUSUM: eta itself is held against the threshold. The
reference's logits are subtracted, where the paper's appendix prints a sum.
"""

from nncusum_stream.detection.codec import Tree
from nncusum_stream.detection.methods.interface import Model, Task
from nncusum_stream.detection.methods.paper import Classifier
from nncusum_stream.detection.methods.windowed import Windowed, WindowOptions, fit_windowed

Options = WindowOptions
_OBJECTIVE = Classifier("logistic", accumulates=False)


def fit(task: Task, options: Options) -> Tree:
    return fit_windowed(task, options, _OBJECTIVE)


def load(fitted: Tree, options: Options) -> Model:
    return Windowed(fitted, options, _OBJECTIVE)
