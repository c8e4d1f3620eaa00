"""The parts of the `residuals` topic's records that the page shows."""

from pydantic import Field, OnErrorOmit

from ...engine.inputs.decoding import Id, OptionalId, Time
from ...engine.records import Amount, Count, OutputRecord, Share


class ResidualPoint(OutputRecord):
    index: Count
    fraction: Share


class PointsRecord(OutputRecord):
    pool: OptionalId = None
    conversation_id: Id
    points: list[ResidualPoint]


class DialRecord(OutputRecord):
    pool: OptionalId = None
    conversation_id: Id
    at: Time = 0.0
    hands: list[Share]


class RiskFigures(OutputRecord):
    target: float | None = None
    promised: float | None = None
    realised: float | None = None
    interval: tuple[float, float] = (0.0, 1.0)
    lower_bound: bool = False
    basis: str = "all"
    risk_basis: str | None = None
    signals: Count = 0
    premature: Count = 0
    asked: float | None = None


class DriftFigures(OutputRecord):
    misfit: float
    level: float


class DialSector(OutputRecord):
    observed: Amount
    expected: Amount
    low: Amount
    high: Amount


class DialSectors(OutputRecord):
    bins: list[DialSector] = Field(default_factory=list, max_length=360)
    p_value: float | None = None


class FitRecord(OutputRecord):
    pool: OptionalId = None
    queue: OptionalId = None
    at: Time
    model: str | None = None
    rule: str | None = None
    alarm: bool = False
    reference: str = "model"
    conversations: Count = 0
    statistics: dict[str, OnErrorOmit[DriftFigures]] = Field(default_factory=dict)
    dial: DialSectors = DialSectors()
    risk: RiskFigures = RiskFigures()
