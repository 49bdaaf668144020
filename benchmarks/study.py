"""The paper's study: every method on its ten changes, on two-class data, or by window length."""

import argparse
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks import published_report
from benchmarks.curves import Point, at_arl, calibrated, curve, exact_cusum, record
from benchmarks.scenarios import SCENARIOS, Resampled, three_modes
from nncusum_stream.detection.methods import METHODS
from nncusum_stream.formats.files import RowFile
from nncusum_stream.tabular.inference import infer_layout

Curves = dict[str, list[Point]]


def compare(reference: np.ndarray, before, after, methods: list[str], runs: int) -> Curves:
    recorded, curves = record(before, after, runs), {}
    for method in methods:
        if method != "exact":
            curves[method] = curve(calibrated(reference, method), *recorded)
        elif hasattr(before, "log_density"):
            curves[method] = curve(exact_cusum(before.log_density, after.log_density), *recorded)
    return curves


def scenarios(names: list[str], methods: list[str], runs: int, size: int) -> dict[str, Curves]:
    _header("Change", *methods)
    results = {}
    for name in names:
        before, after = SCENARIOS[name]
        reference = before.sample(np.random.default_rng(0), size)
        results[name] = compare(reference, before, after, methods, runs)
        _row(name, *(_delay(at_arl(points)) for points in results[name].values()))
    return results


def two_classes(paths: list[str], methods: list[str], runs: int) -> dict[str, Curves]:
    files = [[row for _, row, _ in RowFile(path)] for path in paths]
    layout = infer_layout(files[:1])[0]
    normal, changed = (layout.table(rows)[0] for rows in files)
    reference, held_out = np.array_split(np.random.default_rng(0).permutation(normal), 2)
    curves = compare(reference, Resampled(held_out), Resampled(changed), methods, runs)
    _header("Method", "Type-I error", "Delay", "Failure rate")
    for method, points in curves.items():
        point = at_arl(points)
        _row(method, f"{point.type_one:.2f}", _delay(point), f"{point.failures:.2f}")
    return {Path(paths[1]).name: curves}


def windows(lengths: list[int], runs: int, size: int) -> dict[str, Curves]:
    before, after = three_modes(13 / 5)
    reference, recorded = before.sample(np.random.default_rng(0), size), record(before, after, runs)
    _header("Window", "Delay at ARL 2,000", "at 5,000", "at 20,000")
    curves = {}
    for length in lengths:
        points = curves[f"w = {length}"] = curve(
            calibrated(reference, "paper", window=length), *recorded
        )
        _row(length, *(_delay(at_arl(points, arl)) for arl in (2000, 5000, 20_000)))
    return {"the paper's method by window length": curves}


def as_published(names: list[str], runs: int) -> None:
    for title, (header, *rows) in published_report.tables(names, runs).items():
        print(f"\n{title}\n")
        _header(*header)
        for row in rows:
            _row(*row)


def draw(results: dict[str, Curves], path: Path) -> None:
    columns = min(len(results), 5)
    figure = Figure((3 * max(columns, 3), 1 + 2.6 * -(-len(results) // 5)), layout="constrained")
    for place, (name, curves) in enumerate(results.items(), 1):
        bank = figure.add_subplot(-(-len(results) // 5), columns, place, title=name)
        for number, (label, points) in enumerate(curves.items()):
            if not (shown := [point for point in points if np.isfinite(point.arl)]):
                bank.axhline(points[0].delay, color=f"C{number}")  # it raised no false alarm
            bank.loglog([p.arl for p in shown], [p.delay for p in shown], label=label)
    figure.supxlabel("measured ARL")
    figure.supylabel("delay")
    figure.legend(*bank.get_legend_handles_labels(), loc="outside upper center", ncols=9)
    figure.savefig(path, dpi=80)


def _delay(point: Point) -> str:
    places = int(point.delay < 20)
    return f"{point.delay:,.{places}f} ± {point.error:.{places}f}"


def _row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def _header(*cells: str) -> None:
    _row(*cells)
    _row("---", *["---:"] * (len(cells) - 1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two changes, 8 runs, less reference")
    parser.add_argument("--runs", type=int, default=32)
    parser.add_argument("--methods", nargs="+", choices=[*METHODS, "exact"])
    parser.add_argument("--changes", nargs="+", choices=SCENARIOS)
    parser.add_argument("--two-classes", nargs=2, metavar=("NORMAL", "CHANGED"))
    parser.add_argument("--windows", nargs="+", type=int, metavar="LENGTH")
    parser.add_argument("--plot", type=Path, help="where to draw delay against ARL")
    parser.add_argument(
        "--as-published",
        action="store_true",
        help="paper, onnc and onnr with the paper's own drift, threshold fit and averaging",
    )
    given = parser.parse_args()
    if given.as_published and (given.methods or given.two_classes or given.windows or given.plot):
        parser.error("--as-published goes only with --changes, --runs and --quick")
    if given.as_published and given.runs < 2:
        parser.error(f"--runs is {given.runs}; a standard error needs at least 2")
    warnings.simplefilter("ignore", UserWarning)
    runs, size = (8, 4000) if given.quick else (given.runs, 15_000)
    names = given.changes or (["covariance", "pareto"] if given.quick else list(SCENARIOS))
    methods = given.methods or [*METHODS, "exact"]
    if given.as_published:
        as_published(names, runs)
        return
    if given.two_classes:
        results = two_classes(given.two_classes, methods, runs)
    elif given.windows:
        results = windows(given.windows, runs, size)
    else:
        results = scenarios(names, methods, runs, size)
    if given.plot:
        draw(results, given.plot)


if __name__ == "__main__":
    main()
