"""The plain ζ rule keeps its promise when the model is true, from events to signals."""

import math
from collections import Counter
from itertools import islice

import pytest

from ebbtide.engine.settings import EngineSettings
from ebbtide.models import BUILT_IN
from ebbtide.offline.replay import replay
from ebbtide.offline.traffic import simulate_centre

CONVERSATIONS = 10_000


@pytest.mark.parametrize("name", ["paper-bhp", "paper-clockbhp"])
@pytest.mark.slow
def test_one_close_in_ten_is_premature_while_concurrency_changes(name):
    log = simulate_centre(BUILT_IN[name], CONVERSATIONS, seed=3)
    settings = EngineSettings(model=name, rule={"when_reply_owed": "close"})
    by_kind = {"close": set(), "revoked": set()}
    for _, _, record in replay(log, settings, only=["closures"]):
        if record["kind"] in by_kind:
            by_kind[record["kind"]].add(record["conversation_id"])
    scores = islice(replay(log, settings, only=["scores"]), 5000)
    concurrencies = Counter(score.record["concurrency"] for score in scores)
    assert len(by_kind["close"]) == CONVERSATIONS
    assert sum(count > 100 for count in concurrencies.values()) >= 3
    error = math.sqrt(0.1 * 0.9 / CONVERSATIONS)
    assert len(by_kind["revoked"]) / CONVERSATIONS == pytest.approx(0.1, abs=3 * error)
