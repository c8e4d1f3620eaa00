"""A platform with Ebbtide connected to it through a gate, and the chats that each test needs."""

import time
from contextlib import ExitStack, suppress

from ebbtide.engine.inputs.times import parse_time
from ebbtide.runtime.connector_settings import ConnectorSettings
from ebbtide.streams.settings import Settings
from tests.connectors.gate import Gate
from tests.runtime.deployments import OneProcess
from tests.support import changed, wait_for, write_config

QUESTION, ANSWER = "Where is parcel 4417?", "It left the zanzibar depot today."
REMINDER, WARNING = ConnectorSettings().remind_text, ConnectorSettings().warn_text
TIMEOUT_SECONDS = 3


class Centre(ExitStack):
    def __init__(self, platform, folder):
        super().__init__()
        self.platform, self.folder, self.ebbtide = platform, folder, None
        self.gate = self.enter_context(Gate(platform.url))
        self.ana, self.ben, *_ = platform.agents

    def __exit__(self, *failure):
        if self.ebbtide and self.ebbtide.processes:
            print(self.ebbtide.log()[-6000:])
        return super().__exit__(*failure)

    def configure(self, *, webhooks=False, rule=None, base=None, kind=OneProcess, **connector):
        """For the next start."""
        own = {"url": self.gate.address, "sync_seconds": 0.5, "actions": ["remind", "close"]}
        if webhooks:
            own["webhook_url"] = f"{self.gate.address}/hook"
            own |= self.platform.subscribe_by_hand(own["webhook_url"])
        rule = {"timeout_seconds": TIMEOUT_SECONDS} | (rule or {})
        connector = self.platform.settings | own | connector
        settings = changed(base or Settings(), connector=connector, rule=rule, lateness_seconds=0.5)
        if self.ebbtide:
            write_config(settings, self.ebbtide.config)
        else:
            self.ebbtide = self.enter_context(kind(settings, self.folder))
            self.gate.ebbtide_url = f"http://127.0.0.1:{self.ebbtide.port}"
        return self

    def start(self, **settings):
        self.configure(**settings).ebbtide.kill()
        return self.ebbtide.start()

    # Chats

    def next_second(self):
        """Where times are whole seconds, nothing else tells what came first."""
        if self.platform.name != "tiledesk":
            time.sleep(1.05 - time.time() % 1)

    def waiting(self, count=1):
        with self.gate.held():
            chats = [self.platform.open_chat(QUESTION) for _ in range(count)]
            for chat in chats:
                self.platform.assign(chat, self.ana)
        return chats

    def finished(self, count=1):
        with self.gate.held():
            return self.answer(*self.waiting(count))

    def answer(self, *chats):
        self.next_second()
        for chat in chats:
            self.platform.agent_writes(chat, self.platform.holder(chat) or self.ana, ANSWER)
        return [*chats]

    # What became of them

    def notes(self, chat):
        return sum(it.is_private and it.text == REMINDER for it in self.platform.written(chat))

    def warnings(self, chat):
        return sum(not it.is_private and it.text == WARNING for it in self.platform.written(chat))

    def logged(self, chat, outcome):
        """The action and the reason of each entry."""
        entries = self.ebbtide.get(f"/actions?conversation_id={chat}")["actions"]
        return [(it["action"], it["reason"]) for it in entries if it["outcome"] == outcome]

    def done(self, chat):
        return [action for action, _ in self.logged(chat, "done")]

    def wait_until_due(self, *chats):
        for chat in chats:
            wait_for(lambda chat=chat: self.logged(chat, "skipped"), "an action to be put off", 60)

    def ends_with(self, *, closed=(), waiting=()):
        """Each finished chat is closed. Each waiting customer's is open, and has one reminder."""

        def outcome():
            return [self.platform.is_closed(it) for it in closed], [
                (self.platform.is_closed(it), self.notes(it)) for it in waiting
            ]

        wanted = [True] * len(closed), [(False, 1)] * len(waiting)
        with suppress(AssertionError):
            wait_for(lambda: outcome() == wanted, seconds=60)
        self.let_signals_pass()
        assert (found := outcome()) == wanted, found

    def let_signals_pass(self):
        """Until every timer that is running now has fired, and been acted on."""
        until = time.time() + TIMEOUT_SECONDS + 1

        def has_passed():
            status = self.ebbtide.get("/actions?limit=0")["connector"]
            return parse_time(status["read_until"]) > until

        wait_for(has_passed, "progress", 60)

    def assert_nothing_is_kept_of(self, *secrets):
        """Apart from the settings, in any file of Ebbtide's."""
        files = [it for it in self.folder.rglob("*") if it.is_file() and it.suffix != ".toml"]
        token = self.platform.settings["token"].removeprefix("JWT ")
        for secret in ("parcel", "zanzibar", token, *secrets):
            assert not [it for it in files if secret.encode() in it.read_bytes()]
