"""What the connectors' suite needs of a chat platform, and the HTTP server under each stand-in."""

import asyncio
import threading
import time
import urllib.request
from abc import ABC, abstractmethod
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import NamedTuple

from aiohttp import web

from tests.support import DIRECT


class Written(NamedTuple):
    """A message on the platform. `by` is "customer", "system", or the id of an agent or the owner."""

    by: str
    text: str
    is_private: bool


class Platform(ABC):
    """One account, as its customers and agents use it. Ids are strings, and every call blocks until done."""

    name: str
    url: str
    """The value of `url` in `[connector]`."""
    settings: dict
    """The rest of `[connector]` that it needs: `platform`, `token`, and `account` if it has one."""
    owner: str
    """The id of the administrator whose token that is. They are none of the `agents`."""
    agents: list[str]
    """Two, both available at first."""

    @abstractmethod
    def open_chat(self, text):
        """A new customer writes. Returns the chat's id. It is in the queue: nothing is assigned by itself."""

    @abstractmethod
    def customer_writes(self, chat, text):
        """To a closed chat too, with whatever that does on this platform."""

    @abstractmethod
    def agent_writes(self, chat, agent, text, *, private=False): ...

    @abstractmethod
    def assign(self, chat, agent):
        """None puts it back in the queue."""

    @abstractmethod
    def close(self, chat):
        """As its agent would."""

    @abstractmethod
    def reopen(self, chat): ...

    @abstractmethod
    def set_available(self, agent, is_available): ...

    @abstractmethod
    def limit_queue_to(self, agents):
        """Only they belong to the department, inbox or team that gets new chats."""

    @abstractmethod
    def is_closed(self, chat): ...

    @abstractmethod
    def holder(self, chat):
        """Its agent, or None."""

    @abstractmethod
    def written(self, chat):
        """Every message and note, oldest first, as `Written` with the text as a person reads it."""

    @abstractmethod
    def subscriptions(self):
        """An (event, URL) pair for each event that is subscribed to, repeats and all."""

    def subscribe_by_hand(self, url):
        """Where the API cannot subscribe, do what a user would. Returns the settings that this adds."""
        return {}


class LoopbackServer:
    """Serves `self.app` from a thread while it is entered."""

    def __init__(self):
        self.app = web.Application(client_max_size=2**24)
        self._loop = asyncio.new_event_loop()

    def __enter__(self):
        self._runner = web.AppRunner(self.app, access_log=None, shutdown_timeout=0.1)
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        asyncio.run_coroutine_threadsafe(self._listen(), self._loop).result()
        return self

    async def _listen(self):
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", 0).start()
        self.address = f"http://127.0.0.1:{self._runner.addresses[0][1]}"

    def __exit__(self, *_):
        asyncio.run_coroutine_threadsafe(self._runner.cleanup(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()


class StandIn(LoopbackServer, Platform):
    """Handlers and tests share its state under `lock`."""

    def __init__(self):
        super().__init__()
        self.lock = threading.RLock()
        self.ago = 0.0
        """Whatever happens is dated this many seconds back, to make a history."""
        self._sender = ThreadPoolExecutor(1)

    def now(self):
        return time.time() - self.ago

    def deliver(self, url, body, headers):
        """Send a webhook in the background, once."""

        def send():
            with suppress(OSError):
                DIRECT.open(urllib.request.Request(url, body, headers), timeout=5).close()

        self._sender.submit(send)

    def __exit__(self, *_):
        super().__exit__()
        self._sender.shutdown(cancel_futures=True)

    @property
    def url(self):
        return self.address
