"""Fixtures that every folder of tests may use."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from ebbtide.cli.demo.local_kafka import JavaCluster, KafkaUnavailable, local_kafka
from ebbtide.cli.demo.local_kafka.jars import find_java, kafka_jars
from ebbtide.streams.settings import Settings
from tests.support import SHARED, Topics, Worker, fresh_settings


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line("markers", "slow_broker: runs only with `-m slow_broker` (make test-brokers)")


def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Function]) -> None:
    for marker in ("slow_broker", "stand_in", "platform"):
        if marker not in config.getoption("markexpr"):
            config.hook.pytest_deselected(items=[it for it in items if it.get_closest_marker(marker)])
            items[:] = [it for it in items if not it.get_closest_marker(marker)]
    for item in items:
        if {"kafka", "java", "java_cluster"} & set(getattr(item, "fixturenames", ())):
            item.add_marker(pytest.mark.kafka)
        if "browser" in getattr(item, "fixturenames", ()):
            item.add_marker(pytest.mark.browser)


@contextmanager
def _required_in_ci() -> Iterator[None]:
    try:
        yield
    except KafkaUnavailable as error:
        if os.environ.get("CI"):
            raise
        pytest.skip(str(error))


@pytest.fixture(scope="session")
def kafka() -> Iterator[str]:
    """A broker's address. It does not create topics by itself."""
    with ExitStack() as stack:
        with _required_in_ci():
            address = stack.enter_context(local_kafka(os.environ.get("EBBTIDE_TEST_BOOTSTRAP")))
        yield address


@pytest.fixture(scope="session")
def java() -> None:
    """For tests that call `run_java`."""
    with _required_in_ci():
        find_java()
        kafka_jars()


@pytest.fixture(scope="module")
def java_cluster() -> Iterator[Callable[..., JavaCluster]]:
    """Starts clusters of a module's own, with `JavaCluster`'s arguments."""
    with ExitStack() as stack:

        def start(*arguments, **options) -> JavaCluster:
            with _required_in_ci():
                return stack.enter_context(JavaCluster(*arguments, **options))

        yield start


@pytest.fixture
def settings(kafka: str) -> Settings:
    return fresh_settings(kafka)


@pytest.fixture
def topics(settings: Settings) -> Iterator[Topics]:
    with Topics(settings) as opened:
        yield opened


@pytest.fixture
def start_worker(tmp_path: Path) -> Iterator[Callable[..., Worker]]:
    """`start_worker(settings, *flags, wait=True, env=None)`. A failed test shows each worker's log."""
    workers: list[Worker] = []

    def start(settings: Settings, *flags: str, wait: bool = True, **options) -> Worker:
        workers.append(Worker(settings, tmp_path / f"worker-{len(workers)}", *flags, **options))
        if wait:
            workers[-1].wait_until_ready()
        return workers[-1]

    yield start
    for worker in workers:
        worker.kill()
        print(f"--- {worker.folder.name}\n{worker.log()[-5000:]}")


@pytest.fixture(scope="session")
def real_data() -> Path:
    if not (SHARED / "data").is_dir():
        pytest.skip("the public data sets are not beside the checkout")
    return SHARED / "data"
