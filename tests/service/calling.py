"""The service on loopback, and a plain HTTP client for it."""

import asyncio
import http.client
import json
import threading
from contextlib import contextmanager
from urllib.parse import urlsplit


@contextmanager
def serving(service):
    loop, listening = asyncio.new_event_loop(), service.listen()
    address = loop.run_until_complete(listening.__aenter__())
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    try:
        yield urlsplit(address).netloc
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.run_until_complete(listening.__aexit__(None, None, None))
        loop.close()


class Caller:
    def __init__(self, host):
        self.host = host

    def __call__(self, path, body=None, headers=None):
        """POSTs if there is a body. Returns the status and the JSON."""
        connection = http.client.HTTPConnection(self.host, timeout=60)
        payload = json.dumps(body) if isinstance(body, dict) else body
        connection.request("GET" if body is None else "POST", path, payload, headers or {})
        response = connection.getresponse()
        self.headers, content = response.headers, response.read()
        connection.close()
        return response.status, json.loads(content or "null")
