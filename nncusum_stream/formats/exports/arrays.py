"""Read Parquet and .npy files row by row, reporting the fraction read to `progress`."""

from collections.abc import Callable, Iterator

import numpy as np

from nncusum_stream.formats.exports.parts import FilePart
from nncusum_stream.tabular.rows import FlatRows, to_rows

PARQUET_MAGIC, NPY_MAGIC = b"PAR1", b"\x93NUMPY"
_BATCH_ROWS = 2000  # bounds the memory of the rows that are Python objects at one time


def npy_parts(path: str, progress: Callable[[float], None]) -> Iterator[FilePart]:
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    names = array.dtype.names
    if array.ndim not in (1, 2) or (not names and array.dtype.kind not in "biuf"):
        raise ValueError(f"expected rows of numbers, got {array.dtype} of shape {array.shape}")
    for index, values in enumerate(array):
        progress(index / len(array))
        if names:
            rows = to_rows(dict(zip(names, values.tolist(), strict=True)))
        else:
            rows = [np.atleast_1d(values).astype(float).tolist()]
        yield FilePart(f"row {index}", FlatRows(rows))


def parquet_parts(path: str, progress: Callable[[float], None]) -> Iterator[FilePart]:
    import pyarrow as pa  # slow to import, and seldom needed
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(path)
    index = 0
    for batch in file.iter_batches(_BATCH_ROWS):
        # As text, times keep their nanoseconds and need no pandas.
        fields = [
            f.with_type(pa.string()) if pa.types.is_temporal(f.type) else f for f in batch.schema
        ]
        for values in batch.cast(pa.schema(fields)).to_pylist():
            progress(index / file.metadata.num_rows)
            yield FilePart(f"row {index}", FlatRows(to_rows(values)))
            index += 1
