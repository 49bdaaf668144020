"""What calibration learns from a reference."""

import hashlib
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

from nncusum_stream.detection.baseline import Baseline
from nncusum_stream.detection.codec import Tree, pack, unpack
from nncusum_stream.detection.columns import Columns
from nncusum_stream.detection.detector import Detector
from nncusum_stream.detection.gate import Gate
from nncusum_stream.detection.methods import method_named
from nncusum_stream.detection.methods.interface import Model
from nncusum_stream.detection.sentinels import Sentinels


@dataclass(frozen=True)
class Recipe:
    """The arguments of `calibrate`, kept so that a detector can calibrate again."""

    arl: float
    seed: int
    method: str
    ignore: list[str]
    tolerance: float
    adapt: int
    options: dict[str, Any]
    network: Any = field(default=None, compare=False)  # code, so never stored

    def method_options(self) -> Any:
        given = {**self.options, **({} if self.network is None else {"network": self.network})}
        options = method_named(self.method).Options
        known = options.__dataclass_fields__  # type: ignore[attr-defined]
        if unknown := sorted(set(given) - set(known)):
            takes = f"it takes {', '.join(known) or 'none'}"
            raise ValueError(f"method {self.method!r} has no option {unknown[0]!r}: {takes}")
        try:
            return options(**given)
        except TypeError:
            raise ValueError(f"method {self.method!r} needs numbers, not {self.options}") from None

    def tree(self) -> Tree:
        return asdict(Recipe(**{**vars(self), "network": self.network is not None}))


class Parts:
    """A profile's contents in working form. Detectors share them and only read them."""

    def __init__(self, tree: Tree, network: Any) -> None:
        if tree["recipe"]["network"] != (network is not None):
            raise ValueError("pass the `network` that the profile was calibrated with, if any")
        self.tree = tree
        self.recipe = Recipe(**{**tree["recipe"], "network": network})
        self.names: tuple[str, ...] = tuple(tree["names"])
        self.columns = Columns(**tree["columns"])
        self.sentinels = Sentinels(**tree["sentinels"])
        self.gate = Gate(**tree["gate"]) if tree["gate"] else None
        self.baseline: Baseline | None = None
        self.model: Model | None = None
        if self.columns.varying:
            self.baseline = Baseline.load(tree["baseline"])
            method = method_named(self.recipe.method)
            self.model = method.load(tree["model"], self.recipe.method_options())
        self.threshold = float(self.model.thresholds[0]) if self.model else 1.0

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(pack("profile", self.tree)).hexdigest()[:16]

    def refitted(self, rows: Any) -> "Parts":
        """The same recipe on another reference."""
        from nncusum_stream.detection.calibration import fit  # which builds on this module

        return Parts(fit([rows], list(self.names), self.recipe), self.recipe.network)

    def reloaded(self, tree: Tree) -> "Parts":
        return Parts(tree, self.recipe.network)


class Profile:
    """An immutable description of normal data, made by `calibrate`."""

    __slots__ = ("_parts",)

    def __init__(self, parts: Parts) -> None:
        self._parts = parts

    def detector(self, seed: int = 0) -> Detector:
        """A new detector for one stream."""
        return Detector(self._parts, seed)

    def restore(self, data: bytes) -> Detector:
        """The detector of this profile that `Detector.to_bytes` saved."""
        return Detector._restore(self._parts, data)

    def to_bytes(self) -> bytes:
        return pack("profile", self._parts.tree)

    @classmethod
    def from_bytes(cls, data: bytes, *, network: Any = None) -> "Profile":
        """Code is never stored, so a `network` given to `calibrate` must be given here too."""
        return cls(Parts(unpack("profile", data), network))

    @property
    def names(self) -> tuple[str, ...]:
        """The features of an input row, in order."""
        return self._parts.names

    @property
    def method(self) -> str:
        return self._parts.recipe.method

    @property
    def arl(self) -> float:
        return self._parts.recipe.arl

    @property
    def threshold(self) -> float:
        return self._parts.threshold

    @property
    def rows(self) -> int:
        """The size of the reference."""
        return int(self._parts.tree["rows"])

    @property
    def dependent(self) -> bool:
        """Whether the reference's rows depend on their past."""
        return bool(self._parts.tree["dependent"])

    @property
    def warnings(self) -> tuple[str, ...]:
        """Whatever in the reference was dropped, was treated specially or falls short."""
        return tuple(self._parts.tree["warnings"])

    def __repr__(self) -> str:
        kind = "dependent" if self.dependent else "independent"
        return (
            f"<Profile {self.method}, ARL {self.arl:,.0f},"
            f" from {self.rows:,} {kind} rows of {len(self.names)} features>"
        )
