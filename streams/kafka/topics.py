"""Ebbtide's topics: making those that are missing, and checking those that are there."""

import asyncio
import functools
import logging
from collections.abc import Mapping
from typing import NamedTuple

from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType
from aiokafka.errors import (
    InvalidConfigurationError,
    InvalidRequestError,
    KafkaError,
    PolicyViolationError,
    TopicAlreadyExistsError,
    TopicAuthorizationFailedError,
    for_code,
)

from ...models.errors import EbbtideError
from ..settings import Settings
from .clients import MAX_RECORD_BYTES, admin
from .internals import network_client
from .metadata import NotAuthorised, TopicInfo, describe_topics

Config = dict[str, str]

CONNECTOR, CONNECTOR_PROGRESS, PICKS = "connector", "connector-progress", "picks"
COMPACTION_LAG = "max.compaction.lag.ms"
_COMPACTED = {
    "cleanup.policy": "compact",
    # Only closed segments are compacted, and recovery reads whatever is not.
    "segment.bytes": str(32 * 1024 * 1024),
    "segment.ms": str(10 * 60 * 1000),
    "min.cleanable.dirty.ratio": "0.3",
    COMPACTION_LAG: str(24 * 3600 * 1000),  # or a deleted record may stay for ever
}
_KEPT_FOR_A_DAY = {
    "cleanup.policy": "delete",
    "retention.ms": str(24 * 3600 * 1000),
    "segment.ms": str(6 * 3600 * 1000),
}
_DISPENSABLE = (
    ("segment.bytes", "segment.ms", "min.cleanable.dirty.ratio"),
    (COMPACTION_LAG,),
    ("min.insync.replicas",),
    ("max.message.bytes",),
    ("retention.bytes",),
    ("retention.ms",),
)
"""Settings that a managed service may refuse, in the order in which they are given up."""
_REFUSALS = (PolicyViolationError.errno, InvalidConfigurationError.errno, InvalidRequestError.errno)
_FORBIDDEN = (TopicAuthorizationFailedError.errno, PolicyViolationError.errno)
_SINGLE_PARTITION = ("models", "status", "dead-letters", CONNECTOR, CONNECTOR_PROGRESS)
_SAFE_REPLICAS = 3
_CREATION_SECONDS = 30

_log = logging.getLogger(__name__)


class TopicLayout(NamedTuple):
    topics: dict[str, TopicInfo]
    """By full name."""
    partitions: int
    """Of the journal, and so of the state."""
    dead_letter_bytes: int


class TopicsUnavailable(EbbtideError):
    """The broker failed a request about topics. Trying again may help."""


async def ensure_topics(settings: Settings) -> TopicLayout:
    configs = _configs(settings)
    try:
        async with admin(settings) as client:
            found = await describe_topics(client, {*configs, *settings.inputs()})
            if foreign := sorted(settings.inputs().keys() - configs.keys() - found.keys()):
                raise EbbtideError(f"the source topic {foreign[0]} does not exist")
            if missing := {name: config for name, config in configs.items() if name not in found}:
                found |= await create_topics(client, settings, missing, _partition_counts(settings, found))
            actual = await describe_configs(client, list(configs))
    except KafkaError as error:
        raise TopicsUnavailable(f"cannot prepare the topics at {settings.bootstrap}: {error}") from None
    _check(settings, found, actual)
    limit = int(actual[settings.topic("dead-letters")].get("max.message.bytes", 1_000_000))
    return TopicLayout(found, found[settings.topic("journal")].partitions, min(limit, MAX_RECORD_BYTES))


async def ensure_picks_topic(settings: Settings) -> None:
    """Only `serve` needs it, so a worker that may not create topics is not stopped by it."""
    name = settings.topic(PICKS)
    async with admin(settings) as client:
        if not (found := await describe_topics(client, [name])):
            found = await create_topics(client, settings, {name: _KEPT_FOR_A_DAY}, {name: 1})
        policy = (await describe_configs(client, [name]))[name].get("cleanup.policy", "delete")
    if policy != "delete":
        raise EbbtideError(f"{name} has cleanup.policy={policy}, and loses picks unless it is delete")
    if found[name].partitions != 1:
        raise EbbtideError(f"{name} has {found[name].partitions} partitions, and must have one")


def warn_of_few_replicas(settings: Settings, topics: Mapping[str, TopicInfo]) -> None:
    """A topic that was made while a broker was down keeps its fewer replicas for good."""
    asked = settings.replication_factor
    wanted = min(asked, _SAFE_REPLICAS) if asked and asked > 0 else _SAFE_REPLICAS
    ours = _configs(settings).keys() & topics.keys()
    if few := sorted(name for name in ours if topics[name].replicas < wanted):
        _warn_once(
            f"fewer than {wanted} replicas, so a broker's failure can lose records: {', '.join(few)}. "
            "Reassign their partitions, or set replication_factor to accept it"
        )


def _configs(settings: Settings) -> dict[str, Config]:
    large = {"max.message.bytes": str(MAX_RECORD_BYTES + 1024)}
    any_size = {"retention.bytes": "-1"}
    journal = {
        "cleanup.policy": "delete",
        "retention.ms": str(int(settings.journal_retention_seconds * 1000)),
        "segment.ms": str(6 * 3600 * 1000),
    }
    plain = ("messages", "assignments", "presence", "closures", "shadow-closures", "residuals")
    by_name: dict[str, Config] = {name: {} for name in plain} | {
        "models": any_size | {"retention.ms": "-1"},
        "scores": _COMPACTED,
        "status": _COMPACTED,
        "dead-letters": large,
        "journal": large | any_size | journal,
        "state": large | _COMPACTED,
    }
    if settings.connector.platform:
        by_name |= {CONNECTOR: _COMPACTED, CONNECTOR_PROGRESS: _COMPACTED}
    return {settings.topic(name): config for name, config in by_name.items()}


def _partition_counts(settings: Settings, found: dict[str, TopicInfo]) -> dict[str, int]:
    paired = [settings.topic("journal"), settings.topic("state")]
    count = next((found[it].partitions for it in paired if it in found), settings.partitions)
    return dict.fromkeys(paired, count) | {settings.topic(name): 1 for name in _SINGLE_PARTITION}


async def create_topics(
    client: AIOKafkaAdminClient, settings: Settings, configs: dict[str, Config], counts: Mapping[str, int]
) -> dict[str, TopicInfo]:
    """Where the broker refuses a setting that Ebbtide can do without, it is left out, with a warning."""
    replicas = settings.replication_factor or min(
        _SAFE_REPLICAS, len(network_client(client).cluster.brokers())
    )
    safety = {"min.insync.replicas": "2"} if replicas >= _SAFE_REPLICAS else {}
    wanted = {name: config | safety for name, config in configs.items()}
    asked, pending = dict(wanted), list(configs)
    while pending:
        topics = [_new_topic(it, counts.get(it, settings.partitions), replicas, asked[it]) for it in pending]
        pending = []
        for name, code, reason, *_ in (await client.create_topics(topics)).topic_errors:
            if code in _REFUSALS and (fewer := _without_refused(asked[name], reason or "")) != asked[name]:
                asked[name] = fewer
                pending.append(name)
            elif code not in (0, TopicAlreadyExistsError.errno):
                kind = NotAuthorised if code in _FORBIDDEN else EbbtideError
                raise kind(f"cannot create the topic {name}: {reason or for_code(code).__name__}")
            elif not code and (refused := sorted(wanted[name].keys() - asked[name].keys())):
                _log.warning("the broker refused %s with %s, so its defaults apply", name, ", ".join(refused))
    created = await _wait_until_visible(client, list(configs))
    _log.info("created topics", extra={"topics": list(configs)})
    warn_of_few_replicas(settings, created)
    return created


def _new_topic(name: str, partitions: int, replicas: int, config: Config) -> NewTopic:
    topic = NewTopic(name, partitions, 1, topic_configs=config)
    topic.replication_factor = replicas  # the constructor refuses -1, the broker's default
    return topic


def _without_refused(config: Config, reason: str) -> Config:
    """Drop the settings that the refusal names, or else the next group of dispensable ones."""
    named = tuple(key for group in _DISPENSABLE for key in group if key in reason)
    dropped = next((group for group in (named, *_DISPENSABLE) if config.keys() & group), ())
    return {key: value for key, value in config.items() if key not in dropped}


async def _wait_until_visible(client: AIOKafkaAdminClient, names: list[str]) -> dict[str, TopicInfo]:
    for _ in range(10 * _CREATION_SECONDS):
        if len(created := await describe_topics(client, names)) == len(names):
            return created
        await asyncio.sleep(0.1)
    raise TopicsUnavailable(f"the topics {', '.join(names)} were created but do not show")


async def describe_configs(client: AIOKafkaAdminClient, topics: list[str]) -> dict[str, Config]:
    """A topic whose settings may not be read has none here."""
    responses = await client.describe_configs([ConfigResource(ConfigResourceType.TOPIC, it) for it in topics])
    return {
        name: {key: value for key, value, *_ in entries}
        for response in responses
        for _, _, _, name, entries in response.resources
    }


def _check(settings: Settings, found: dict[str, TopicInfo], configs: dict[str, Config]) -> None:
    journal, state, scores, models = map(settings.topic, ("journal", "state", "scores", "models"))
    if found[journal].partitions != found[state].partitions:
        raise EbbtideError(
            f"{journal} has {found[journal].partitions} partitions and {state} {found[state].partitions}; "
            "they must be equal, and can never change"
        )
    if "partitions" in settings.model_fields_set and settings.partitions != found[journal].partitions:
        _warn_once(
            f"partitions = {settings.partitions} is ignored: {journal} has {found[journal].partitions}, and "
            "that can never change. To use another number, start again under a new prefix"
        )
    if unchecked := [topic for topic in (journal, state, scores, models) if not configs[topic]]:
        _warn_once(
            f"cannot check the settings of {', '.join(unchecked)}: grant DescribeConfigs on them. "
            f"{state} loses data unless it has cleanup.policy=compact, and {journal} unless it has delete"
        )
    for topic, needed in ((journal, "delete"), (state, "compact"), (settings.topic(CONNECTOR), "compact")):
        if (policy := configs.get(topic, {}).get("cleanup.policy", needed)) != needed:
            raise EbbtideError(f"{topic} has cleanup.policy={policy}, and loses data unless it is {needed}")
    if "compact" not in configs[scores].get("cleanup.policy", "compact"):
        _warn_once(f"{scores} is not compacted, so an idle agent's score will expire")
    for topic, key in ((journal, "retention.bytes"), (models, "retention.bytes"), (models, "retention.ms")):
        if int(limit := configs[topic].get(key, "-1")) >= 0:
            _warn_once(
                f"{topic} has {key}={limit}, so Kafka may delete records that are needed; set it to -1"
            )


@functools.cache
def _warn_once(warning: str) -> None:
    """A process checks the topics more than once."""
    _log.warning("%s", warning)
