"""Which of the detector's constants matter: each is halved and doubled, one at a time.

A constant matters if that changes some case's outcome: a column's kind, the number of events, an
event's main feature, or its row or onset by more than a stride. This shows that the value has an
effect, and not that it is the best. The cases are those of `benchmarks.cases`, and the series in
each FOLDER, laid out as for `benchmarks.series`. They are tried from the quickest on.
"""

import argparse
import ast
import inspect
import multiprocessing
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from enum import Enum
from fnmatch import fnmatch
from hashlib import sha256
from itertools import chain
from pathlib import Path
from types import CodeType, ModuleType
from typing import NamedTuple

import numpy as np
from numba.core.caching import NullCache
from numba.core.dispatcher import Dispatcher

from benchmarks import series
from benchmarks.cases import CASES
from nncusum_stream import Event, Profile
from nncusum_stream.detection.fitting.fit import fit_model
from nncusum_stream.detection.fitting.parameters import CalibrationParameters
from nncusum_stream.detection.fitting.reference import RawReference, analyse_reference
from nncusum_stream.detection.learners.strides import STRIDE
from nncusum_stream.detection.methods import DEFAULT_METHOD
from nncusum_stream.tabular.table import Table

PACKAGE = "nncusum_stream.detection."
NO_EFFECT, NOT_READ = "no effect", "not read"
_PARAMETERS = CalibrationParameters(1e6, 0, DEFAULT_METHOD, [], 0.0, 0, {}, {}, None)


class Constant(NamedTuple):
    module: str
    name: str

    def __str__(self) -> str:
        return f"{self.module.removeprefix(PACKAGE)}.{self.name}"

    def holders(self) -> list[ModuleType]:
        """Its own module, and those that import it."""
        value = vars(sys.modules[self.module])[self.name]
        if self.name.startswith("_"):
            return [sys.modules[self.module]]
        return [module for module in _modules() if vars(module).get(self.name) is value]


def _modules() -> list[ModuleType]:
    return [module for name, module in list(sys.modules.items()) if name.startswith(PACKAGE)]


def constants() -> Iterator[Constant]:
    """Every name in capitals that a loaded module sets to a number, or to a tuple of them."""
    for module in sorted(_modules(), key=lambda module: module.__name__):
        statements = ast.parse(inspect.getsource(module)).body
        targets = [s.targets[0] for s in statements if isinstance(s, ast.Assign)]
        for name in [n.id for t in targets for n in ast.walk(t) if isinstance(n, ast.Name)]:
            value = vars(module)[name]
            numbers = value if type(value) is tuple else [value]
            if name.isupper() and all(type(number) in (int, float) for number in numbers):
                yield Constant(module.__name__, name)


def scaled(value, factor: float):
    """A share near 1 is scaled by its distance from 1, so that it stays a share."""
    if isinstance(value, tuple):
        return tuple(scaled(number, factor) for number in value)
    if isinstance(value, int):
        return round(value * factor) or value
    return 1 - (1 - value) / factor if 0.5 < value < 1 else value * factor


def _names_in(code: CodeType) -> set[str]:
    inner = (_names_in(part) for part in code.co_consts if isinstance(part, CodeType))
    return set(code.co_names).union(*inner)


def _reads(module: str, code: CodeType) -> set[tuple[str, str]]:
    """The globals that this code names, with those of the kernels that it calls."""
    reads = {(module, name) for name in _names_in(code)}
    for name in _names_in(code):
        if isinstance(kernel := vars(sys.modules[module]).get(name), Dispatcher):
            reads |= _reads(kernel.py_func.__module__, kernel.py_func.__code__)
    return reads


def _traced(stage: Callable[[], object]) -> tuple[object, set[tuple[str, str]]]:
    """The stage's result, and the globals that the functions it ran can read."""
    called = set()
    sys.settrace(lambda frame, *_: called.add((frame.f_globals.get("__name__"), frame.f_code)))
    try:
        result = stage()
    finally:
        sys.settrace(None)
    ours = (_reads(module, code) for module, code in called if str(module).startswith(PACKAGE))
    return result, set().union(*ours)


def _contents(value) -> Iterator[bytes]:
    """Every array and scalar within a value, in order."""
    if isinstance(value, np.ndarray):
        yield from (str(value.shape).encode(), value.tobytes())
    elif isinstance(value, list | tuple):
        yield from chain([b"["], *map(_contents, value), [b"]"])
    elif isinstance(value, dict):
        yield from _contents(list(value.items()))
    elif hasattr(value, "__dict__") and not isinstance(value, Enum):
        yield from _contents(vars(value))
    else:
        yield repr(value).encode()


class Trial:
    """One case as it runs today, in three stages. A stage is rerun only if it could differ."""

    def __init__(self, name: str, case: series.Case) -> None:
        self.name, self._case = name, case
        names = list(map(str, range(case.reference.shape[1])))
        self._raw = RawReference.of([Table(case.reference, case.reference_times)], names)
        began = time.process_time()
        self._model, self._fit_reads = _traced(lambda: fit_model(self._raw, _PARAMETERS))
        self._events, self._detection_reads = _traced(lambda: self._detect(self._model))
        self.seconds = time.process_time() - began
        self._analysis, self._analysis_reads = _traced(self._analyse)
        self._digest = self._model.digest

    def _analyse(self) -> bytes:
        analysis = analyse_reference(self._raw, (), {}, with_baseline=True)
        return sha256(b"".join(_contents(analysis))).digest()

    def _detect(self, model) -> list[Event]:
        return Profile(model).detector().update(self._case.stream, self._case.times)

    def reads(self, names: set[tuple[str, str]]) -> bool:
        return bool(names & (self._fit_reads | self._detection_reads))

    def differs(self, names: set[tuple[str, str]]) -> bool:
        """Whether the outcome is another, now that these globals have changed."""
        model = self._model
        in_analysis = names & self._analysis_reads
        if names & self._fit_reads and not (in_analysis and self._analyse() == self._analysis):
            model = fit_model(self._raw, _PARAMETERS)
        if model.digest == self._digest and not names & self._detection_reads:
            return False
        events = self._detect(model)
        if model.kinds != self._model.kinds or len(events) != len(self._events):
            return True
        return not all(map(_are_alike, events, self._events))


def _are_alike(one: Event, other: Event) -> bool:
    moved = max(abs(one.index - other.index), abs(one.change_index - other.change_index))
    main = [[(f.name, f.moved) for f in event.features[:1]] for event in (one, other)]
    return moved <= STRIDE and main[0] == main[1]


def _first_to_differ(constant: Constant, factor: float, trials: list[Trial]) -> str:
    """This changes the constant for good, so it runs in a process of its own."""
    holders = constant.holders()
    names = {(module.__name__, constant.name) for module in holders}
    if not (trials := [trial for trial in trials if trial.reads(names)]):
        return NOT_READ
    value = scaled(vars(holders[0])[constant.name], factor)
    for module in holders:
        setattr(module, constant.name, value)
    for kernel in {k for m in _modules() for k in vars(m).values() if isinstance(k, Dispatcher)}:
        if names & _reads(kernel.py_func.__module__, kernel.py_func.__code__):
            kernel._cache = NullCache()
            kernel._reset_overloads()
    return next((trial.name for trial in trials if trial.differs(names)), NO_EFFECT)


def effect(constant: Constant, trials: list[Trial]) -> str:
    """The first case that notices the constant halved or doubled, or else that none does."""

    def run(factor: float) -> None:
        results.put(_first_to_differ(constant, factor, trials))

    context, found = multiprocessing.get_context("fork"), "fails"
    for factor in 0.5, 2:
        results = context.SimpleQueue()
        process = context.Process(target=run, args=[factor])
        process.start()
        process.join()
        if not results.empty() and (found := results.get()) not in (NO_EFFECT, NOT_READ):
            return f"at {factor} times, {found}"
    return found


def _cases(folders: list[Path]) -> Iterator[tuple[str, series.Case]]:
    for name, (reference, stream) in CASES.items():
        rng = np.random.default_rng(0)
        rows = [np.ascontiguousarray(part(rng), float) for part in (reference, stream)]
        yield name, series.Case(*rows, np.zeros(len(rows[1]), bool), None, None)
    for path in [path for folder in folders for path in sorted(folder.glob("*/*.npz"))]:
        yield f"{path.parent.name}/{path.stem}", series.Case.read(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="*", metavar="FOLDER")
    parser.add_argument("--constants", nargs="+", default=["*"], metavar="GLOB")
    parser.add_argument("--seconds", type=float, default=1, help="slower cases are left out")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    trials = sorted((Trial(*case) for case in _cases(given.folders)), key=lambda t: t.seconds)
    trials = [trial for trial in trials if trial.seconds <= given.seconds]
    print(f"{len(trials)} cases, of {sum(trial.seconds for trial in trials):.0f} seconds in all")
    for constant in constants():
        if any(fnmatch(str(constant), glob) for glob in given.constants):
            print(f"{constant}: {effect(constant, trials)}", flush=True)


if __name__ == "__main__":
    main()
