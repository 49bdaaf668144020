"""The sizes that a reference may have. Settings read them without loading the numerics."""

FEWEST_ROWS = 100
ENOUGH_ROWS = 400  # to be sure of the false-alarm rate
MOST_FEATURES = 10_000
