"""A broker set up as managed services are: topic rules, limits, tokens and access control."""

import asyncio
import json
import shutil
import subprocess
import sys
import time
import uuid
from pathlib import Path
from types import SimpleNamespace

import pytest
from confluent_kafka.admin import AclBinding

from ebbtide.cli.demo.local_kafka.jars import kafka_jars
from ebbtide.cli.main import main
from ebbtide.runtime.picks import Picker
from ebbtide.streams.backend import KafkaBackend
from ebbtide.streams.kafka import clients, tokens
from ebbtide.streams.kafka.topics import ensure_topics
from ebbtide.streams.routing_follower import follow
from ebbtide.streams.settings import Settings
from tests.routing_records import RoutingDesk, score
from tests.streams.kafka.identity import TokenEndpoint, jwt
from tests.support import PATIENCE_SECONDS, Topics, changed, write_config

INPUTS = ("messages", "assignments", "presence", "models")
EVERY = ""
ACLS = {  # as docs/brokers.md lists them
    "worker": [
        *(("topic", EVERY, it) for it in ("read", "write", "create", "describe_configs")),
        ("group", EVERY, "read"),
        ("transactional_id", EVERY, "write"),
    ],
    "serve": [
        ("topic", it, "read") for it in ("scores", "status", "closures", "shadow-closures", "residuals")
    ],
    "check": [("topic", it, "read") for it in INPUTS],
    "feed": [("topic", EVERY, "describe"), *(("topic", it, "write") for it in INPUTS[:3])],
    "publish": [("topic", EVERY, "describe"), ("topic", "models", "read"), ("topic", "models", "write")],
    "archive": [*(("topic", it, "read") for it in ("journal", *INPUTS[:3])), ("group", "intake", "describe")],
    "letters": [
        ("topic", "dead-letters", "read"),
        *(("topic", "dead-letters-resent", it) for it in ("read", "write", "create")),
        *(("topic", it, "write") for it in INPUTS),
    ],
}


@pytest.fixture(scope="module")
def cluster(java, java_cluster, tmp_path_factory):
    if not shutil.which("javac"):
        pytest.skip("the broker's topic policy needs javac")
    classes, source = tmp_path_factory.mktemp("policy"), Path(__file__).with_name("ManagedPolicy.java")
    subprocess.run(["javac", "-proc:none", "-cp", kafka_jars() / "*", "-d", classes, source], check=True)
    package, users = "org.apache.kafka.common.security", " ".join(f'user_{it}="secret"' for it in ACLS)
    properties = {
        "create.topic.policy.class.name": "ManagedPolicy",
        "log.retention.bytes": 1 << 30,
        "transaction.max.timeout.ms": 30_000,
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS;User:bearer",
        "sasl.enabled.mechanisms": "PLAIN,OAUTHBEARER",
        "connections.max.reauth.ms": 3_600_000,
        "listener.name.sasl.plain.sasl.jaas.config": f"{package}.plain.PlainLoginModule required {users};",
        "listener.name.sasl.oauthbearer.sasl.jaas.config": (
            f'{package}.oauthbearer.OAuthBearerLoginModule required unsecuredLoginStringClaim_sub="broker";'
        ),
    }
    return java_cluster(listeners={"SASL": "SASL_PLAINTEXT"}, properties=properties, class_path=[classes])


def deployment(cluster, rule="test", **changes):
    usual = {"partitions": 1, "transaction_timeout_seconds": 30}
    return Settings(bootstrap=cluster.bootstrap, prefix=f"{rule}-{uuid.uuid4().hex[:8]}.", **usual | changes)


def signed_in(cluster, settings, **security):
    security = {"protocol": "SASL_PLAINTEXT", "mechanism": "OAUTHBEARER"} | security
    return changed(settings, bootstrap=cluster.address("SASL"), security=security)


def granted(cluster, settings, user, acls):
    bindings = [
        AclBinding(
            kind, settings.topic(name), "literal" if name else "prefixed", f"User:{user}", "*", it, "allow"
        )
        for kind, name, it in acls
    ]
    with Topics(settings) as topics:
        for created in topics.admin.create_acls(bindings).values():
            created.result()
    return signed_in(cluster, settings, mechanism="PLAIN", username=user, password="secret")


def old_message(chat):
    return {"conversation_id": chat, "timestamp": time.time() - 36_000, "sender": "agent"}


def connect(settings):
    return asyncio.run(clients.answering_address(settings))


@pytest.fixture
def endpoint(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with TokenEndpoint() as server:
        yield server


@pytest.mark.parametrize(
    ("rule", "refused"),
    [
        ("large-segments", "segment.bytes"),
        ("serverless", "max.compaction.lag.ms, min.cleanable.dirty.ratio, segment.bytes, segment.ms"),
    ],
)
def test_topics_are_made_without_the_tuning_that_the_broker_refuses(cluster, caplog, rule, refused):
    settings = deployment(cluster, rule)
    asyncio.run(ensure_topics(settings))
    assert f"the broker refused {settings.topic('state')} with {refused}, so" in caplog.text
    with Topics(settings) as topics:
        assert topics.config_of("state")["cleanup.policy"] == "compact"
        assert [topics.config_of(it)["retention.bytes"] for it in ("journal", "models")] == ["-1", "-1"]
    assert "retention.bytes" not in caplog.text


def test_a_size_limit_that_the_journal_inherited_is_a_warning(cluster, caplog):
    with Topics(settings := deployment(cluster)) as topics:
        topics.create("journal")
    asyncio.run(ensure_topics(settings))
    assert f"{settings.topic('journal')} has retention.bytes={1 << 30}" in caplog.text


def test_settings_that_may_not_be_read_are_a_warning_that_names_the_permission(cluster, caplog):
    with Topics(settings := deployment(cluster)) as topics:
        topics.create("state", config={"cleanup.policy": "delete"})
    asyncio.run(
        ensure_topics(
            granted(cluster, settings, "feed", [("topic", EVERY, it) for it in ("create", "describe")])
        )
    )
    assert "grant DescribeConfigs" in caplog.text


PICKS = [*(("topic", "picks", it) for it in ("read", "write", "create")), ("group", "picks", "read")]


@pytest.mark.parametrize(
    ("rule", "acls", "exists", "is_kept"),
    [
        ("serverless", PICKS, False, True),
        ("test", ACLS["serve"], False, False),
        ("test", [("topic", EVERY, "read")], False, False),
        ("test", [("topic", EVERY, "read"), ("group", EVERY, "read")], True, False),
        ("test", [it for it in PICKS if it[0] == "topic"], False, False),
        ("closed", PICKS, False, False),
    ],
    ids=["as listed", "as released", "may not create", "may not write", "may not join", "no new topics"],
)
def test_serve_picks_from_memory_where_it_may_not_keep_its_picks(
    cluster, caplog, rule, acls, exists, is_kept
):
    settings = deployment(cluster, rule)
    if exists:
        with Topics(settings) as topics:
            topics.create("picks")
    # Write on any topic, under any prefix, changes how the broker refuses a producer.
    own = granted(cluster, settings, "serve" if any("write" in it for it in acls) else "check", acls)
    picker = Picker(client := RoutingDesk(score("A")).client)

    async def picked():
        async with (backend := KafkaBackend(own)).connected(), asyncio.TaskGroup() as tasks:
            picker.ownership, running = backend.ownership, tasks.create_task(picker.run())
            pick = await picker.pick(lambda: client.route("c1"))
            running.cancel()
            return pick.agent_id

    assert asyncio.run(picked()) == "A"
    assert ("picks are kept only in memory" not in caplog.text) == is_kept


@pytest.mark.slow_broker
def test_a_transaction_timeout_over_the_brokers_limit_names_the_setting(cluster, start_worker):
    worker = start_worker(deployment(cluster, transaction_timeout_seconds=60), wait=False)
    assert worker.process.wait(PATIENCE_SECONDS) == 2
    assert "lower transaction_timeout_seconds" in worker.log().splitlines()[-1]


@pytest.mark.slow_broker
def test_each_command_works_with_the_acls_that_the_manual_lists(cluster, start_worker, tmp_path, capsys):
    settings = deployment(cluster, "serverless")
    users = {user: granted(cluster, settings, user, acls) for user, acls in ACLS.items()}

    def run(user, *words):
        return main([*map(str, words), "--config", str(write_config(users[user], tmp_path / f"{user}.toml"))])

    async def followed():
        read = set()
        async with follow(
            users["serve"], lambda topic, _: read.add(topic), [it for _, it, _ in ACLS["serve"]]
        ):
            return read

    worker = start_worker(users["worker"])
    (tmp_path / "log.jsonl").write_text(json.dumps(old_message("c") | {"agent_id": "A"}))
    assert run("feed", "feed", tmp_path / "log.jsonl") == run("check", "check") == 0
    assert run("publish", "publish", "paper-bhp") == 0
    with Topics(settings) as topics:
        topics.send("messages", [b"bad"])
        topics.collect("dead-letters", 1)
        topics.collect("closures", 1)
    assert (
        run("letters", "dead-letters", "resend", "--all")
        == run("archive", "archive", "--out", tmp_path / "a")
        == 0
    )
    assert "Resent 1 of 1" in capsys.readouterr().out
    assert asyncio.run(followed()) >= {"scores", "status", "closures"}
    assert "DescribeConfigs" not in worker.log()
    assert run("serve", "dead-letters") == 2
    assert "not authorised" in capsys.readouterr().err


@pytest.mark.slow_broker
def test_a_worker_runs_through_its_tokens_expiry_without_a_restart_or_a_complaint(
    cluster, endpoint, start_worker
):
    endpoint.lifetime_seconds = 8
    settings = deployment(cluster, replication_factor=1)
    worker = start_worker(signed_in(cluster, settings, scope="kafka", **endpoint.security))
    settled, chats = len(worker.log().splitlines()), 0
    with Topics(settings) as topics:
        until = time.monotonic() + 1.5 * endpoint.lifetime_seconds
        while time.monotonic() < until:
            topics.send("messages", [old_message(chats := chats + 1)])
            topics.collect("closures", chats)
    assert worker.log().splitlines()[settled:] == []
    assert worker.metric("ebbtide_restarts_total") == 0
    assert len(endpoint.forms) > 2
    assert endpoint.forms[0]["scope"] == ["kafka"]
    assert "hunter2" not in worker.log()
    assert "eyJ" not in worker.log()


def test_a_token_file_is_read_again_for_each_connection(cluster, tmp_path):
    path = tmp_path / "token"
    settings = signed_in(
        cluster, deployment(cluster), token_file=path, extensions={"logicalCluster": "lkc-1"}
    )
    for content, complaint in [
        (None, "cannot read token_file"),
        ("two words", "characters"),
        (jwt(-60), "credentials"),
    ]:
        if content:
            path.write_text(content)
        with pytest.raises(clients.BrokerUnavailable, match=complaint):
            connect(settings)
    path.write_text(jwt(600) + "\n")
    assert connect(settings) == settings.bootstrap


@pytest.mark.parametrize(("secret", "status"), [("hunter2-wrong", 401), (None, 307)])
def test_a_token_endpoints_refusal_is_named_and_no_redirect_is_followed(cluster, endpoint, secret, status):
    endpoint.status = status
    security = endpoint.security | ({"client_secret": secret} if secret else {})
    with pytest.raises(clients.BrokerUnavailable, match=f"token_url answered {status}") as refusal:
        connect(signed_in(cluster, deployment(cluster), **security))
    assert "hunter2" not in str(refusal.value)
    assert len(endpoint.forms) == 1


def test_a_token_is_shared_and_serves_until_it_expires_while_the_endpoint_is_down(
    cluster, endpoint, monkeypatch
):
    settings, now = signed_in(cluster, deployment(cluster), **endpoint.security), time.time()
    connect(settings)
    connect(changed(settings))
    assert len(endpoint.forms) == 1
    endpoint.status = 503
    monkeypatch.setattr(tokens, "time", SimpleNamespace(time=lambda: now + 3000))
    connect(settings)
    monkeypatch.setattr(tokens, "time", SimpleNamespace(time=lambda: now + 4000))
    with pytest.raises(clients.BrokerUnavailable, match="answered 503"):
        connect(settings)


def test_msk_tokens_come_from_awss_signer(cluster, monkeypatch):
    """The signer is a stand-in, since the real one looks for credentials on the network."""
    regions = []

    def generate_auth_token(region):
        regions.append(region)
        return jwt(900), 1000 * (time.time() + 900)

    signer = SimpleNamespace(MSKAuthTokenProvider=SimpleNamespace(generate_auth_token=generate_auth_token))
    monkeypatch.setitem(sys.modules, "aws_msk_iam_sasl_signer", signer)
    asyncio.run(ensure_topics(signed_in(cluster, deployment(cluster), aws_region="eu-west-1")))
    assert regions == ["eu-west-1"]
    monkeypatch.setitem(sys.modules, "aws_msk_iam_sasl_signer", None)
    with pytest.raises(clients.BrokerUnavailable, match=r"\[msk\]"):
        connect(signed_in(cluster, deployment(cluster), aws_region="eu-west-2"))
