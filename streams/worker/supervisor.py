"""What a worker's parts share, beyond what the runtime's do."""

import asyncio
import logging
from collections.abc import Iterable
from dataclasses import dataclass

from aiokafka.errors import KafkaError

from ...runtime.supervisor import Supervisor
from ..kafka.clients import BrokerUnavailable
from ..kafka.tail import Loss
from ..kafka.topics import TopicLayout
from ..registry import RegistryUnavailable
from ..settings import Settings
from .agent_channel import AgentChannel
from .decoder import TopicDecoder
from .table import StateTable

STEP_SECONDS = 45.0
"""aiokafka retries some requests for ever. A step that takes this long starts its part again."""

_log = logging.getLogger(__name__)


class RestartNeeded(Exception):
    """Start this part of the worker again from what is committed."""


@dataclass(kw_only=True)
class WorkerSupervisor(Supervisor):
    settings: Settings
    layout: TopicLayout
    table: StateTable
    decoder: TopicDecoder
    intake_agent: AgentChannel

    passing_failures = (
        RestartNeeded,
        KafkaError,
        BrokerUnavailable,
        RegistryUnavailable,
        OSError,
        asyncio.CancelledError,
    )

    def report_losses(self, losses: Iterable[Loss]) -> None:
        for loss in losses:
            topic, partition = loss.partition
            facts = {"topic": topic, "partition": partition, "cause": loss.cause, "count": len(loss.offsets)}
            _log.error("records were lost: %s", loss, extra=facts)
            self.metrics.lost_records.labels(topic, loss.cause).inc(len(loss.offsets))
