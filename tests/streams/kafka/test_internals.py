"""What Ebbtide relies on inside Faust and aiokafka. Run these first when a pin moves.

The other names are covered by `test_plugin.py` (an idle consumer stays in its group), `test_managed.py` (a
connection is replaced before its session ends) and `test_installed.py` (Faust makes no folders).
"""

import ast
import asyncio
import socket
from unittest import mock

import confluent_kafka
import pytest
from aiokafka import TopicPartition
from aiokafka.conn import create_conn
from aiokafka.consumer.fetcher import PartitionRecords
from aiokafka.errors import KafkaConnectionError, ProducerFenced
from aiokafka.protocol.metadata import MetadataRequest
from aiokafka.record.default_records import _DefaultRecordBatchBuilderPy

from ebbtide.cli.loop import run_async
from ebbtide.streams import install
from ebbtide.streams.kafka import clients, internals
from ebbtide.streams.kafka.metadata import describe_topics
from ebbtide.streams.kafka.reading import read_topics
from ebbtide.streams.settings import Settings
from ebbtide.streams.worker.agent_channel import AgentChannel
from ebbtide.streams.worker.checkpoint import commit
from ebbtide.streams.worker.supervisor import RestartNeeded
from tests.streams.hosting import eventually, host_app, running
from tests.support import ROOT, changed, wait_for


def private_names_of_others(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) not in ("self", "cls"):
            yield node.attr
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield from (alias.name for alias in node.names)


def test_no_other_module_uses_a_private_name():
    named_tuples = {"_asdict", "_fields", "_replace", "_make", "_field_defaults"}
    found = {
        (path.name, name)
        for path in (ROOT / "streams").rglob("*.py")
        if path.name != "internals.py" and path.parent.name != "registry"  # it talks to no broker
        for name in private_names_of_others(path)
        if name.startswith("_") and not name.startswith("__") and name not in named_tuples
    }
    assert found == set()


def test_a_channels_clones_share_a_queue_that_faust_neither_clears_nor_suspends(tmp_path):
    """`Channel._root` and `_queue`."""

    async def run():
        app = host_app(Settings(), tmp_path)
        channel = AgentChannel(app)
        answer = asyncio.create_task(channel.run(lambda: 42))
        await eventually(channel.queue.qsize, "the job")
        app.flow_control.suspend()
        app.flow_control.clear()
        work, result = await aiter(channel.clone()).get()
        result.set_result(work())
        return await answer

    assert asyncio.run(run()) == 42


def test_faust_does_not_recover_our_table_so_an_aborted_checkpoint_stays_out(settings, topics, tmp_path):
    """`Recovery.add_active` and `add_standby`, and the store's `data`."""
    topics.create("state", 1, {"cleanup.policy": "compact"})
    topics.open_transaction("state", b"never committed", key=b"aborted").abort_transaction()

    async def run():
        app = host_app(settings, tmp_path, topic_disable_leader=True)
        plugin = install(app, changed(settings, partitions=1))
        table, recovery = app.tables[settings.topic("state")], app.tables.recovery
        async with running(app):
            await eventually(lambda: not (app.rebalancing or plugin.why_not_ready()), "recovery")
            recovery.add_standby(table, next(iter(app.assignor.assigned_actives())))
            return set(table), recovery.active_tps | recovery.standby_tps

    keys, recovered_by_faust = asyncio.run(run())
    assert keys == {(0, b'["position"]'), (0, b'["settings"]')}
    assert recovered_by_faust == set()


@pytest.mark.parametrize("client", [clients.admin, clients.reader])
def test_our_metadata_request_gives_the_topic_ids_that_librdkafka_sees(client, settings, topics):
    """Each client's `_client`, and the protocol's classes."""
    name = settings.topic("some")
    topics.create("some", 3)

    async def run():
        async with client(settings) as connected:
            return await describe_topics(connected, [name, settings.topic("absent")])

    theirs = topics.admin.describe_topics(confluent_kafka.TopicCollection([name]))[name].result().topic_id
    halves = theirs.get_most_significant_bits(), theirs.get_least_significant_bits()
    found = {topic: (it.id, it.partitions, it.replicas) for topic, it in asyncio.run(run()).items()}
    assert found == {name: ("".join(f"{half % 2**64:016x}" for half in halves), 3, 1)}


def test_closing_a_producer_ends_its_retries(settings, topics, monkeypatch):
    """`_sender.sender_task`. A retry that outlived its intake could land behind its successor's records."""
    monkeypatch.setattr(clients, "_CLOSE_SECONDS", 0.2)
    name = settings.topic("doomed")
    topics.create("doomed", 1)

    async def run():
        async with clients.producer(settings) as producer:
            await producer.send_and_wait(name, b"first")
            topics.admin.delete_topics([name])[name].result()
            wait_for(lambda: not topics.partitions("doomed"), "the topic to go")
            unsent = await producer.send(name, b"second")
        await eventually(producer._sender.sender_task.done, "the sender to end")
        return unsent.done() and not unsent.exception()

    assert not asyncio.run(run())


@pytest.mark.parametrize("client", [clients.admin, clients.reader, clients.producer])
def test_a_port_that_never_answers_is_given_up_on(client, monkeypatch):
    """`create_conn`; aiokafka by itself would wait out its request timeout."""
    monkeypatch.setattr(clients, "_CONNECT_SECONDS", 0.1)
    monkeypatch.setattr(clients, "_REQUEST_MS", 3_600_000)

    async def run(address):
        async with client(Settings(bootstrap=address)):
            pass

    with socket.create_server(("127.0.0.1", 0)) as mute, pytest.raises(clients.BrokerUnavailable):
        asyncio.run(run("{}:{}".format(*mute.getsockname())))


def test_aiokafka_asks_our_method_about_each_marker_and_an_emptied_one_aborts_nothing(
    settings, topics, monkeypatch
):
    """`PartitionRecords._contains_abort_marker`."""
    ours = mock.create_autospec(
        internals._contains_abort_marker, side_effect=internals._contains_abort_marker
    )
    assert PartitionRecords._contains_abort_marker(None, iter([])) is False
    monkeypatch.setattr(PartitionRecords, "_contains_abort_marker", ours)
    name = settings.topic("mixed")
    topics.create("mixed", 1)
    topics.open_transaction("mixed", b"aborted").abort_transaction()
    topics.send("mixed", [b"kept"])

    async def run():
        return [it.value for it in (await read_topics(settings, [name]))[name]]

    assert wait_for(lambda: asyncio.run(run()), "the abort to be written") == [b"kept"]
    assert ours.called


class NotUtf8(str):
    def encode(self, *_):
        return b"\xff"


@pytest.mark.parametrize("codec", [None, "gzip"])
def test_a_header_name_that_is_not_utf8_loses_and_repeats_nothing(codec, settings, topics, monkeypatch):
    """The fetcher's `MemoryRecords`, `_unpack_records` and `_records`, and the Python batch's `_buffer`."""
    for module in ("producer", "message_accumulator"):
        monkeypatch.setattr(
            f"aiokafka.producer.{module}.DefaultRecordBatchBuilder", _DefaultRecordBatchBuilderPy
        )
    name = settings.topic("odd")
    topics.create("odd", 1)
    values = [b"\xfe%d" % number * 100 for number in range(15)]

    async def run():
        async with clients.producer(settings, compression_type=codec, transactional_id=name) as producer:
            for turn in range(5):
                await producer.begin_transaction()
                for number in range(3 * turn, 3 * turn + 3):
                    header = NotUtf8("x") if number in (7, 10, 12) else "x"
                    await producer.send(name, values[number], headers=[(header, b"")])
                await producer.flush()
                await (producer.abort_transaction if turn % 2 else producer.commit_transaction)()
        await asyncio.to_thread(wait_for, lambda: len(topics.raw("odd")) == 9, "the last commit")
        async with clients.reader(settings, value_deserializer=None) as hosts:
            hosts.assign([TopicPartition(name, 0)])
            theirs = [await hosts.getone() for _ in range(9)]
        return (await read_topics(settings, [name]))[name], theirs

    ours, theirs = asyncio.run(run())
    assert [it.value for it in ours] == [it.value for it in theirs] == values[:3] + values[6:9] + values[12:]
    assert [it.leader_epoch for it in theirs] == [it.leader_epoch for it in ours] == [0] * 9
    assert [record.headers[0][0] for record in theirs] == list("xxxx\ufffdx\ufffdxx")


def test_a_silent_address_among_several_delays_no_start(settings, monkeypatch):
    monkeypatch.setattr(clients, "_CONNECT_SECONDS", 3600)
    monkeypatch.setattr(clients, "_REQUEST_MS", 3_600_000)
    monkeypatch.setattr(clients.random, "shuffle", lambda _: None)
    with socket.create_server(("127.0.0.1", 0)) as mute:
        addresses = "{}:{},{}".format(*mute.getsockname(), settings.bootstrap)
        assert asyncio.run(read_topics(changed(settings, bootstrap=addresses), ["absent"])) == {}


def test_a_socket_that_closed_under_uvloop_is_a_connection_error(settings):
    """`AIOKafkaConnection`, and its `_writer`."""

    async def run():
        host, port = settings.bootstrap.split(",")[0].split(":")
        connection = await create_conn(host, int(port))
        connection._writer.transport.abort()
        while not connection._closed_fut.done():  # noqa: ASYNC110
            await asyncio.sleep(0)
        with pytest.raises(KafkaConnectionError):
            connection.send(MetadataRequest([]))

    run_async(run())


def test_a_producer_that_is_fenced_in_mid_transaction_asks_for_a_restart(settings, topics):
    topics.create("state", 1)

    async def run():
        async with clients.producer(settings, transactional_id=settings.prefix) as client:
            begin = client.begin_transaction

            async def begin_and_be_fenced():
                await begin()
                client._txn_manager.fatal_error(ProducerFenced())

            client.begin_transaction = begin_and_be_fenced
            await commit(client, {(settings.topic("state"), 0): [(b"key", b"value")]})

    with pytest.raises(RestartNeeded):
        asyncio.run(run())
