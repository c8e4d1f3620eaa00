"""The report: what it recommends, that its settings work, and that any log gives an honest page."""

import base64
import json
import re
import shlex
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import pytest

from ebbtide.cli.main import _parser, main
from ebbtide.engine.closure.rule_selection import RuleSelector
from ebbtide.engine.events import Message
from ebbtide.models import BUILT_IN
from ebbtide.offline.history import history_of
from ebbtide.offline.log import Log, log_of
from ebbtide.offline.replay import replay
from ebbtide.offline.report import Question, deployment_of, recommend, render, study
from ebbtide.offline.report.comparisons import closure_table
from ebbtide.offline.report.measurements import next_message_table
from ebbtide.offline.report.slowdown import replies_in, slowdown_in_words
from ebbtide.offline.report.statistics import who_drives
from ebbtide.offline.traffic import simulate_centre
from ebbtide.offline.tuning import backtest, tune
from ebbtide.offline.tuning.silences import newest
from ebbtide.streams.settings import load_settings
from tests.chats import chats, premature

pytestmark = pytest.mark.slow

BHP = BUILT_IN["paper-bhp"]
TOO_FEW = "The data are too few for a firm recommendation"
HOSTILE = "<script>alert(1)</script>\"'$\\frac{ {{7*7}}\x7f"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(re.sub(r"<style>.*?</style>", "", html, flags=re.DOTALL))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data

    def all(self, name):
        return [attrs for tag, attrs in self.tags if tag == name]


@pytest.fixture(scope="module")
def found():
    """Of a log that nothing cut, beside a timeout of two hours."""
    return study(simulate_centre(BHP, 2400, seed=1), Question(0.1, 7200, terms=1, by=("month",)))


@pytest.fixture(scope="module")
def cut():
    """The platform closed each chat after an hour, and the log has those closes."""
    log = simulate_centre(BHP, 2400, seed=1, close_after_seconds=3600)
    return study(log, Question(terms=1, agents=80, capacity=5))


def page_of(found):
    advice = recommend(found)
    return Page(render(found, advice, deployment_of(found, advice, Path("report.html")), "log.csv"))


def tuned_as(found, **changes):
    return replace(found, tuning=replace(found.tuning, **changes))


def report_on(tmp_path, rows, *flags):
    path = tmp_path / "<b>log.jsonl"
    fields = ("conversation_id", "timestamp", "sender", "agent_id", "queue", "pool")
    path.write_text("".join(json.dumps(dict(zip(fields, row, strict=False))) + "\n" for row in rows))
    assert main(["report", str(path), "--out", str(tmp_path / "report.html"), *flags]) == 0
    return Page((tmp_path / "report.html").read_text(encoding="utf-8"))


def test_the_page_leads_with_the_recommendation_and_needs_nothing_else(found, tmp_path):
    advice = recommend(found)
    deployment = deployment_of(found, advice, tmp_path / "report.html")
    page = Page(render(found, advice, deployment, "log.csv"))
    assert advice.is_firm
    assert re.match(
        r"(Let Ebbtide|Shorten).* your 2 h timeout.* The cost: 10\.\d% of closes .*, up from", advice.headline
    )
    assert page.text.index(advice.headline) < page.text.index("Going live")
    assert "The chosen rule by month" in page.text
    sections = ["recommendation", "settings", "closure", "routing", "data", "model"]
    assert [it["id"] for it in page.all("section")] == sections
    assert not found.missing
    links = [attrs[key] for _, attrs in page.tags for key in ("src", "href") if key in attrs]
    assert all(link.startswith(("data:", "#")) for link in links)
    assert len(page.all("img")) >= 9
    assert not any("open" in it for it in page.all("details"))
    assert all(image["alt"] for image in page.all("img"))
    downloads = {it["download"]: it["href"].partition(",")[2] for it in page.all("a") if "download" in it}
    assert {name: base64.b64decode(text).decode() for name, text in downloads.items()} == deployment.files


def deployed(found, folder, **scope):
    deployment = deployment_of(found, recommend(found), folder / "my report.html", **scope)
    for name, text in deployment.files.items():
        (folder / name).write_text(text, encoding="utf-8")
    return deployment, folder / deployment.settings_name


def test_the_settings_keep_their_promise_on_new_traffic(found, tmp_path):
    deployment, path = deployed(found, tmp_path)
    for command in deployment.commands:
        words = shlex.split(command)[1:]
        assert _parser(words[0]).parse_args(words).config.name == path.name
    log = simulate_centre(BHP, 600, seed=2)
    outputs = [out for out in replay(log, load_settings(path)) if out.topic.endswith("closures")]
    signals = [out for out in outputs if out.record["kind"] in ("close", "reply_owed", "revoked")]
    assert {out.topic for out in signals} == {"shadow-closures"}
    assert premature([out.record for out in signals]).mean() == pytest.approx(0.1, abs=0.04)

    path.write_text(path.read_text().replace("shadow = true", "shadow = false"))
    assert any(out.topic == "closures" for out in replay(log, load_settings(path)))


def test_a_report_on_one_queue_deploys_to_that_queue_alone(found, tmp_path):
    _, path = deployed(found, tmp_path, pool="eu", queue=HOSTILE)
    policies = RuleSelector(load_settings(path), "eu", {})
    assert policies.of(HOSTILE).model.to_dict() == found.tuning.model.to_dict()
    assert policies.of(HOSTILE).rule.shadow
    assert policies.of("other").model.label == "paper-sysbhp"


@pytest.mark.parametrize(
    ("present", "headline"),
    [
        (None, "Close after 10 min of silence, and never close while"),
        (620, "Keep your"),
        (3600, "Shorten your"),
        (60, "Lengthen your"),
    ],
)
def test_a_chosen_timeout_is_put_against_the_present_one(found, present, headline):
    chosen = replace(found.tuning.chosen, rule="timeout", mean_wait_seconds=600.0)
    basis = replace(found.tuning.basis, timeout_seconds=present)
    assert recommend(tuned_as(found, chosen=chosen, basis=basis)).headline.startswith(headline)


@pytest.mark.parametrize(("todays", "is_a_cost"), [(0.05, True), (0.098, False), (0.2, False)])
def test_a_higher_risk_than_todays_is_in_the_headline(found, todays, is_a_cost):
    advice = recommend(tuned_as(found, present=replace(found.tuning.present, risk=todays)))
    assert ("The cost" in advice.headline) == is_a_cost
    assert advice.figures[2].against == f"against {todays:.1%} today"


def test_firmness_depends_on_the_risk_and_on_its_interval(found):
    few = tuned_as(found, risk=0.005)
    assert (recommend(few).headline, recommend(few).figures, recommend(few).table) == (TOO_FEW, [], None)
    assert "Do not change routing or staffing" in page_of(few).text
    assert "Shorten" not in page_of(few).text
    assert recommend(found).routing_warning is None
    unsure = tuned_as(found, chosen=replace(found.tuning.chosen, risk_high=0.4))
    assert recommend(unsure).headline == "The data do not support a firm recommendation"


def test_the_first_screen_has_three_rules_and_each_figure_once_and_needs_no_glossary(found):
    advice = recommend(found)
    today, guarded, _ = rows = advice.table.rows
    chosen = next(row for row in rows if "(chosen)" in row[0])
    gain, agents, cost, _ = advice.figures
    assert (today[0], guarded[0].removesuffix(" (chosen)")) == ("Today's timeout", "Guarded timeout")
    assert (gain.value, gain.against) == (f"{chosen[1]} idle", f"against {today[1]} today")
    assert (cost.value, cost.against) == (f"{chosen[2]} closed too soon", f"against {today[2]} today")
    assert agents.meaning == found.centre.saving.sentence
    below = {row[0]: (row[2], row[4]) for row in closure_table(found.tuning).rows}
    assert all(below[row[0]] == (row[1], row[2]) for row in rows)
    assert not re.search(r"slot|premature|P\(over\)|Hawkes|threshold|\bmass\b", str(advice), re.IGNORECASE)


def test_queues_with_their_own_rules_get_their_own_rows_and_no_blended_saving():
    events = [*chats(700, 1, queue="chat"), *chats(700, 2, pace=60, prefix="e", queue=HOSTILE)]
    mixed = study(log_of(events), Question(natural_ends=True, terms=1))
    advice, page = recommend(mixed), page_of(mixed)
    assert advice.headline.startswith("Close each queue by its own rule")
    assert advice.figures[0].against == "by queue, as the table shows"
    assert {row[0].rpartition(": ")[0] for row in advice.table.rows} == {"chat", HOSTILE}
    assert "The chosen rule by queue" in page.text
    assert not page.all("script")


def test_the_page_gives_the_figure_that_a_backtest_would(found):
    risk = backtest(found.history, found.tuning.model, curves=False).outcome.risk
    assert f"A backtest of this model on this log gives {risk:.1%}" in page_of(found).text


def test_drift_is_a_warning_at_the_top(found):
    text = page_of(tuned_as(found, support=replace(found.tuning.support, drift="It moves."))).text
    assert text.index("Warning. It moves.") < text.index("The gain")


def test_a_cut_log_promises_only_the_added_risk(cut):
    advice, text = recommend(cut), page_of(cut).text
    assert (cut.tuning.risk_basis, cut.tuning.risk, advice.is_firm) == ("added", 0.02, True)
    assert advice.figures[2].against == "on top of today's, which this log hides"
    assert "more of the closes come too soon" in advice.headline
    assert re.search(r"Today's timeout \(inferred\)60 minunknown", text)
    assert "your apparent 60 min timeout" in advice.headline
    assert "Give yours with --present-timeout" in text
    assert re.search("holdout with the platform.s timeout off", text)
    assert cut.centre.saving.agents_today == 80


def test_no_timeout_is_invented(found, cut):
    def from_messages_alone(it):
        return recommend(replace(it, tuning=tune(newest(history_of(Log(it.log.messages)), 800), terms=1)))

    uncut, bare = from_messages_alone(found), from_messages_alone(cut)
    assert uncut.is_firm
    assert "your" not in uncut.headline
    assert "today's share being unknown" in str(uncut)
    assert not bare.is_firm
    assert "looks cut by a timeout" in bare.headline
    assert not bare.figures


@pytest.mark.parametrize("given", [None, 1200, 36_000])
def test_no_saving_or_routing_is_advised_while_the_timeout_is_in_doubt(cut, given):
    tuning = tune(newest(history_of(Log(cut.log.messages)), 1100), None, given, terms=1)
    doubted = replace(cut, tuning=tuning)
    advice = recommend(doubted)
    assert not advice.is_firm
    assert ("disagrees with the timeout given" in advice.headline) == bool(given)
    assert (advice.figures, advice.routing, advice.routing_settings) == (
        [],
        "No change of routing is advised.",
        {},
    )
    assert "Do not change routing or staffing" in page_of(doubted).text


def test_the_settings_carry_what_the_rule_was_tuned_under(found, tmp_path):
    hours = {"timezone": "Asia/Tokyo", "holidays": ["2026-12-25"], "open": {"mon": ["08:00-17:00"]}}
    settings = load_settings(
        hours=hours,
        overrides=[{"queue": "night", "hours": {"open": {"sat": ["22:00-06:00"]}}, "max_per_agent": 2}],
        cues={"thanks": ["danke"]},
        security={"protocol": "SASL_SSL", "username": "u", "password": "secret"},
    )
    _, path = deployed(replace(found, history=replace(found.history, settings=settings)), tmp_path)
    written = load_settings(path)
    assert (written.hours, written.cues) == (settings.hours, settings.cues)
    assert written.hours_for("default", "night") == settings.overrides[0].hours
    assert "security" not in path.read_text()


def test_reply_times_are_measured_and_a_row_has_one_unit():
    events = []
    for index, gap in enumerate([60] * 6 + [86_400] * 4):
        events += [Message(str(index), 1e9, "customer"), Message(str(index), 1e9 + gap, "agent")]
    rows = next_message_table(history_of(log_of(events))).rows
    assert rows[0] == ["The agent answers", "1 min", "1,440 min", "10"]
    assert rows[1][1:] == ["–", "–", "0"]


def test_who_drives_follows_the_model(found):
    def driven(**alpha):
        return who_drives(BHP.with_fields(alpha=alpha, beta=dict.fromkeys(alpha, 1.0)), found.history)

    assert re.match("The customer drives .* 100%", driven(cc=0.5, ca=0.0, ac=0.5, aa=0.0))
    assert driven(cc=0.0, ca=0.5, ac=0.1, aa=0.5).startswith("The agent drives")


def test_a_busy_agent_is_seen_to_slow_down_only_where_that_is_true(found):
    loaded = history_of(simulate_centre(BUILT_IN["paper-clockbhp"], 2400, seed=1))
    slowing, steady = (next(slowdown_in_words(replies_in(it), it)) for it in (loaded, found.history))
    assert 1.3 < float(re.match(r"A busy agent is slower: .* takes (\S+) times as long", slowing)[1]) < 2.2
    assert steady.startswith("There is no clear sign of slowing")


def test_routing_that_wins_is_written_into_the_settings(found, tmp_path):
    winner = {"policy": "activity", "quiet_after_seconds": 60.0, "quiet_weight": 0.5}
    centre = replace(found.centre, routing=replace(found.centre.routing, settings=winner))
    written = load_settings(deployed(replace(found, centre=centre), tmp_path)[1])
    assert written.model_dump(include=set(winner)) == winner


TINY_LOGS = {
    "one message": [("c", 1e9, "customer")],
    "one conversation": [("c", 1e9, "customer"), ("c", 1e9 + 30, "agent")],
    "no replies": [(i, 1e9 + i, "customer") for i in range(1200)],
    "all ties": [(i // 2, 1e9 + i // 2, ("customer", "agent")[i % 2]) for i in range(60)],
    "customers only": [(i // 3, 1e9 + 7 * i, "customer") for i in range(90)],
}


@pytest.mark.parametrize("rows", TINY_LOGS.values(), ids=list(TINY_LOGS))
def test_a_degenerate_log_gets_a_page_that_says_so(tmp_path, rows, capsys):
    page = report_on(tmp_path, rows, "--timeout", "2h")
    assert TOO_FEW in page.text
    assert "s] simulating the centre" in capsys.readouterr().err
    assert re.search("The data do not support this part|Do not act on these figures", page.text)
    assert not re.search(r"\b(nan|inf|None)\b", page.text)


def test_text_from_the_log_stays_text(tmp_path):
    senders = ("customer", "agent")
    rows = [
        (f"{HOSTILE}{i // 4}", 1e9 + 20 * i + i * i % 7, senders[i % 2], HOSTILE, HOSTILE, HOSTILE)
        for i in range(40)
    ]
    page = report_on(tmp_path, [*rows, rows[0]], "--queue", HOSTILE)
    assert "<b>log.jsonl: " in page.text
    assert str(tmp_path) not in page.text
    assert not page.all("script")
    assert not page.all("b")
    assert f"<b>log.jsonl, {HOSTILE}" in page.text
    assert load_settings(tmp_path / "report.settings.toml").overrides[0].queue == HOSTILE


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--risk", "10"], "the risk must be"),
        (["--timeout", "0"], "above 0"),
        (["--out", "log.csv"], "overwrite an input"),
    ],
)
def test_bad_flags_are_refused_before_any_work(flags, cause, capsys):
    assert main(["report", "log.csv", "--out", "report.html", *flags]) == 2
    assert cause in capsys.readouterr().err


def test_stripe_irc_is_too_small_for_a_firm_recommendation(real_data, tmp_path):
    assert main(["report", str(real_data / "stripe_irc.csv.gz"), "--out", str(tmp_path / "report.html")]) == 0
    assert f"<h1>{TOO_FEW}</h1>" in (tmp_path / "report.html").read_text(encoding="utf-8")
