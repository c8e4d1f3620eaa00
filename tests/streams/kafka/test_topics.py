"""Making and checking the topics at start-up."""

import asyncio

import pytest

from ebbtide.models import EbbtideError
from ebbtide.streams.kafka.topics import ensure_topics
from tests.support import changed


def test_missing_topics_are_made_also_by_workers_that_start_together(settings, topics):
    topics.create("messages", 7, {"retention.ms": "1234567"})
    settings = changed(settings, partitions=2, journal_retention_seconds=3600)

    async def together():
        return await asyncio.gather(ensure_topics(settings), ensure_topics(settings))

    first, second = asyncio.run(together())
    assert first == second
    counts = {name.removeprefix(settings.prefix): it.partitions for name, it in first.topics.items()}
    assert counts.items() >= {"messages": 7, "journal": 2, "state": 2, "closures": 2, "models": 1}.items()
    assert counts.keys() >= {"assignments", "presence", "scores", "residuals", "dead-letters"}
    assert topics.config_of("messages")["retention.ms"] == "1234567"
    assert topics.config_of("journal")["retention.ms"] == "3600000"
    assert [topics.config_of(it)["cleanup.policy"] for it in ("scores", "state")] == ["compact"] * 2


def test_the_journals_count_outlasts_the_setting_and_loose_scores_are_a_warning(settings, topics, caplog):
    topics.create("journal", 2)
    topics.create("scores", 1)
    layout = asyncio.run(ensure_topics(changed(settings, partitions=1)))
    assert layout.partitions == layout.topics[settings.topic("state")].partitions == 2
    assert "scores is not compacted" in caplog.text


@pytest.mark.parametrize(
    ("existing", "complaint"),
    [
        ({"journal": (1, "delete"), "state": (2, "compact")}, "must be equal"),
        ({"journal": (1, "compact")}, "journal has cleanup.policy=compact"),
        ({"state": (1, "compact,delete")}, "state has cleanup.policy=compact,delete"),
    ],
)
def test_topics_that_would_lose_data_are_refused(settings, topics, existing, complaint):
    for name, (partitions, policy) in existing.items():
        topics.create(name, partitions, {"cleanup.policy": policy})
    with pytest.raises(EbbtideError, match=complaint):
        asyncio.run(ensure_topics(changed(settings, partitions=1)))


def test_somebody_elses_topic_is_never_made(settings, topics):
    mapped = changed(settings, sources=[{"kind": "messages", "topic": settings.topic("misspelt")}])
    with pytest.raises(EbbtideError, match="misspelt does not exist"):
        asyncio.run(ensure_topics(mapped))
    assert topics.partitions("misspelt") == topics.partitions("journal") == []


def test_more_replicas_than_brokers_is_named(settings):
    with pytest.raises(EbbtideError, match=r"cannot create the topic .*replica"):
        asyncio.run(ensure_topics(changed(settings, replication_factor=9)))


@pytest.mark.parametrize(("replicas", "is_warned"), [(None, True), (-1, True), (1, False)])
def test_under_three_replicas_is_a_warning_unless_asked_for(settings, caplog, replicas, is_warned):
    layout = asyncio.run(ensure_topics(changed(settings, partitions=1, replication_factor=replicas)))
    assert {it.replicas for it in layout.topics.values()} == {1}
    assert ("fewer than 3 replicas" in caplog.text) == is_warned


def test_a_changed_number_of_partitions_is_ignored_with_a_warning(settings, caplog):
    asyncio.run(ensure_topics(changed(settings, partitions=2)))
    assert asyncio.run(ensure_topics(settings)).partitions == 2
    assert "is ignored" not in caplog.text
    assert asyncio.run(ensure_topics(changed(settings, partitions=6))).partitions == 2
    assert f"partitions = 6 is ignored: {settings.topic('journal')} has 2" in caplog.text
