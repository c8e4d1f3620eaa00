import json
from collections import Counter, defaultdict
from itertools import pairwise

import numpy as np
import pytest
from scipy import stats

from ebbtide.cli.main import main
from ebbtide.engine.events import Assignment
from ebbtide.engine.inputs.decoding import validate
from ebbtide.models import BUILT_IN, EbbtideError, Model
from ebbtide.models.forecast import decays_per_second, mean_conversation_length
from ebbtide.models.intensity import NO_TAIL, masses_at
from ebbtide.offline.files import read_log
from ebbtide.offline.history import history_of
from ebbtide.offline.log import events_of
from ebbtide.offline.traffic import simulate_centre
from ebbtide.offline.traffic.centre import START

BHP = BUILT_IN["paper-bhp"]


def judged(model, conversations):
    """The log-likelihood, and the p-value of each party's integrated rate between messages being Exp(1)."""
    packed, spent, gaps, likelihood = model.packed(), np.zeros(2), ([], []), 0.0
    for index in range(len(conversations)):
        rows, path = conversations.rows_of(index), conversations.path_of(index)
        end = conversations.observed_until[index]
        times = np.unique([*rows[:, 0], *path[(path[:, 0] > rows[0, 0]) & (path[:, 0] < end), 0], end])
        senders = {time: int(sender) for time, sender in rows[1:, :2]}
        for start, stop in pairwise(times):
            masses = masses_at(packed, rows[rows[:, 0] <= start], NO_TAIL, path, start)
            decays = decays_per_second(model, path[path[:, 0] <= start][-1, 1])
            left = masses * np.exp(-decays * (stop - start))
            spent += (masses - left).reshape(2, 2).sum(axis=1)
            if (sender := senders.get(stop)) is not None:
                likelihood += np.log((left * decays).reshape(2, 2)[sender].sum()) - spent[sender]
                gaps[sender].append(spent[sender])
                spent[sender] = 0
    return likelihood, min(stats.kstest(party, "expon").pvalue for party in gaps)


@pytest.mark.parametrize("name", BUILT_IN)
@pytest.mark.slow
def test_messages_follow_the_model_under_the_changing_concurrency(name):
    log = simulate_centre(BUILT_IN[name], 1500, 3, agents=2, arrivals_per_hour=6, close_at_confidence=0.9)
    conversations = history_of(log).conversations
    likelihood, p_value = judged(BUILT_IN[name], conversations)
    assert p_value > 0.001
    if twin := {"paper-sysbhp": "paper-clockbhp", "paper-clockbhp": "paper-sysbhp"}.get(name):
        assert likelihood > judged(BUILT_IN[twin], conversations)[0] + 10


def test_by_default_ends_are_natural_and_agents_hold_about_five():
    log = simulate_centre(BHP, 20_000, 1, agents=20)
    conversations = history_of(log).conversations
    lengths = conversations.lengths
    assert abs(lengths.mean() - mean_conversation_length(BHP)) < 4 * stats.sem(lengths)
    open_seconds = (conversations.observed_until - conversations.first_times).sum()
    assert open_seconds / np.ptp(conversations.first_times) / 20 == pytest.approx(5, abs=0.3)
    assert conversations.first_times[0] == START
    gaps = np.diff(conversations.first_times)
    assert stats.kstest(gaps / gaps.mean(), "expon").pvalue > 0.001


def test_an_overloaded_centre_routes_to_the_lightest_load_within_capacity():
    log = simulate_centre(BHP, 300, 2, agents=3, capacity=2, arrivals_per_hour=3)
    loads, holder, peak = Counter(a1=0, a2=0, a3=0), {}, 0
    for event in list(events_of(log))[3:]:
        if not isinstance(event, Assignment):
            assert holder[event.conversation_id] == event.agent_id
        elif event.action == "assigned":
            assert loads[event.agent_id] == min(loads.values()) < 2
            loads[event.agent_id] += 1
            holder[event.conversation_id] = event.agent_id
            peak = max(peak, loads.total())
        else:
            loads[holder.pop(event.conversation_id)] -= 1
    assert (peak, holder, len(log.assignments)) == (6, {}, 600)


def test_a_timeout_closes_that_long_after_the_last_message():
    log = simulate_centre(BUILT_IN["paper-sysbhp"], 300, 2, close_after_seconds=600)
    conversations = history_of(log).conversations
    assert conversations.observed_until - conversations.last_times == pytest.approx(600, abs=1e-5)


def test_a_model_in_which_nobody_answers_gives_single_messages():
    assert len(simulate_centre(Model(form="uhp", alpha=0.0, beta=1.0), 50, 0).messages) == 50


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"conversations": 0}, "conversations"),
        ({"conversations": 40_000_000}, "over the limit"),
        ({"seed": -1}, "seed"),
        ({"agents": 0}, "agents"),
        ({"arrivals_per_hour": float("nan")}, "arrivals_per_hour"),
        ({"arrivals_per_hour": 1e-6}, "year 5000"),
        ({"close_at_confidence": 1}, "close_at_confidence"),
        ({"close_at_confidence": 0.9, "close_after_seconds": 60}, "not both"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(EbbtideError, match=cause):
        simulate_centre(BHP, **{"conversations": 100, "seed": 0} | options)


def simulate(folder, *flags):
    assert main(["simulate", "--model", "paper-bhp", "--conversations=60", f"--out={folder}", *flags]) == 0
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_seed_fixes_every_byte(tmp_path):
    first = simulate(tmp_path / "a", "--seed=5")
    assert set(first) == {"messages.jsonl", "assignments.jsonl", "presence.jsonl"}
    assert first == simulate(tmp_path / "b", "--seed=5") != simulate(tmp_path / "c", "--seed=6")


def test_each_line_is_a_valid_record_of_the_same_event(tmp_path):
    pool = 'the "é\\" pool'
    files, expected = simulate(tmp_path, "--pool", pool), defaultdict(list)
    for event in events_of(simulate_centre(BHP, 60, 0, pool=pool)):
        expected[type(event).__name__].append(event)
    for kind, name in (("messages", "Message"), ("assignments", "Assignment"), ("presence", "Presence")):
        lines = files[f"{kind}.jsonl"].splitlines()
        assert [validate(kind, json.loads(line)) for line in lines] == expected[name]


def test_parquet_holds_the_same_events(tmp_path):
    simulate(tmp_path, "--format=parquet")
    log = read_log(tmp_path / "messages.parquet", tmp_path / "assignments.parquet")
    assert list(events_of(log)) == list(events_of(simulate_centre(BHP, 60, 0)))[3:]


def test_a_run_of_years_starts_early_enough_to_end_in_the_past():
    log = simulate_centre(BUILT_IN["paper-bhp"], 50, seed=1, arrivals_per_hour=1e-3)
    times = log.assignments["timestamp"].to_numpy()
    assert np.ptp(times) > 3 * 365 * 86_400
    assert times.max() <= 1_767_225_600  # 2026-01-01
