"""A learned hazard as a model file holds it. Kernels check no index, so everything is checked here."""

import base64
import math
import zlib
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from ..jit import Floats
from .features import FEATURES
from .waits import END, Hazard

_WEIGHT_DECIMALS = 3
_LAYERS = ("first", "second", "third")
_MOST_PACKED = 200_000


def packed(hazard: dict[str, Any]) -> dict[str, Any]:
    """A file's hazard with its weights in a quarter of the room, so that one file can hold several."""

    def layer(weights: Floats) -> dict[str, Any]:
        whole = np.rint(weights * 10**_WEIGHT_DECIMALS).astype("<i4").tobytes()
        by_byte = np.frombuffer(whole, np.uint8).reshape(-1, 4).T.tobytes()  # high bytes compress well
        return {"shape": list(weights.shape), "packed": base64.b64encode(zlib.compress(by_byte, 9)).decode()}

    return hazard | {name: layer(np.array(hazard[name])) for name in _LAYERS}


def _unpacked(layer: Any) -> Any:
    if not isinstance(layer, dict):
        return layer
    try:
        size = 4 * min(math.prod(map(int, layer["shape"])), _MOST_PACKED)
        by_byte = zlib.decompressobj().decompress(base64.b64decode(layer["packed"]), max(size, 1))
        whole = np.frombuffer(by_byte, np.uint8).reshape(4, -1).T.tobytes()
        return (np.frombuffer(whole, "<i4").reshape(layer["shape"]) / 10**_WEIGHT_DECIMALS).tolist()
    except (KeyError, TypeError, ValueError, OverflowError, zlib.error):
        raise ValueError("its packed weights are damaged") from None


_Number = Annotated[float, Field(ge=-1e4, le=1e4)]
_Share = Annotated[float, Field(ge=0, le=1)]
_Seconds = Annotated[float, Field(gt=0, le=1e12)]
_Layer = Annotated[list[list[list[_Number]]], Field(min_length=1, max_length=16), BeforeValidator(_unpacked)]


class HazardFile(BaseModel):
    """The fields of `Hazard`, with features by name."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    ramps: list[tuple[str, _Number, _Number, _Share]]
    first: _Layer
    second: _Layer
    third: _Layer
    cells: list[tuple[_Seconds, _Number, _Share]] = Field(min_length=1, max_length=1024)
    beyond: _Share
    longest_wait_seconds: _Seconds

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        for name, low, high, _ in self.ramps:
            if name not in FEATURES:
                raise ValueError(f"this release knows no feature {name[:40]!r}")
            if high <= low:
                raise ValueError(f"a ramp of {name} does not rise")
        hazard = self.compiled()
        inputs = len(self.ramps)
        for name in _LAYERS:
            layer, needed = getattr(hazard, name), (len(self.first), inputs + 1)
            if layer.shape[:2] != needed or layer.shape[-1] < 2:
                raise ValueError(f"the {name} layer has shape {layer.shape}; it needs {needed} by 2 or more")
            inputs = layer.shape[2]
        if (np.diff(hazard.cells[:, END]) <= 0).any():
            raise ValueError("each cell must end later than the one before")
        return self

    def compiled(self) -> Hazard:
        ramps = np.array([(FEATURES.index(name), *rest) for name, *rest in self.ramps], dtype=np.float64)
        first, second, third = _array(self.first), _array(self.second), _array(self.third)
        cells = np.array(self.cells)
        return Hazard(
            ramps.reshape(-1, 4), first, second, third, cells, self.beyond, self.longest_wait_seconds
        )

    @classmethod
    def of(cls, hazard: Hazard) -> Self:
        return cls(
            ramps=[(FEATURES[int(feature)], *rest) for feature, *rest in hazard.ramps.tolist()],
            first=hazard.first.round(_WEIGHT_DECIMALS).tolist(),
            second=hazard.second.round(_WEIGHT_DECIMALS).tolist(),
            third=hazard.third.round(_WEIGHT_DECIMALS).tolist(),
            cells=hazard.cells.tolist(),
            beyond=hazard.beyond,
            longest_wait_seconds=hazard.longest_wait_seconds,
        )


def _array(layer: list[list[list[float]]]) -> Floats:
    try:
        return np.array(layer, dtype=np.float64)
    except ValueError:
        raise ValueError("a layer's rows differ in length") from None
