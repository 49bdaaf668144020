"""This module reads Parquet and .npy files. Each row comes with the file's number of rows."""

from collections.abc import Iterator

import numpy as np

from nncusum_stream.tabular.rows import Row, to_rows

PARQUET_MAGIC, NPY_MAGIC = b"PAR1", b"\x93NUMPY"
_BATCH_ROWS = 2000  # bounds the memory of the rows that are Python objects at one time


def npy_rows(path: str) -> Iterator[tuple[Row, int]]:
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    names = array.dtype.names
    if array.ndim not in (1, 2) or (not names and array.dtype.kind not in "biuf"):
        raise ValueError(f"expected rows of numbers, got {array.dtype} of shape {array.shape}")
    for values in array:
        if names:
            yield to_rows(dict(zip(names, values.tolist(), strict=True)))[0], len(array)
        else:
            yield np.atleast_1d(values).astype(float).tolist(), len(array)


def parquet_rows(path: str) -> Iterator[tuple[Row, int]]:
    import pyarrow as pa  # slow to import, and seldom needed
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(path)
    for batch in file.iter_batches(_BATCH_ROWS):
        # As text, times keep their nanoseconds and need no pandas.
        fields = [
            f.with_type(pa.string()) if pa.types.is_temporal(f.type) else f for f in batch.schema
        ]
        for values in batch.cast(pa.schema(fields)).to_pylist():
            yield to_rows(values)[0], file.metadata.num_rows
