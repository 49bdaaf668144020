"""The sizes that a reference may have. Settings read them without loading the numerics."""

FEWEST_ROWS = 100  # by judgement
ENOUGH_ROWS = 400  # to be sure of the false-alarm rate. Chosen on the rates
MOST_FEATURES = 10_000  # by judgement: calibration takes their square in memory
