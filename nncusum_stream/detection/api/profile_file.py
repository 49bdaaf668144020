"""This module stores profiles as bytes, in one format for Python, the commands and Redis."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from nncusum_stream.detection.fitting.fit import series_from_residuals
from nncusum_stream.detection.fitting.model import Model
from nncusum_stream.detection.numerics.sampling import derive_seed
from nncusum_stream.serde.codec import bytes_as_array, loading, pack, unpack
from nncusum_stream.serde.migration import MigrationContext
from nncusum_stream.serde.trees import to_tree
from nncusum_stream.tabular.layout import Layout


def file_bytes(shared: Model, layout: Layout | None, by_key: Mapping[str, Model]) -> bytes:
    """Pack the profile that streams share, the layout of the rows, and any per-key profiles.

    A key names a stream, a `Model` is a profile's contents, and a layout maps fields to features.
    """
    keyed = {key: bytes_as_array(pack("profile", model.to_tree())) for key, model in by_key.items()}
    return pack("profile", shared.to_tree() | {"layout": to_tree(layout), "by_key": keyed})


class ProfileFile:
    """A ProfileFile reads what `file_bytes` wrote. It raises `StorageError` if it cannot."""

    def __init__(self, data: bytes, network: Any) -> None:
        self._network = network
        self._migration = MigrationContext(partial(series_from_residuals, network), derive_seed)
        self._tree = unpack("profile", data, self._migration)
        with loading("profile"):
            self.keys = list(self._tree["by_key"])

    def model(self, key: str | None) -> Model:
        """Return that key's model, or the shared one for "". None is an error if there are keys."""
        if key is None and self.keys:
            raise ValueError(
                f"this file has a profile for each key: pick one with key=, or key='' for the one"
                f" of all their rows together. The keys are {', '.join(self.keys):.300}"
            )
        if key and key not in self.keys:
            known = f"its keys are {', '.join(self.keys):.300}" if self.keys else "it has no keys"
            raise ValueError(f"this file has no profile of the key {key!r}: {known}")
        with loading("profile"):
            tree = self._tree
            if key:
                tree = unpack("profile", tree["by_key"][key].tobytes(), self._migration)
            return Model.from_tree(tree | {"layout": self._tree["layout"]}, self._network)
