"""The short soak. `make soak` runs the long one."""

import pytest

from tests.soak.__main__ import RULES
from tests.soak.centre import Centre, Plan
from tests.soak.weeks import DAY


@pytest.mark.slow
def test_weeks_of_shifts_nights_bots_leavers_a_holiday_and_an_outage():
    audit = Centre(Plan(weeks=8, chats_a_day=10, settings=RULES["timeout"])).run()
    assert not audit.faults, "\n".join(map(str, audit.faults[:3]))
    assert audit.seen.keys() >= {
        "customer at night",
        "expired",
        "goodbye",
        "hold in the outage",
        "leaver",
        "message while snoozed",
        "pick after a lapse",
        "pick while all are absent",
        "pick with an absent agent online",
        "preference",
        "reopening",
        "reply_owed",
        "restart",
        "settled by the bot",
        "settled week",
        "transfer",
    }


def test_the_audit_notices_a_worker_without_its_safeguards():
    rule = {"timeout_seconds": 900, "when_reply_owed": "close"}
    careless = {"rule": rule, "silence_expected_messages": 0, "absent_after_seconds": 999 * DAY}
    found = {fault.what for fault in Centre(Plan(weeks=2, chats_a_day=6, settings=careless)).run().faults}
    assert found >= {
        "close for a waiting customer",
        "close while the feed was dead",
        "an absent agent was preferred",
    }
