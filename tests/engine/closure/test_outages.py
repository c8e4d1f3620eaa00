"""Time in which no events could be taken puts closes off, and changes nothing else."""

import pytest

from ebbtide.engine.closure.outages import Outage, Outages
from tests.desk import Desk, agent, customer, minutes, seconds


def first_sent(desk, kind, start):
    return next(at for at in range(start, 3000) if kind in desk.until(at + 0.5).kinds())


@pytest.mark.parametrize(("start", "end", "sent"), [(4, 100, 106), (4, 5, 11), (9.5, 100, 101)])
def test_a_close_waits_for_the_rest_of_its_silence_and_for_the_grace(start, end, sent):
    desk = Desk(rule={"timeout_seconds": 600}).play(customer(-1), agent(0), customer(0, "waits")).until(start)
    desk.engine.note_outage(Outage(seconds(start), seconds(end), 60))
    assert first_sent(desk.until(end).restart(), "close", end) == sent
    assert minutes(desk.signals()[0]["at"]) == minutes(desk.signals("waits")[0]["at"]) == 10


def test_warnings_and_expiry_wait_too_and_reminders_do_not():
    desk = Desk(rule={"timeout_seconds": 3600, "warn_confidence": 0.3, "idle_limit_seconds": 7200})
    desk.play(customer(-1), agent(0), customer(0, "waits")).until(0.1)
    desk.engine.note_outage(Outage(seconds(0.1), seconds(1000), 60))
    assert (desk.until(1000.5).kinds(), desk.kinds("waits")) == ([], ["reply_owed"])
    assert desk.until(1100).kinds() == ["warn", "close"]
    assert first_sent(desk, "expired", 1100) == 1120


def test_only_so_many_are_kept_and_the_longest_stay():
    outages = Outages()
    for number in range(100):
        outages.add(Outage(1000 * number, 1000 * number + (500 if number == 3 else 1), 0))
    assert (len(outages), Outage(3000, 3500, 0) in outages, outages[-1].start) == (32, True, 99_000)
