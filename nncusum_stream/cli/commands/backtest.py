"""The `backtest` command shows what each setting of the dial would have raised on a history."""

from pathlib import Path

from nncusum_stream.cli.arguments import Backtest
from nncusum_stream.cli.backtesting import report
from nncusum_stream.cli.backtesting.history import History
from nncusum_stream.cli.backtesting.incidents import read_incidents
from nncusum_stream.cli.backtesting.outcomes import Outcome, outcomes_of, recommend
from nncusum_stream.cli.replay import FileReplay, check_output
from nncusum_stream.cli.terminal import print_json, say
from nncusum_stream.service.settings import config_text

_DIAL = 10.0, 20.0, 30.0, 40.0, 50.0, 60.0, 70.0, 80.0, 90.0, 99.0
"""These settings are tried, with that of --alarm-at. Each costs a detector for every key."""


def run(settings: Backtest) -> None:
    budget = settings.max_alarms
    wants_choice = budget is not None or bool(settings.incidents)
    if settings.write_config and not wants_choice:
        raise ValueError("--write-config needs --max-alarms or --incidents, to choose a setting")
    check_output(settings, "write_config")
    incidents = None
    if settings.incidents:
        incidents = read_incidents(settings.incidents, settings.encoding, settings.key_field)
    dial = sorted({*_DIAL, settings.alarm_at})
    replay = FileReplay(settings, dial)
    if settings.rolling:
        say(f"Under --rolling each of the {len(dial)} settings keeps calibrating, which is slow.")
    history = History.of(replay, dial)

    if not history.periods:
        _print(settings, outcomes := outcomes_of(history, None), None)
        _explain_no_times(replay.title, wants_choice)
        _draw(settings, replay.title, outcomes, None)
        return
    say(f"Replayed {replay.extent}, {history.describe_span()}.")
    outcomes = outcomes_of(history, incidents and history.catchable(incidents))
    recommended = recommend(outcomes, budget)
    _print(settings, outcomes, recommended)
    _draw(settings, replay.title, outcomes, recommended)
    if recommended:
        _recommend(settings, recommended, f"{replay.title}, {history.describe_span()}")
    elif wants_choice:
        quietest = min(outcomes, key=lambda outcome: len(outcome.alarms))
        say(
            f"No setting meets the budget of {budget:.3g} a week. The quietest,"
            f" {quietest.alarm_at:g}, {report.describe(quietest)}. Rules in --config can quieten"
            " the noisiest keys and features."
        )
        if settings.write_config:
            say(f"{settings.write_config} was not written.")


def _print(settings: Backtest, outcomes: list[Outcome], recommended: Outcome | None) -> None:
    if settings.as_json:
        for outcome in outcomes:
            print_json(report.as_json(outcome, outcome is recommended))
        return
    report.print_outcomes(outcomes, recommended)
    [current] = [outcome for outcome in outcomes if outcome.alarm_at == settings.alarm_at]
    report.print_noisiest(recommended or current)
    print(flush=True)


def _explain_no_times(title: str, is_fatal: bool) -> None:
    cause = f"{title} has no column of dates and times that the reference also has"
    if is_fatal:
        raise ValueError(f"{cause}, so --incidents and --max-alarms cannot be applied")
    say(f"{cause}, so alarms a week, catches and delays cannot be computed.")


def _draw(settings: Backtest, title: str, outcomes: list[Outcome], chosen: Outcome | None) -> None:
    if settings.plot:
        from nncusum_stream.cli.backtesting import tradeoff  # matplotlib is slow to import

        title = f"Backtest of {title}"
        tradeoff.draw_tradeoff(settings.plot, title, outcomes, chosen, settings.max_alarms)


def _recommend(settings: Backtest, outcome: Outcome, source: str) -> None:
    description = report.describe(outcome)
    say(f"Recommended: --alarm-at {outcome.alarm_at:g}, which {description}.")
    if path := settings.write_config:
        comment = [f"From a backtest of {source}.", f"There, this file {description}."]
        alarm_at = int(outcome.alarm_at) if outcome.alarm_at.is_integer() else outcome.alarm_at
        text = config_text(settings, {"alarm_at": alarm_at}, comment)
        Path(path).write_text(text, encoding="utf-8")
        say(f"Wrote {path}. Give it to `worker` or `detect` as --config, with the same reference.")
