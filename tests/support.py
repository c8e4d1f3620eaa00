"""Drive the product from outside: worker processes, and topics through librdkafka."""

import json
import os
import subprocess
import sys
import time
import urllib.error
import urllib.request
import uuid
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, Self, TypeVar

import confluent_kafka
from confluent_kafka.admin import AdminClient, ConfigResource, NewTopic
from prometheus_client.parser import text_string_to_metric_families
from pydantic import BaseModel, SecretStr

from ebbtide.cli.demo.local_kafka import free_port
from ebbtide.streams.settings import Settings

ROOT = Path(__file__).resolve().parent.parent
SHARED = ROOT.parent / "shared"
PATIENCE_SECONDS = 120
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))
"""Opens an address without the environment's proxy."""
EBBTIDE = (sys.executable, "-m", "ebbtide.cli")

Record = dict[str, Any]
_Result = TypeVar("_Result")


def wait_for(
    condition: Callable[[], _Result], what: str = "the condition", seconds: float = PATIENCE_SECONDS
) -> _Result:
    """The first true value that `condition` returns."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"waited {seconds} s for {what}"
        time.sleep(0.1)
    return result


def fresh_settings(bootstrap: str, **changes: Any) -> Settings:
    """With a prefix that nothing else uses."""
    return Settings(bootstrap=bootstrap, prefix=f"test-{uuid.uuid4().hex[:8]}.", **changes)


def changed(settings: Settings, **changes: Any) -> Settings:
    """A validated copy, so `model="paper-bhp"` and `rule={...}` work as in a settings file."""
    return Settings(**{name: getattr(settings, name) for name in settings.model_fields_set} | changes)


def write_config(settings: Settings, path: Path) -> Path:
    lines = (f"{key} = {_toml(value)}\n" for key, value in _given(settings).items())
    path.write_text("".join(lines), encoding="utf-8")
    return path


def _given(section: BaseModel) -> dict[str, Any]:
    return {name: value for name, value in section if name in section.model_fields_set and value is not None}


def _toml(value: Any) -> str:
    if isinstance(value, BaseModel):
        value = _given(value)
    if isinstance(value, Mapping):
        pairs = (f"{_toml(key)} = {_toml(item)}" for key, item in value.items() if item is not None)
        return "{" + ", ".join(pairs) + "}"
    if isinstance(value, list | tuple | frozenset):
        return "[" + ", ".join(map(_toml, value)) + "]"
    plain = value.get_secret_value() if isinstance(value, SecretStr) else value
    return json.dumps(plain, default=str, ensure_ascii=False)


def metric_in(text: str, name: str, **labels: str) -> float:
    """The sum of the samples with this name and these labels."""
    samples = (sample for family in text_string_to_metric_families(text) for sample in family.samples)
    return sum(s.value for s in samples if s.name == name and labels.items() <= s.labels.items())


class Worker:
    """An `ebbtide worker` process. `command` replaces the launcher, to inject a fault."""

    def __init__(
        self,
        settings: Settings,
        folder: Path,
        *flags: str,
        env: Mapping[str, str] | None = None,
        command: Iterable[str] = EBBTIDE,
    ) -> None:
        folder.mkdir(parents=True)
        self.folder, self.port = folder, settings.port or free_port()
        config = write_config(settings, folder / "ebbtide.toml")
        with (folder / "log").open("wb") as log:
            self.process = subprocess.Popen(
                [*command, "worker", "--config", str(config), "--port", str(self.port), *flags],
                cwd=folder,
                env=os.environ | dict(env or {}),
                stdout=log,
                stderr=log,
            )

    def log(self) -> str:
        return (self.folder / "log").read_text(errors="replace")

    def get(self, path: str) -> tuple[int | None, str]:
        """Status and body; no status if nothing answers."""
        try:
            with DIRECT.open(f"http://127.0.0.1:{self.port}{path}", timeout=10) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()
        except OSError as error:
            return None, str(error)

    def metric(self, name: str, **labels: str) -> float:
        status, text = self.get("/metrics")
        assert status == 200, text
        return metric_in(text, name, **labels)

    def wait_until_ready(self) -> None:
        def is_ready() -> bool:
            assert self.process.poll() is None, f"the worker exited:\n{self.log()[-5000:]}"
            return self.get("/ready")[0] == 200

        wait_for(is_ready, "the worker to be ready")

    def stop(self) -> int:
        """SIGTERM; the exit code."""
        self.process.terminate()
        return self.process.wait(PATIENCE_SECONDS)

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()


def _watermarks(consumer: confluent_kafka.Consumer, place: Any) -> tuple[int, int] | None:
    """None while the partition has no leader, as just after its creation."""
    try:
        return consumer.get_watermark_offsets(place, timeout=10)
    except confluent_kafka.KafkaException:
        return None


class Topics:
    """A client for the topics under the settings' prefix, which it names without that prefix."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.config = {"bootstrap.servers": settings.bootstrap, "log_level": 2}
        self.admin = AdminClient(self.config)
        self._producer = confluent_kafka.Producer(self.config | {"enable.idempotence": True})
        self._consumers: dict[str, confluent_kafka.Consumer] = {}
        self._read: dict[str, list[confluent_kafka.Message]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for consumer in self._consumers.values():
            consumer.close()

    def partitions(self, name: str) -> list[int]:
        topic = self.admin.list_topics(timeout=PATIENCE_SECONDS).topics.get(self.settings.topic(name))
        return sorted(topic.partitions) if topic else []

    def config_of(self, name: str) -> dict[str, str]:
        resource = ConfigResource("topic", self.settings.topic(name))
        return {
            key: it.value for key, it in self.admin.describe_configs([resource])[resource].result().items()
        }

    def create(
        self, name: str, partitions: int | None = None, config: Mapping[str, str] | None = None
    ) -> None:
        """Make the topic unless it is there."""
        if self.partitions(name):
            return
        topic = NewTopic(
            self.settings.topic(name), partitions or self.settings.partitions, config=config or {}
        )
        error = self.admin.create_topics([topic])[topic.topic].exception()
        assert error is None or error.args[0].code() == confluent_kafka.KafkaError.TOPIC_ALREADY_EXISTS, error
        wait_for(lambda: self.partitions(name), f"the topic {name}")

    def send(self, name: str, records: Iterable[Record | bytes | None], **options: Any) -> None:
        """Returns once the broker has them all. Options: `key`, `partition`, `timestamp` (ms)."""
        self.create(name)
        errors = []
        for record in records:
            value = json.dumps(record).encode() if isinstance(record, dict) else record
            self._producer.produce(
                self.settings.topic(name), value, on_delivery=lambda error, _: errors.append(error), **options
            )
            if len(self._producer) > 50_000:
                self._producer.flush(PATIENCE_SECONDS)
        assert self._producer.flush(PATIENCE_SECONDS) == 0
        assert not any(errors), next(filter(None, errors))

    def open_transaction(self, name: str, record: Record | bytes, **options: Any) -> confluent_kafka.Producer:
        """A producer whose transaction holds this record, for the caller to commit or abort."""
        transactional = {"transactional.id": self.settings.prefix, "transaction.timeout.ms": 280_000}
        producer = confluent_kafka.Producer(self.config | transactional)
        producer.init_transactions()
        producer.begin_transaction()
        value = json.dumps(record).encode() if isinstance(record, dict) else record
        producer.produce(self.settings.topic(name), value, **options)
        assert producer.flush(PATIENCE_SECONDS) == 0
        return producer

    def raw(self, name: str) -> list[confluent_kafka.Message]:
        """Every committed record that the topic holds now, from its start."""
        if name not in self._consumers:
            self._open(name)
        consumer, read = self._consumers[name], self._read[name]
        for place in consumer.assignment():
            end = wait_for(partial(_watermarks, consumer, place), f"a leader for {name}")
            deadline = time.monotonic() + PATIENCE_SECONDS
            while max(consumer.position([place])[0].offset, end[0]) < end[1]:
                assert time.monotonic() < deadline, f"could not read {name} to its end"
                read.extend(record for record in consumer.consume(10_000, 0.02) if not record.error())
        return list(read)

    def read(self, name: str) -> list[Record]:
        """As `raw`, parsed, and without tombstones."""
        return [json.loads(record.value()) for record in self.raw(name) if record.value() is not None]

    def collect(
        self, name: str, until: int | Callable[[list[Record]], object], seconds: float = PATIENCE_SECONDS
    ) -> list[Record]:
        """All of the topic's records, once there are at least `until` of them, or they satisfy it."""
        deadline = time.monotonic() + seconds
        while True:
            records = self.read(name)
            if until(records) if callable(until) else len(records) >= until:
                return records
            assert time.monotonic() < deadline, f"{name} has {len(records)} records, ending {records[-3:]}"
            time.sleep(0.2)

    def _open(self, name: str) -> None:
        partitions = wait_for(lambda: self.partitions(name), f"the topic {name}")
        options = {
            "group.id": uuid.uuid4().hex,
            "enable.auto.commit": False,
            "isolation.level": "read_committed",
            "auto.offset.reset": "earliest",
            "fetch.wait.max.ms": 50,
        }
        consumer = confluent_kafka.Consumer(self.config | options)
        topic, start = self.settings.topic(name), confluent_kafka.OFFSET_BEGINNING
        consumer.assign([confluent_kafka.TopicPartition(topic, number, start) for number in partitions])
        self._consumers[name], self._read[name] = consumer, []
