import numpy as np

from benchmarks import constants, series


def test_a_constant_matters_only_where_a_case_notices_it(rng):
    rows = rng.normal(size=(1200, 2))
    rows[1000:, 1] = np.nan
    case = series.Case(rows[:1000], rows[1000:], np.zeros(200, bool), None, None)
    trials = [constants.Trial("a gap", case)]
    by_name = {str(constant): constant for constant in constants.constants()}
    effects = [
        constants.effect(by_name[name], trials)
        for name in (
            "explain.description.MISSING_ROWS",
            "preprocess.collinearity._MAX_INFLATION",
            "fitting.window._LASTING_SHARE",
        )
    ]
    assert effects == ["at 0.5 times, a gap", constants.NO_EFFECT, constants.NOT_READ]
