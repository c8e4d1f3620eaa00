"""The centre as it runs today, which every change is compared with."""

from dataclasses import dataclass, field

from ...engine.records import Horizon
from ...engine.routing.ranking import POLICIES
from ...engine.routing.settings import RoutingSettings
from ...models.model import Model
from .closing import Closing
from .setup import Setup, seat_seconds
from .simulation import Run, Staffing, simulate

OVERLOADED = 0.9
"""The share of customers who queue, beyond which the queue hardly ever empties."""

_FEWEST_CONVERSATIONS = 200
_FEWEST_TURNOVERS = 5


@dataclass(frozen=True)
class Today:
    setup: Setup
    staffing: Staffing
    model: Model
    routing: RoutingSettings
    is_staffing_given: bool = True
    horizon: Horizon = "5min"
    seed: int = 0
    _runs: dict[object, Run] = field(default_factory=dict)

    def run(
        self,
        *,
        agents: int | None = None,
        closing: Closing | None = None,
        routing: RoutingSettings | None = None,
    ) -> Run:
        """With whatever is given changed."""
        staffing = Staffing(agents or self.staffing.agents, self.staffing.capacity)
        closing = (closing or self.setup.closing).backed_by(self.setup.closing.timeout_seconds)
        routing = routing or self.routing
        policy, limits = POLICIES[routing.policy], routing.limits()
        if (key := (staffing, closing, policy, limits)) not in self._runs:
            case = staffing, closing, self.model, policy, self.horizon, self.seed, limits
            self._runs[key] = simulate(self.setup.workload, *case)
        return self._runs[key]

    @property
    def doubt(self) -> str | None:
        """Why the simulation says nothing about this centre, if so."""
        workload = self.setup.workload
        if self.setup.is_compressed:
            return "it is so quiet that one or two agents could serve it. If more do, give --agents"
        if (count := len(workload.source.history)) < _FEWEST_CONVERSATIONS:
            return f"it has {count} conversations to simulate, and that takes {_FEWEST_CONVERSATIONS}"
        if not self.setup.is_closing_known:
            return "it does not show when chats close today. Give your timeout with --present-timeout"
        if self.setup.basis and self.setup.basis.warning:
            return "it disagrees with what is known of your timeout. Check --present-timeout"
        if workload.span_seconds < _FEWEST_TURNOVERS * seat_seconds(self.setup):
            return "it covers too short a time, beside how long its chats stay open"
        if (self.run().outer_wait > 0).mean() > OVERLOADED:
            return "with this staffing the simulated queue never empties. Check --agents and --capacity"
        return None


def routing_of(settings: RoutingSettings, **changes: object) -> RoutingSettings:
    """Without a subclass's fields."""
    return RoutingSettings.model_validate(
        {it: getattr(settings, it) for it in RoutingSettings.model_fields} | changes
    )
