"""The writers use plain dicts, so these tests hold them to the schema."""

import math

import orjson
import pytest

from ebbtide.engine import records
from ebbtide.engine.records import ClosureRecord, ScoreRecord, WorkerStatus, parse
from tests.desk import DAY, Desk, agent, assigned, customer, presence
from tests.models.examples import UNEVEN
from tests.routing_records import NOW, score, status


@pytest.fixture(scope="module")
def desk():
    events = presence(0, queues=["sales"]), assigned(0, queue="sales"), customer(0), agent(1), customer(600)
    return Desk(model=UNEVEN).play(*events).until(100 * DAY).until(200 * DAY)


def fields(kind):
    return {field.alias or name for name, field in kind.model_fields.items()}


def written(found):
    return set().union(*found)


def test_closures_have_the_fields_of_the_schema(desk):
    closures = desk.records("closures")
    assert written(closures) == fields(ClosureRecord)
    for record in closures:
        assert (
            parse(ClosureRecord, record).model_dump(exclude={"at"}, exclude_unset=True).items()
            < record.items()
        )


def test_scores_have_the_fields_of_the_schema(desk):
    scores = desk.records("scores")
    assert written(scores) == fields(ScoreRecord)
    assert written(term for it in scores for term in it["terms"]) == fields(records.ScoreTerm)
    assert written(each for it in scores for each in it["conversations"]) == fields(
        records.ListedConversation
    )


def test_nothing_that_the_engine_writes_in_a_score_is_dropped_as_unreadable(desk):
    for record in map(orjson.loads, map(orjson.dumps, desk.records("scores"))):
        read = parse(ScoreRecord, record).model_dump(mode="json", by_alias=True, exclude_unset=True)
        assert [name for name in record if (read[name] is None) != (record[name] is None)] == []
        assert (read["terms"], read["conversations"]) == (record["terms"], record["conversations"])


def test_a_status_has_the_fields_of_the_schema():
    record = records.status_record(
        partition=0, partitions=1, worker="w", at=NOW, progress=-math.inf, pools={}
    )
    assert record.keys() == fields(WorkerStatus)
    assert (parse(WorkerStatus, record).at, record["progress"]) == (NOW, None)


def test_a_pools_status_has_the_fields_of_the_schema():
    desk = Desk(hours={"timezone": "UTC", "open": {"mon": ["09:00-17:00"]}}).play(customer(0))
    entry = desk.engine.pool_statuses()["default"]
    assert (entry.keys(), written(entry["hours"])) == (
        fields(records.PoolStatus),
        fields(records.HoursStatus),
    )
    read = parse(records.PoolStatus, entry | {"clock_error": "a clock is wrong"})
    assert None not in read.model_dump().values()


def test_an_unreadable_detail_does_not_cost_the_record():
    listed = [{"conversation_id": 7, "queue": [], "signal": 1, "p_done": 2, "last_message_at": {}}]
    read = parse(ScoreRecord, score("A", conversations=listed, replies_owed="some"))
    assert ([it.conversation_id for it in read.conversations], read.replies_owed) == (["7"], None)
    assert parse(WorkerStatus, status(worker=1, pools={"p": {"held": True, "agents": -1}})).pools["p"].held
