"""Everything that is known of earlier formats: their values as those of today.

Format 1 is that of release 0.1.0, and format 2 that of 0.2.0. Values are upgraded one format at a
time, as plain trees. Names and sizes are written out here, since they are facts of a format and
must not follow the code.
"""

import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

import msgspec
import numpy as np

Tree = dict[str, Any]

_NEURAL_BASELINES = "paper", "onnc", "onnr"
_MESSAGEPACK_MAP = b"\x82", b"\x83"  # of two or three entries. No safetensors header is so long


def has_checksum_of_body_alone(version: int) -> bool:
    return version in (1, 2)


class WrappedProfile(NamedTuple):
    profile: bytes
    additions: Tree  # to its tree


def wrapped_profile(version: int, body: bytes) -> WrappedProfile | None:
    """The parts of a profile that the commands saved, which was a MessagePack map around it."""
    if version > 2 or not body.startswith(_MESSAGEPACK_MAP):
        return None
    saved = msgspec.msgpack.decode(body)
    by_key = {key: np.frombuffer(data, np.uint8) for key, data in saved.get("own", {}).items()}
    return WrappedProfile(saved["profile"], {"layout": _layout(saved["layout"]), "by_key": by_key})


def upgraded_record(record_type: str, version: int, body: bytes) -> bytes:
    """The MessagePack of a value in Redis. A field that it lacks otherwise takes its default."""
    if record_type not in ("partition", "version", "stream"):
        return body
    record = msgspec.msgpack.decode(body)
    if record_type == "partition":
        record.setdefault("literal", True)
    elif record_type == "version":
        record.setdefault("format", version)
        record["layout"] = _layout(record["layout"])
    else:
        timestamps = record.get("timestamps", [])
        record["timestamps"] = [None] * (len(record["learning"]) - len(timestamps)) + timestamps
    return msgspec.msgpack.encode(record)


def _layout(old: Tree) -> Tree:
    """Format 1 recognised no producer, so its pipelines go on reading JSON by its paths."""
    added: Tree = {"dated": False, "day_first": False, "grouped": [], "literal": True}
    return {**added, "units": {}, "labels": {}, "series": {}, **old}


def upgraded_tree(
    what: str, version: int, tree: Tree, data: bytes, origin: Callable[[], Tree] = dict
) -> Tree:
    """`data` are the bytes that the tree came from. A detector needs its profile as `origin`."""
    if what == "profile":
        digest = hashlib.sha256(data).hexdigest()[:16]
        return _profile_of_2(profile(tree, None) if version == 1 else tree, digest)
    if what == "detector":
        tree = {**tree, **detector(tree, origin())} if version == 1 else tree
        return {**tree, "adapted": tree["adapted"] and _profile_of_2(tree["adapted"], "")}
    return tree


def _profile_of_2(old: Tree, digest: str) -> Tree:
    return {**old, "id": old["earlier_digest"] or digest, "by_key": {}}


def profile(old: Tree, digest: str | None) -> Tree:
    recipe = {**old["recipe"], "kinds": {}}
    gate, varying = old["gate"], np.arange(old["columns"]["varying"])
    method = old["model"] and _method(recipe["method"], {**old["model"], "columns": varying})
    return {
        **{name: old[name] for name in ("names", "rows", "dependent", "warnings")},
        "kinds": _kinds(old),
        "columns": _columns(old["columns"]),
        "expectation": {"cycles": [], "states": [], "sees_outages": False},
        "layered": False,
        "has_network": recipe.pop("network"),
        "recipe": recipe,
        "attribution": old["baseline"] and {**old["baseline"], "columns": varying},
        "tolerance": gate and {**gate, "ignored": gate["unwatched"]},
        "ensembles": [{**method, "columns": varying}] if method else [],
        "checks": {
            **_checks(old["sentinels"]),
            "columns": np.arange(len(old["columns"]["source"])),
        },
        "layout": None,
        "earlier_digest": digest,
    }


def detector(old: Tree, origin: Tree) -> Tree:
    """`origin` is its profile, as `profile` gives it."""
    adapted = old["adapted"] and profile(old["adapted"], None)
    model, arrays = adapted or origin, old["state"]
    scorers = [_checks_state(model["checks"], arrays["sentinels"]["counts"])]
    for method in model["ensembles"]:
        scorers.insert(0, _method_state(method["name"], arrays["model"]))
    from nncusum_stream.detection.numerics.sampling import derive_seed  # slow to import

    since_restart = {
        "started": old["restarted"],
        "seed": derive_seed(old["seed"], old["restarted"]),
    }
    # The checks shared the last statistic, whose sum does not outlast a row.
    added = 0, len(model["checks"]["scorers"]) - 1
    gate, rows, episode = arrays["gate"], arrays["rows"], old["episode"]
    state = {
        "seed": old["seed"],
        "columns": {
            "previous": rows["previous"],
            "missed": np.zeros(len(rows["previous"]), np.int64),
        },
        "expectation": {"groups": [], "outages": {"last": np.nan, "step": 0.0}},
        "scorers": [{**since_restart, **ensemble, "shared": None} for ensemble in scorers],
        "cusums": {
            "sums": np.pad(arrays["cusum"]["sums"], added),
            "run_lengths": np.pad(arrays["cusum"]["lengths"], added),
        },
        "tolerance": _tolerance_state(gate) if gate else None,
        "history": {
            "ring": rows["recent"],
            "contexts": np.zeros((len(rows["recent"]), 0), np.int16),
            "first": old["adopted"],
            "count": old["count"],
        },
        "adaptation": _adaptation(rows["new_normal"]),
        "ratio": float(old["height"]),
    }
    episodes = {
        "layered": False,
        "relapses": model["dependent"],
        "by_source": [episode and _episode(episode)],
        "inherited": None,
        "alarmed": episode and episode["alarmed"],
        "last_shown": episode["confirmed"] if episode else -1,
        "recovered": old["restarted"] if old["restarted"] > old["adopted"] else None,
    }
    empty: Tree = {"remainder": None, "memories": {"kept": [], "lesson": None, "present": None}}
    return {"adapted": adapted, "episodes": episodes, "state": state, **empty}


def _kinds(old: Tree) -> Tree:
    kinds: Tree = {name: ["not watched"] for name in old["names"]}
    columns = old["columns"]
    for place, (source, counter) in enumerate(
        zip(columns["source"], columns["counter"], strict=True)
    ):
        varies = "dependent" if old["dependent"] else "plain"
        kind = varies if place < columns["varying"] else "constant"
        kinds[old["names"][source]] = ["counter", kind] if counter else [kind]
    return kinds


def _columns(old: Tree) -> Tree:
    width = len(old["source"])
    return {
        **old,
        "longest_gap": 0,
        "rounded": np.zeros(width, bool),
        "angles": np.zeros((width, 3)),
        "codes": np.full((width, 2), np.nan, np.float32),
        "takes_usual_codes": np.zeros(width, bool),
    }


def _adaptation(rows: np.ndarray) -> Tree | None:
    return {"rows": rows, "times": np.full(len(rows), np.nan)} if len(rows) else None


def _episode(old: Tree) -> Tree:
    added: Tree = {"total_square_gap": None, "first_run": 0, "lone_echo": False, "blamed": []}
    return {**old, "early_crossings": old["hurried"], **added}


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
    return _ensemble("format-1-series", old["forecast"], scorers, [1, 1, *old["thresholds"]])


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
    if name == "format-1-series":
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
