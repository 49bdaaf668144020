"""This module finds the features that others have replaced part of the way through a reference.

That happens when rows with a renamed sensor are added to older ones. If the old name were still
watched, it would be reported as missing for ever.
"""

from collections.abc import Sequence

import numpy as np

from nncusum_stream.limits import MIN_ROWS
from nncusum_stream.tabular.table import Table


def without_replaced(tables: list[Table], names: Sequence[str]) -> tuple[list[Table], list[str]]:
    """Blank each feature that ends before another begins, and return a note if there is any."""
    present = np.concatenate([~np.isnan(table.values) for table in tables])
    if present.all():
        return tables, []
    counts, first = present.sum(0), present.argmax(0)
    end = len(present) - present[::-1].argmax(0)
    lacking = counts / (end - first) * (len(present) - end)  # values since then, at its usual rate
    is_common = counts >= MIN_ROWS  # with too few values to calibrate, it may only be sparse
    is_replaced = is_common & (lacking >= MIN_ROWS) & (end <= first[is_common].max(initial=0))
    if not is_replaced.any():
        return tables, []
    replaced = ", ".join(np.array(names)[is_replaced])
    blanked = [Table(np.where(is_replaced, np.nan, table.values), table.times) for table in tables]
    return blanked, [f"the newest rows have other features in place of: {replaced:.300}"]
