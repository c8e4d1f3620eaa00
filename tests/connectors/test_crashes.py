import threading
from contextlib import contextmanager

import pytest

from tests.connectors.centre import QUESTION
from tests.support import wait_for

pytestmark = pytest.mark.slow

WARNING = {"actions": ["remind", "warn", "close"], "rule": {"warn_after_seconds": 1, "timeout_seconds": 3600}}


@contextmanager
def killed_at(centre, hooks, deed, **settings):
    """Ebbtide is killed at that point of its next such call, and started again."""

    def kill():
        centre.ebbtide.kill()
        killed.set()
        return True

    hooks[deed], killed = kill, threading.Event()
    yield
    assert killed.wait(60), f"no {deed} came"
    centre.configure(**settings).ebbtide.launch_run()  # the next kill may come before it is ready


@pytest.mark.parametrize("side", ["before", "after"])
def test_a_kill_on_either_side_of_a_call_neither_repeats_nor_forgets_it(centre, platform, side):
    gate, hooks = centre.gate, getattr(centre.gate, side)
    centre.start()
    with killed_at(centre, hooks, "remind"):
        (waiting,) = centre.waiting()
    with killed_at(centre, hooks, "close"):
        (finished,) = centre.finished()
    centre.ebbtide.wait_until_ready()
    centre.ends_with(closed=[finished], waiting=[waiting])

    # Here the close also loses a race, and the kill comes before the chat is read again.
    with killed_at(centre, hooks, "reopen", **WARNING), killed_at(centre, gate.after, "close"):
        gate.before["close"] = lambda: platform.customer_writes(raced, QUESTION)
        (raced,) = centre.finished()
    with killed_at(centre, hooks, "warn", **WARNING):
        (warned,) = centre.finished()
    centre.ebbtide.wait_until_ready()
    wait_for(lambda: centre.done(warned) == ["warn"], "the warning", 60)
    centre.ends_with(closed=[finished], waiting=[waiting, raced])
    assert centre.warnings(warned) == 1
    assert [centre.done(it) for it in (waiting, finished, raced)] == [
        ["remind"],
        ["close"],
        ["close", "reopen", "remind"],
    ]
