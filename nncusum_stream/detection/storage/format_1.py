"""The trees of format 1, as those of today.

A profile of that format holds no raw reference, so it cannot be calibrated again. It is read as
an ensemble of just the scorers that it had, and its detectors go on to the same events. Sizes are
written out here, since they are facts of the format and must not follow the code.
"""

import numpy as np

from nncusum_stream.detection.numerics.sampling import derive_seed
from nncusum_stream.detection.storage.trees import Tree

_NEURAL_BASELINES = "paper", "onnc", "onnr"


def profile(old: Tree, digest: str | None) -> Tree:
    recipe = dict(old["recipe"])
    gate = old["gate"]
    return {
        **{name: old[name] for name in ("names", "rows", "dependent", "warnings", "columns")},
        "has_network": recipe.pop("network"),
        "recipe": recipe,
        "attribution": old["baseline"],
        "tolerance": gate and {**gate, "ignored": gate["unwatched"]},
        "method": old["model"] and _method(recipe["method"], old["model"]),
        "checks": _checks(old["sentinels"]),
        "earlier_digest": digest,
    }


def detector(old: Tree, origin: Tree) -> Tree:
    """`origin` is its profile, as `profile` gives it."""
    adapted = old["adapted"] and profile(old["adapted"], None)
    model, arrays = adapted or origin, old["state"]
    scorers = [_checks_state(model["checks"], arrays["sentinels"]["counts"])]
    if model["method"]:
        scorers.insert(0, _method_state(model["method"]["name"], arrays["model"]))
    since_restart = {
        "started": old["restarted"],
        "seed": derive_seed(old["seed"], old["restarted"]),
    }
    # The checks shared the last statistic, whose sum does not outlast a row.
    added = 0, len(model["checks"]["scorers"]) - 1
    gate, rows, episode = arrays["gate"], arrays["rows"], old["episode"]
    state = {
        "seed": old["seed"],
        "columns": {"previous": rows["previous"]},
        "scorers": [since_restart | ensemble for ensemble in scorers],
        "cusums": {
            "sums": np.pad(arrays["cusum"]["sums"], added),
            "run_lengths": np.pad(arrays["cusum"]["lengths"], added),
        },
        "tolerance": _tolerance_state(gate) if gate else None,
        "history": {"ring": rows["recent"], "first": old["adopted"], "count": old["count"]},
        "adaptation": {"rows": rows["new_normal"]} if len(rows["new_normal"]) else None,
        "ratio": float(old["height"]),
    }
    episodes = {
        "relapses": model["dependent"],
        "current": episode and {**episode, "early_crossings": episode["hurried"]},
        "recovered": old["restarted"] if old["restarted"] > old["adopted"] else None,
    }
    return {"adapted": adapted, "episodes": episodes, "state": state}


def _ensemble(name: str, inputs: Tree, scorers: Tree, thresholds: object) -> Tree:
    return {
        "name": name,
        "inputs": inputs,
        "scorers": list(scorers.items()),
        "thresholds": np.array(thresholds, float),
    }


def _checks(old: Tree) -> Tree:
    scorers: Tree = {"missing": {"limits": old["outages"]}}
    if constants := len(old["outages"]) - old["varying"]:
        scorers["constant"] = {"first": old["varying"], "count": constants, "limit": old["strays"]}
    return _ensemble("checks", {}, scorers, np.ones(len(scorers)))


def _method(name: str, old: Tree) -> Tree:
    if name == "nn-cusum":
        return _series(old) if old["dependent"] else _independent(old)
    fitted = {**old, "warm": _stacks(old["warm"])} if name in _NEURAL_BASELINES else old
    return _ensemble(name, old, {name: fitted}, [old["threshold"]])


def _independent(old: Tree) -> Tree:
    pool = {**old, "training_scores": old["training"], "testing_scores": old["testing"]}
    scorers = {
        "network": {"warm": old["warm"]},
        "correlations": {"products": old["products"]},
        "marginals": {"basis": old["bases"]["features"]},
        "summaries": {"basis": old["bases"]["summaries"]},
        "extremes": {},
    }
    return _ensemble("independent", pool, scorers, old["thresholds"])


def _series(old: Tree) -> Tree:
    scorers = {"bands": {"edges": old["bands"]}, "hotelling": old["relation"], "error-network": old}
    return _ensemble("series", old["forecast"], scorers, [1, 1, *old["thresholds"]])


def _stacks(old: Tree) -> Tree:
    strides, steps = old["counts"].tolist()
    return {"origin": None, "moments": None, **old, "strides": strides, "steps": steps}


def _tolerance_state(old: Tree) -> Tree:
    return {"sums": old["sums"], "means": old["means"][:3], "last": old["means"][3]}


def _checks_state(checks: Tree, counts: np.ndarray) -> Tree:
    states = [{"run_lengths": counts[0]}]
    for _, constant in checks["scorers"][1:]:
        states.append({"sums": counts[1, constant["first"] :]})
    return {"inputs": None, "scorers": states}


def _method_state(name: str, old: Tree) -> Tree:
    if name == "independent":
        return {"inputs": None, "scorers": _independent_states(old)}
    if name == "series":
        learned = {"network": old, "pairs": _pairs(old), "comparison": {"summary": old["compared"]}}
        scorers = [{"charts": old["means"]}, {"chart": old["relation"]}, learned]
        return {"inputs": {"past": old["past"]}, "scorers": scorers}
    state = {"stacks": _stacks(old), "stride": old["stride"]} if name in _NEURAL_BASELINES else old
    return {"inputs": None, "scorers": [state]}


def _independent_states(old: Tree) -> list[Tree | None]:
    learners = old, _pairs(old), _linear(old["features"]), _linear(old["summaries"])
    summaries = np.split(old["compared"], np.cumsum([2, 2, 6]), 1)  # by each learner's heads
    learning = [
        {"learner": learner, "comparison": {"summary": summary.copy()}}
        for learner, summary in zip(learners, summaries, strict=True)
    ]
    return [*learning, None]


def _pairs(old: Tree) -> Tree:
    renamed = {"means": old["products"], "stride": old["paired"], "weights": old["pair_weights"]}
    return {**old, **renamed}


def _linear(old: np.ndarray) -> Tree:
    return {"means": old[:3], "stride_sum": old[3], "weights": old[4:]}
