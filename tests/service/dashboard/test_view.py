"""What the page is given, checked against the engine that it describes."""

import math

import orjson
import pytest

from ebbtide.engine.events import Assignment
from ebbtide.engine.inputs.times import iso, parse_time
from ebbtide.engine.section import DAY
from ebbtide.engine.settings import EngineSettings
from ebbtide.models.forecast import expected_messages
from ebbtide.service.dashboard import board as boards
from ebbtide.service.dashboard import traces
from ebbtide.service.dashboard.board import Board
from ebbtide.service.dashboard.head import chosen_pool, head
from ebbtide.service.dashboard.view import Query, model_parts
from ebbtide.streams.routing import RoutingClient
from tests.models.examples import UNEVEN
from tests.routing_records import NOW, score, status
from tests.service.dashboard.scene import Scene


@pytest.fixture
def board():
    return Board()


def look(board, now=NOW, **query):
    chosen, client = chosen_pool(board, query.get("pool")), RoutingClient(clock=lambda: now)
    state = head(board, chosen, client, None)
    for part in model_parts(board, chosen, Query(**query), client):
        state |= part
    return orjson.loads(orjson.dumps(state))


def ids(table):
    return [row["id"] for row in table["rows"]]


def signal(number, at, **fields):
    return {"id": f"s{number}", "conversation_id": f"c{number}", "kind": "close", "at": iso(at)} | fields


@pytest.mark.parametrize("model", ["paper-uhp", "paper-bhp", "paper-sysbhp", "paper-clockbhp", UNEVEN])
def test_figures_decay_between_scores_as_the_engine_says(board, model):
    scene = Scene(board.take, model=model)
    scene.open("c1", "a")
    scene.open("c2", "a", "customer")
    later, pool = scene.now + 200, scene.engine.pool("default")
    masses = {name: pool.deadlines.masses(it, later) for name, it in pool.conversations.items()}
    state = look(board, later)
    for row in state["conversations"]["rows"]:
        assert row["p_done"] == pytest.approx(math.exp(-sum(masses[row["id"]])))
        assert row["closes_at"] == pytest.approx(
            pool.deadlines.of(pool.conversations[row["id"]]).closing.at, abs=1e-5
        )
    work = sum(expected_messages(scene.engine.settings.model, it, 300, 2).sum() for it in masses.values())
    (agent,) = state["agents"]["rows"]
    assert (agent["concurrency"], agent["replies_owed"], state["conversations"]["total"]) == (2, 1, 2)
    assert agent["expected_5min"] == pytest.approx(work)


def test_a_trace_follows_messages_load_and_a_transfer_down_to_the_threshold(board):
    scene = Scene(board.take, model="paper-clockbhp")
    scene.open("c", "a")
    scene.wait(60)
    scene.open("other", "a")
    scene.wait(60)
    scene.apply(Assignment("c", scene.now, "assigned", "b"))
    scene.wait(3 * 3600)
    detail = look(board, scene.now, conversation="c")["conversation"]
    pieces = [traces.Piece(**piece) for piece in detail["pieces"]]
    assert [piece.start - NOW for piece in pieces] == [1, 2, 62, 124]
    assert (detail["messages"], detail["open"]["agent_id"]) == ([NOW + 1, NOW + 2], "b")
    assert pieces[2].masses_at(pieces[3].start) == pytest.approx(pieces[3].masses)
    (close,) = detail["signals"]
    assert pieces[-1].p_done(close["at"]) == pytest.approx(0.9)
    (point,) = [
        point
        for it in scene.sent
        if it.key[-1] == "c"
        for point in it.record.get("points", ())
        if point["index"]
    ]
    assert detail["hands"] == [point["fraction"]]

    scene.close("c")
    closed = look(board, scene.now, conversation="c")["conversation"]
    assert (closed["open"], closed["pieces"]) == (None, detail["pieces"])


@pytest.mark.parametrize("model", ["paper-bhp", UNEVEN])
def test_one_model_under_two_rules_ages_the_conversations_of_both(board, model):
    scene = Scene(board.take, model=model, overrides=[{"queue": "slow", "rule": {"confidence": 0.99}}])
    scene.open("c", "a")
    scene.open("d", "a", queue="slow")
    later, pool = scene.now + 200, scene.engine.pool("default")
    expected = {
        name: math.exp(-sum(pool.deadlines.masses(it, later))) for name, it in pool.conversations.items()
    }
    assert {row["id"]: row["p_done"] for row in look(board, later)["conversations"]["rows"]} == pytest.approx(
        expected
    )


def test_a_trace_goes_on_under_a_model_with_more_terms(board):
    scene = Scene(board.take)
    scene.open("c", "a")
    scene.engine.configure(EngineSettings(model=UNEVEN, lateness_seconds=0))
    scene.wait(5)
    scene.write("c", "agent")
    scene.wait(6 * 3600)
    detail = look(board, scene.now, conversation="c")["conversation"]
    assert [len(piece["masses"]) for piece in detail["pieces"]] == [4, 4, 16, 16]
    assert traces.Piece(**detail["pieces"][-1]).p_done(detail["signals"][0]["at"]) == pytest.approx(0.9)


def test_a_message_just_before_the_score_is_drawn_at_its_own_time(board):
    scene = Scene(board.take)
    scene.open("c", "a", "customer")
    (first,) = look(board)["conversation"]["pieces"]
    late, record = Board(), scene.sent[-1].record
    masses = traces.Piece(**first).masses_at(scene.now + 1)
    listed = record["conversations"][0] | {"mass": masses}
    late.take("scores", record | {"at": iso(scene.now + 1), "conversations": [listed]})
    (rewound,) = look(late)["conversation"]["pieces"]
    assert rewound["start"] == first["start"]
    assert rewound["masses"] == pytest.approx(first["masses"])


def test_conversations_come_soonest_first_and_signalled_ones_last(board):
    listed = [
        {"conversation_id": "signalled", "closes_at": iso(NOW - 5), "signal": "close"},
        {"conversation_id": "snoozed"},
        {"conversation_id": "later", "closes_at": iso(NOW + 50), "reply_owed": True},
        {"conversation_id": "warned", "closes_at": iso(NOW + 5), "signal": "warn"},
    ]
    board.take("scores", score("a", 4, conversations=listed))
    assert ids(look(board)["conversations"]) == ["warned", "later", "snoozed", "signalled"]
    assert ids(look(board, conversations_show="signalled")["conversations"]) == ["signalled"]
    assert ids(look(board, conversations_show="owed")["conversations"]) == ["later"]


def test_a_thousand_agents_are_paged_searched_and_sorted_in_a_small_answer(board):
    for number in range(1000):
        board.take("scores", score(f"a{number}", 4, messages=number))
    first = look(board)
    assert len(orjson.dumps(first)) < 8000
    assert (ids(first["agents"])[:2], first["conversations"]["total"]) == (["a999", "a998"], 4000)
    pages = [look(board, agents_by="id", rows=100, agents_page=page)["agents"] for page in range(10)]
    assert [name for page in pages for name in ids(page)] == [f"a{number}" for number in range(1000)]
    assert look(board, agents_page=10**9)["agents"]["page"] == 124
    found = look(board, search=" A123-2")
    assert (ids(found["agents"]), ids(found["conversations"])) == (["a123"], ["a123-2"])
    assert look(board, agent="a12")["conversations"]["total"] == 4


def test_old_scores_and_repeated_signals_change_nothing(board):
    board.take("scores", score("a", 1, version=2))
    board.take("scores", score("a", 3, version=1))
    for topic, number in [("closures", 2), ("shadow-closures", 3), ("closures", 1), ("closures", 2)]:
        board.take(topic, signal(number, NOW + number))
    state = look(board)
    assert state["totals"]["assigned"] == 1
    shown = [(row["id"], row["shadow"]) for row in state["signals"]["rows"]]
    assert shown == [("s3", True), ("s2", False), ("s1", False)]


def test_pools_and_queues_are_kept_apart(board):
    scene = Scene(board.take)
    scene.open("c", "a", pool="north", queue="sales")
    scene.open("d", "a", pool="north")
    scene.open("c", "b", pool="south")
    scene.wait(3 * 3600)
    scene.write("c", "customer", pool="north")
    scene.wait(20)
    north, south = (look(board, scene.now, pool=pool, queue="sales") for pool in ("north", "south"))
    assert (ids(north["agents"]), ids(south["agents"]), north["pools"]) == (["a"], ["b"], ["north", "south"])
    assert (north["fit"]["risk"]["realised"], south["fit"]["risk"]["realised"]) == (1, 0)
    assert north["fit"]["risk"]["promised"] == pytest.approx(0.1)
    assert [point["realised"] for point in north["fit"]["risks"]] == [0, 1]
    assert look(board, pool="north", queue="")["fit"]["risk"]["realised"] == 0


def test_each_worker_is_judged_by_its_worst_partition(board):
    for partition, worker, age, progress in [
        (0, "well", 1, NOW - 2),
        (1, "slow", 1, NOW - 2),
        (2, "slow", 1, NOW - 61),
        (3, "gone", 60, NOW - 60),
        (4, "new", 0, None),
    ]:
        fields = {"partition": partition, "partitions": 6, "worker": worker, "progress": progress}
        board.take("status", status(NOW - age, **fields))
    assert [
        (it["worker"], it["state"], it["partitions"], it["lag_seconds"]) for it in look(board)["workers"]
    ] == [
        ("well", "healthy", [0], 1),
        ("slow", "behind", [1, 2], 60),
        ("gone", "silent", [3], 0),
        ("new", "starting", [4], None),
        (None, "missing", [5], None),
    ]


def test_a_pool_is_in_step_while_its_own_worker_is(board):
    board.take("status", status(partitions=2))
    board.take("status", status(NOW - 60, partition=1, partitions=2, pools={"south": {}}))
    found = {pool: look(board, pool=pool)["worker_states"] for pool in ("default", "south")}
    assert found == {"default": ["healthy"], "south": ["silent"]}


def test_unreadable_records_are_counted_and_spoil_nothing(board):
    board.take("scores", score("a", 1))
    for topic, record in [
        ("scores", {"agent_id": "b"}),
        ("closures", signal(1, NOW, p_done=math.nan)),
        ("closures", signal(2, NOW) | {"at": "soon"}),
        ("residuals", {"kind": "fit", "at": NOW, "risk": []}),
        ("residuals", {"kind": "points", "conversation_id": "c", "points": [{"index": "x"}]}),
        ("status", status(format=2)),
        ("residuals", {"kind": "of a later release"}),
    ]:
        board.take(topic, record)
    state = look(board)
    assert (state["skipped"], ids(state["agents"]), state["signals"]["total"]) == (6, ["a"], 0)


def test_waiting_customers_come_from_the_status_or_else_from_the_scores(board):
    listed = [
        {"conversation_id": name, "reply_owed": True, "waiting_since": iso(NOW - waited)}
        for name, waited in [("brief", 5), ("long", 500)]
    ]
    board.take("scores", score("a", 2, conversations=listed, replies_owed=2))
    assert look(board)["waiting"] == {"count": 2, "unassigned": None, "since": NOW - 500}
    assert ids(look(board, conversations_show="owed")["conversations"]) == ["long", "brief"]
    pool = {"waiting": 5, "waiting_unassigned": 3, "longest_waiting_since": iso(NOW - 900)}
    board.take("status", status(pools={"default": pool}))
    assert look(board)["waiting"] == {"count": 5, "unassigned": 3, "since": NOW - 900}


def test_bots_and_absent_agents_are_not_counted_as_online(board):
    for record in score("here"), score("bot", bot=True), score("gone", last_seen_at=iso(NOW - 5 * DAY)):
        board.take("scores", record)
    state = look(board, agents_by="id")
    assert [row["status"] for row in state["agents"]["rows"]] == ["bot", "absent", "online"]
    assert [state["totals"][name] for name in ("online", "absent", "room")] == [1, 1, 4]


def test_forgotten_agents_old_queues_and_empty_pools_are_dropped(board):
    board.take("scores", score("stays"))
    board.take("scores", score("a", pool="trial"))
    board.take("closures", signal(1, NOW, pool="trial"))
    for queue, at in [("old", NOW), ("new", NOW + 7 * DAY)]:
        board.take("residuals", {"kind": "fit", "queue": queue, "at": at})
    board.take("scores", score("a", pool="trial", version=2, status="offline", forgotten=True))
    board.take("status", status())
    assert (look(board)["pools"], look(board, pool="trial")["totals"]["agents"]) == (["default", "trial"], 0)
    board.take("status", status(NOW + 8 * DAY))
    state = look(board)
    assert (state["pools"], [it["queue"] for it in state["queues"]]) == (["default"], ["new"])


def test_the_past_is_bounded(board, monkeypatch):
    monkeypatch.setattr(traces, "MOST_TRACES", 3)
    monkeypatch.setattr(boards, "MOST_SIGNALS", 5)
    scene = Scene(board.take)
    for number in range(8):
        scene.open(f"c{number}", f"a{number}")
    scene.wait(3 * 3600)
    scene.open("long", "b", *["customer"] * (traces.MOST_PIECES + 10))
    sent = sorted(parse_time(it.record["at"]) for it in scene.sent if it.topic == "closures")
    assert [row["at"] for row in look(board)["signals"]["rows"]] == sent[:-6:-1]
    assert len(look(board, conversation="long")["conversation"]["pieces"]) == traces.MOST_PIECES
    assert board.traces.get("default", "c0") is None
    assert len(look(board, conversation="c0")["conversation"]["pieces"]) == 1  # from its score alone
