"""Events as short lines, such as `7 09:00:45 agent by 21 #2 4w`, and the cases with their right ones."""

import json
import math
from pathlib import Path

from ebbtide.engine.events import Assignment, Message
from ebbtide.engine.inputs.decoding import Decoder
from ebbtide.engine.inputs.mapping import Source
from ebbtide.engine.inputs.presets import program_of
from ebbtide.engine.inputs.times import iso

NINE = 1772442000
"""2026-03-02 09:00:00 UTC."""

FOLDER = Path(__file__).with_name("cases")
CASES = {
    "sunshine-batch.jsonl": ("sunshine", """
        s1 09:00:00 customer #m1 4w
        s1 09:00:40 agent #m2 5w
        s2 09:00:41 customer #m3 5w
        s1 09:00:42 customer #m4 3w"""),
    "connect-sns.jsonl": ("amazon-connect", """
        k1 09:00:00 customer #m1 5w
        k1 09:00:30 agent #m2 4w"""),
    "twilio-author.jsonl": ("twilio", """
        CH01 09:00:00 customer #IM1 4w
        CH01 09:00:20 agent by ida #IM2 4w
        CH01 09:00:50 customer #IM3 2w
        CH01 09:01:10 agent by omar #IM4 3w
        CH01 09:01:30 system #IM5 2w"""),
    "twilio-array.jsonl": ("twilio", """
        CH01 09:00:00 customer #IM1 4w
        CH01 09:00:03 customer #IM2 3w"""),
    "chatwoot-utc-time.jsonl": ("chatwoot", """
        7 09:00:00 customer #1 3w
        7 09:00:45 agent by 21 #2 4w"""),
    "chatwoot-updates.jsonl": ("chatwoot", """
        7 09:00:10 assigned by 21
        7 09:01:00 snoozed
        7 09:10:00 woken
        7 09:10:00 assigned by 22
        7 09:13:20 unassigned
        7 09:15:00 closed"""),
    "chatwoot-two-accounts.jsonl": ("chatwoot", """
        7 09:00:00 customer #100 4w
        2:7 09:00:05 customer #101 3w
        2:7 09:00:30 agent by 21 #102 3w"""),
    "debezium-microseconds.jsonl": ("chatwoot", """
        52 09:00:00.25 customer #1 4w
        52 09:01:01.5 agent #2 3w
        52 11:01:40 customer #3 2w"""),
    "intercom-html.jsonl": ("intercom", """
        410 09:00:00 customer #p1 3w
        410 09:00:05 customer #p2 0w"""),
    "tiledesk-webhooks.jsonl": ("tiledesk", """
        t1 08:25:55.517 customer #ea08 6w
        t1 08:25:55.18 unassigned
        t1 08:25:57.163 bot #ea33 7w
        t1 08:25:58.638 assigned by e976
        t1 08:25:58.766 system #ea5d 15w
        08:25:58.845 online by e976
        t1 08:26:00.03 agent by e976 #ea7c 8w
        t1 08:26:01.373 customer #ea9f 3w
        t1 08:26:02.824 note by e976 #ead1 4w
        t1 08:26:04.287 assigned by e98c
        t1 08:26:07.199 closed
        t1 08:26:07.287 system #eb6b 2w
        t1 08:26:08.557 customer #eb86 5w
        t1 08:26:10.053 assigned by e98c
        t1 08:26:11.386 unassigned
        08:26:12.738 away by e976"""),
    "rocketchat-messages.jsonl": ("rocketchat", """
        room1 09:00:02 customer #m1 4w
        room1 09:00:40 agent by ag1 #m2 2w
        room1 09:01:30 agent by ag2 #m3 4w"""),
    "livechat-export.json": ("livechat", """
        LC1 09:00:00 customer 4w
        LC1 09:00:25 agent by ida@example.com 3w
        LC1 09:01:10 customer 3w
        LC1 09:11:40 closed
        LC2 09:01:40 customer 3w
        LC2 09:02:10 agent by ida@example.com 3w
        LC2 09:15:00 closed"""),
}  # fmt: skip


def right_lines(case):
    return [text.strip() for text in CASES[case][1].strip().splitlines()]


def records_of(case):
    content = (FOLDER / case).read_bytes()
    return content.splitlines() if case.endswith(".jsonl") else [content]


def line(event):
    """`event` has the fields of the input topics."""
    words = event.get("words")
    parts = [
        event.get("conversation_id"),
        iso(event["timestamp"])[11:-1].rstrip("0").rstrip("."),
        event.get("sender") or event.get("action") or event["status"],
        event.get("answers") and "answers",
        event.get("agent_id") and f"by {event['agent_id']}",
        event.get("id") and f"#{event['id']}",
        words is not None and f"{words:g}w",
    ]
    return " ".join(part for part in parts if part)


def at(seconds):
    return iso(NINE + seconds)


class Preset:
    """`switches` edit the program as a user would: `bots_answer="true"`."""

    def __init__(self, name, **switches):
        program = program_of(name)
        for switch, value in switches.items():
            before, _, rest = program.partition(f"def {switch}: ")
            program = f"{before}def {switch}: {value};{rest.partition(';')[2]}"
        self._decoder = Decoder([Source(jq=program) if switches else Source(preset=name)])

    def decode(self, record):
        return self._decoder.decode(json.dumps(record).encode(), math.inf)

    def events(self, *records):
        decoded = [self.decode(record) for record in records]
        assert [it.cause for it in decoded if it.cause] == []
        return [event for it in decoded for event in it.events]

    def lines(self, *records):
        return [line(event._asdict()) for event in self.events(*records)]

    def roles(self, *records):
        """Each event's sender, action or status."""
        field = {Message: "sender", Assignment: "action"}
        return [getattr(event, field.get(type(event), "status")) for event in self.events(*records)]
