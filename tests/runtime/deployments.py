"""A whole Ebbtide behind its HTTP routes, as processes: `ebbtide run`, or a worker with `ebbtide serve`."""

import http.client
import json
import subprocess
import time
import urllib.error
import urllib.request

from ebbtide.cli.demo.local_kafka import free_port
from ebbtide.cli.main import main
from tests.support import DIRECT, EBBTIDE, PATIENCE_SECONDS, metric_in, wait_for, write_config


def message(conversation, sender, ago=0.0, **fields):
    record = {"conversation_id": conversation, "timestamp": time.time() - ago, "sender": sender}
    return {"kind": "messages", **record, **fields}


def move(conversation, action, ago=0.0, **fields):
    record = {"conversation_id": conversation, "timestamp": time.time() - ago, "action": action}
    return {"kind": "assignments", **record, **fields}


def online(agent, ago=0.0, **fields):
    return {
        "kind": "presence",
        "agent_id": agent,
        "timestamp": time.time() - ago,
        "status": "online",
        **fields,
    }


def answered(conversation, ago=0.0, **fields):
    return [
        message(conversation, "customer", ago + 0.1, **fields),
        message(conversation, "agent", ago, **fields),
    ]


class Deployment:
    def __init__(self, settings, folder, *flags, command=EBBTIDE):
        folder.mkdir(parents=True, exist_ok=True)
        self.settings, self.folder, self.port, self.processes = settings, folder, free_port(), []
        self._flags, self._command = flags, command
        self.config = write_config(settings, folder / "ebbtide.toml")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()

    def launch(self, *words):
        with (self.folder / "log").open("ab") as log:
            command = [*self._command, *map(str, words), "--config", self.config]
            self.processes.append(subprocess.Popen(command, cwd=self.folder, stdout=log, stderr=log))

    def log(self):
        return (self.folder / "log").read_text(errors="replace")

    def kill(self):
        while self.processes:
            (process := self.processes.pop()).kill()
            process.wait()

    def wait_until_ready(self, port=None):
        def is_ready():
            assert all(it.poll() is None for it in self.processes), self.log()[-5000:]
            return self.request("/ready", port=port)[0] == 200

        wait_for(is_ready, "/ready")
        return self

    def request(self, path, body=None, headers=None, port=None):
        """The status, or None if nothing answers, and the body, parsed if it is JSON."""
        data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
        request = urllib.request.Request(f"http://127.0.0.1:{port or self.port}{path}", data, headers or {})
        try:
            try:
                response = DIRECT.open(request, timeout=PATIENCE_SECONDS)
            except urllib.error.HTTPError as error:
                response = error
            with response:
                is_json = response.headers.get_content_type() == "application/json"
                return response.status, json.load(response) if is_json else response.read().decode()
        except (OSError, http.client.HTTPException) as error:
            return None, str(error)

    def get(self, path):
        status, body = self.request(path)
        assert status == 200, body
        return body

    def metric(self, name, **labels):
        return metric_in(self.get("/metrics"), name, **labels)

    def post(self, records, query=""):
        status, body = self.request(f"/events{query}", records)
        assert status == 200, body
        return body

    def signals(self, after="", query=""):
        """All that there are now."""
        found = []
        while (page := self.get(f"/signals?after={after}{query}"))["signals"]:
            found, after = found + page["signals"], page["next"]
        return found

    def kinds(self, conversation):
        return [it["kind"] for it in self.signals() if it["conversation_id"] == conversation]

    def conversation(self, name, query="", **fields):
        """Once it has these fields."""

        def found():
            status, state = self.request(f"/conversations/{name}{query}")
            return status == 200 and fields.items() <= state.items() and state

        return wait_for(found, f"{name} to have {fields}")

    def command(self, *words):
        return main([*map(str, words), "--config", str(self.config), *self.where])


class OneProcess(Deployment):
    @property
    def data(self):
        return self.folder / "data"

    @property
    def where(self):
        return "--data-dir", str(self.data)

    def launch_run(self, *flags):
        self.launch("run", *self.where, "--port", self.port, *self._flags, *flags)

    def start(self, *flags):
        self.launch_run(*flags)
        return self.wait_until_ready()

    def restart_service(self, *flags):
        self.kill()
        self.start(*flags)


class OnKafka(Deployment):
    where = ()

    def start(self, *flags):
        self.launch("worker", "--port", worker_port := free_port(), *self._flags)
        self.launch("serve", "--port", self.port, *self._flags, *flags)
        return self.wait_until_ready(worker_port).wait_until_ready()

    def restart_service(self, *flags):
        (serve := self.processes.pop()).kill()
        serve.wait()
        self.launch("serve", "--port", self.port, *self._flags, *flags)
        self.wait_until_ready()
