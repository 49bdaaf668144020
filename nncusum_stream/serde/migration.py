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
from numpy.typing import NDArray

Tree = dict[str, Any]
Array = NDArray[Any]

_SIMULATED_ROWS = 5000
_STATISTICS_OF_FEATURE = {
    "step": 1,
    "jump": 1,
    "level": 2,
    "spread": 2,
    "relation": 4,
    "bends": 4,
    "schedule": 1,
}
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


class MigrationContext(NamedTuple):
    """The parts of today's code that the migration of profiles and detectors calls on."""

    fit_series: Callable[[Tree, Array, Array, Array], Tree]
    """From a profile, some of its columns, their residuals in order, and flags for held ones."""

    derive_seed: Callable[[int, int], int]

    profile: Callable[[], Tree] | None = None
    """That of the detector which is being opened."""

    new_detector: Callable[[Tree | None, int, int, bool], Tree] | None = None
    """From the profile that it has adapted to, its seed, its count and whether it is changed."""


def upgraded_tree(
    what: str, version: int, tree: Tree, data: bytes, today: MigrationContext | None
) -> Tree:
    """`data` are the bytes that the tree came from."""
    if what == "alternatives":
        standing = tree["standing"]
        for event in filter(
            None, [standing["owed"], standing["trial"] and standing["trial"]["held"]]
        ):
            event.update(score=None, time=None)
    if today is None:
        return tree
    if what == "profile":
        digest = hashlib.sha256(data).hexdigest()[:16]
        return _profile_of_2(_profile_of_1(tree) if version == 1 else tree, digest, today)
    return _detector_of_2(_detector_of_1(tree, today) if version == 1 else tree, today)


# From format 2 to format 3


def _profile_of_2(old: Tree, digest: str, today: MigrationContext) -> Tree:
    columns = {**old["columns"], "counter_steps": np.zeros(len(old["columns"]["source"]))}
    ensembles = [
        _series_of_2(old, each, today) if each["name"] == "series" else each
        for each in old["ensembles"]
    ]
    return {
        **old,
        "id": old["earlier_digest"] or digest,
        "by_key": {},
        "columns": columns,
        "expectation": {**old["expectation"], "trends": []},
        "ensembles": ensembles,
    }


def _series_of_2(profile: Tree, old: Tree, today: MigrationContext) -> Tree:
    """Today's scorers are fitted to its sample of residuals. Those that need more are kept."""
    freshness, rows = old["inputs"]["freshness"], old["sample"]["rows"]
    is_stopped = (rows == 0) & freshness["still"].any(0)
    new = today.fit_series(
        profile, old["columns"], np.where(is_stopped, np.nan, rows), freshness["held"]
    )
    new["inputs"]["freshness"] = freshness
    scorers, kept = dict(new["scorers"]), dict(old["scorers"])
    scorers |= {name: kept[name] for name in ("frozen", "schedule") if name in kept}
    if "bends" in kept:
        scorers["bends"] = {**kept["bends"], "cusum": _cusum_like(kept["bends"]["charts"]["quick"])}
    if "level_limits" in old:
        level = scorers["level"]["cusum"]
        allowance = old["level_limits"] * (1 - level["correlation"])
        level["allowance"] = np.maximum(level["allowance"], allowance).astype(np.float32)
    of_feature = sum(count for name, count in _STATISTICS_OF_FEATURE.items() if name in scorers)
    of_network = scorers["error-network"]["thresholds"] if "error-network" in scorers else []
    order = *_STATISTICS_OF_FEATURE, "frozen", "error-network"
    return {
        **new,
        "scorers": [(name, scorers[name]) for name in order if name in scorers],
        "thresholds": np.r_[np.ones(of_feature * len(old["columns"]) + 1), of_network],
    }


def _cusum_like(chart: Tree) -> Tree:
    """A CUSUM that takes about as long as this EWMA chart to see a shift of twice its limit."""
    limit = 1 / np.maximum(np.minimum(chart["below"], chart["above"]), np.float32(1e-6))
    return {
        "centre": chart["centre"],
        "correlation": np.zeros_like(limit),
        "allowance": limit,
        "threshold": limit / chart["rate"],
        "largest": np.full_like(limit, 1 / 6),
    }


def _detector_of_2(old: Tree, today: MigrationContext) -> Tree:
    """A change that stands is inherited, and the scorers of a series start afresh."""
    assert today.profile and today.new_detector
    adapted = old["adapted"] and _profile_of_2(old["adapted"], "", today)
    state, alarmed = old["state"], old["episodes"]["alarmed"]
    history = {**state["history"], "contexts": state["history"]["contexts"].astype(np.int32)}
    new = today.new_detector(adapted, state["seed"], history["count"], alarmed is not None)
    if alarmed is not None:
        new["lifecycle"]["alarmed"] = alarmed  # `adapt` counts its rows from there
    for place, ensemble in enumerate((adapted or today.profile())["ensembles"]):
        if ensemble["name"] == "series":
            state["scorers"][place] = new["state"]["scorers"][place]
        else:  # only the first can be of another kind
            count = len(ensemble["thresholds"])
            for name in "sums", "run_lengths":
                new["lifecycle"]["episodes"][name][:count] = state["cusums"][name][:count]
    columns = {**new["state"]["columns"], **state["columns"]}
    state = {**new["state"], **state, "columns": columns, "history": history}
    return {
        **old,
        "adapted": adapted,
        "state": state,
        "lifecycle": new["lifecycle"],
        "remainder": None,
    }


# From format 1 to format 2


def _profile_of_1(old: Tree) -> Tree:
    parameters = {**old["recipe"], "kinds": {}}
    gate, varying = old["gate"], np.arange(old["columns"]["varying"])
    method = old["model"] and _method(parameters["method"], old["model"], old["rows"])
    has_attribution = old["baseline"] and not (method and method["name"] == "series")
    return {
        **{name: old[name] for name in ("names", "rows", "dependent", "warnings")},
        "kinds": _kinds(old),
        "columns": _columns(old["columns"]),
        "expectation": {"cycles": [], "states": [], "sees_outages": False},
        "has_network": parameters.pop("network"),
        "recipe": parameters,
        "attribution": {**old["baseline"], "columns": varying} if has_attribution else None,
        "tolerance": gate and {**gate, "ignored": gate["unwatched"]},
        "ensembles": [_with_columns(method, varying)] if method else [],
        "checks": _with_columns(
            _checks(old["sentinels"]), np.arange(len(old["columns"]["source"]))
        ),
        "layout": None,
        "earlier_digest": None,
    }


def _with_columns(ensemble: Tree, columns: Array) -> Tree:
    return {**ensemble, "columns": columns, "inputs": {**ensemble["inputs"], "columns": columns}}


def _detector_of_1(old: Tree, today: MigrationContext) -> Tree:
    assert today.profile
    adapted = old["adapted"] and _profile_of_1(old["adapted"])
    model, arrays = adapted or today.profile(), old["state"]
    scorers = [_checks_state(model["checks"], arrays["sentinels"]["counts"])]
    for method in model["ensembles"]:
        scorers.insert(0, _method_state(method["name"], arrays["model"]))
    since_restart = {
        "started": old["restarted"],
        "seed": today.derive_seed(old["seed"], old["restarted"]),
    }
    gate, rows, episode = arrays["gate"], arrays["rows"], old["episode"]
    state = {
        "seed": old["seed"],
        "columns": {"previous": rows["previous"]},
        "expectation": {"groups": [], "outages": {"last": np.nan, "step": 0.0}},
        "scorers": [{**since_restart, **ensemble} for ensemble in scorers],
        "cusums": {"sums": arrays["cusum"]["sums"], "run_lengths": arrays["cusum"]["lengths"]},
        "tolerance": _tolerance_state(gate) if gate else None,
        "history": {
            "ring": rows["recent"],
            "contexts": np.zeros((len(rows["recent"]), 0)),
            "first": old["adopted"],
            "count": old["count"],
        },
        "adaptation": _adaptation(rows["new_normal"]),
        "ratio": float(old["height"]),
    }
    return {
        "profile": old["profile"],
        "adapted": adapted,
        "episodes": {"alarmed": episode["alarmed"] if episode else None},
        "memories": {"kept": [], "lesson": None, "present": None},
        "state": state,
    }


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


def _method(name: str, old: Tree, rows: int) -> Tree:
    if name == "nn-cusum":
        return _series(old, rows) if old["dependent"] else _independent(old)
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


def _series(old: Tree, count: int) -> Tree:
    """Format 1 kept no rows of a series, so a sample is drawn from its forecast and its errors."""
    forecast = old["forecast"]
    (constant, of_last, of_recent), donors = forecast["weights"], forecast["donors"]
    rows = np.random.default_rng(0).choice(donors, min(count, _SIMULATED_ROWS)) * forecast["scale"]
    last = recent = np.zeros(donors.shape[1])
    for row in rows:
        row += constant + of_last * last + of_recent * recent
        last = np.clip(row, -10, 10, out=row)
        recent = recent + (last - recent) / 5
    width = len(constant)
    freshness = {
        "columns": np.arange(width),
        "held": np.zeros(width, bool),
        "state_groups": np.full(width, -1),
        "still": np.zeros((1, width), bool),
        "locking_rows": np.zeros(width, np.int64),
    }
    # Such a sample does not wander. The bands on the level's mean over 64 rows say how far it may.
    inverse = np.minimum(old["bands"]["above"], old["bands"]["below"])[3, :width]
    return {
        "name": "series",
        "inputs": {"freshness": freshness},
        "sample": {"rows": rows},
        "scorers": [],
        "level_limits": 1 / np.maximum(inverse, 0.1),
    }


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
        return {}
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
