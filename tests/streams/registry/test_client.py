"""Which failures of a registry mean "wait", and which mean "this record is bad"."""

import asyncio
import ssl
import subprocess
import sys

import pytest
from pydantic import ValidationError

from ebbtide.models.errors import EbbtideError
from ebbtide.runtime.fetched import FetchedRecord
from ebbtide.streams.registry import Registry, RegistrySettings, RegistryUnavailable, records
from tests.streams.registry.stand_in import StandIn, message_classes


def read(value, url, **settings):
    registry = Registry(RegistrySettings(url=url, **settings))
    asyncio.run(registry.fetch([value]))
    return registry.to_json(value)


@pytest.mark.parametrize(
    ("status", "body", "cause"),
    [
        (503, {"error_code": 50301}, "is failing"),
        (429, b"", "is failing"),
        (403, {"error_code": 40301}, "refused the credentials"),
        (404, b"<html>default backend</html>", "check .registry. url"),
        (404, {"error_code": 404}, "check .registry. url"),
        (200, b"<html>Sign in</html>", "check .registry. url"),
        (302, b"", "check .registry. url"),
    ],
)
def test_an_answer_that_is_not_about_the_schema_means_wait(stand_in, status, body, cause):
    value = stand_in.avro({"type": "int"}, 7)
    registry = Registry(RegistrySettings(url=stand_in.url))
    stand_in.answer = status, body
    with pytest.raises(RegistryUnavailable, match=cause):
        asyncio.run(registry.fetch([value]))
    stand_in.answer = None
    asyncio.run(registry.fetch([value]))
    assert registry.to_json(value) == b"7"


def test_a_stopped_registry_holds_up_only_new_schemas():
    with StandIn() as stand_in:
        known, new = stand_in.avro({"type": "int"}, 7), stand_in.avro({"type": "string"}, "a")
        registry = Registry(RegistrySettings(url=stand_in.url))
        asyncio.run(registry.fetch([known]))
    asyncio.run(registry.fetch([known, b"{}"]))
    assert registry.to_json(known) == b"7"
    with pytest.raises(RegistryUnavailable, match="gave no answer"):
        asyncio.run(registry.fetch([known, new]))


def test_an_unknown_id_is_refused_and_asked_about_again_later(stand_in, monkeypatch):
    value = stand_in.avro({"type": "int"}, 7)
    registry = Registry(RegistrySettings(url=stand_in.url))
    stand_in.answer = 404, {"error_code": 40403}
    asyncio.run(registry.fetch([value]))
    with pytest.raises(EbbtideError, match="schema 1: the registry does not know this id"):
        registry.to_json(value)
    stand_in.answer = None
    monkeypatch.setattr(records, "_ASK_AGAIN_SECONDS", 0)
    asyncio.run(registry.fetch([value]))
    assert registry.to_json(value) == b"7"


def test_a_missing_library_names_its_extra_and_refuses_no_record(stand_in, monkeypatch):
    value = stand_in.avro({"type": "int"}, 7)
    monkeypatch.delitem(sys.modules, "ebbtide.streams.registry.avro", raising=False)
    monkeypatch.setitem(sys.modules, "fastavro", None)
    with pytest.raises(RegistryUnavailable, match=r"fastavro.*\[avro\]"):
        read(value, stand_in.url)


@pytest.mark.parametrize(
    ("settings", "header"),
    [
        ({"username": "key", "password": "s3cret"}, "Basic a2V5OnMzY3JldA=="),
        ({"token": "abc\n"}, "Bearer abc"),
    ],
)
def test_credentials(stand_in, settings, header):
    value, stand_in.authorization = stand_in.avro({"type": "int"}, 7), header
    assert read(value, stand_in.url + "/", **settings) == b"7"
    with pytest.raises(RegistryUnavailable, match="refused the credentials"):
        read(value, stand_in.url)


def test_a_token_can_name_its_cluster_and_identity_pool(stand_in):
    value, stand_in.authorization = stand_in.avro({"type": "int"}, 7), "Bearer abc"
    assert read(value, stand_in.url, token="abc", logical_cluster="lsrc-1", identity_pool_id="pool-2") == b"7"
    sent = [stand_in.headers[name] for name in ("target-sr-cluster", "Confluent-Identity-Pool-Id")]
    assert sent == ["lsrc-1", "pool-2"]


def test_a_soft_deleted_reference_is_still_read(stand_in):
    reference = stand_in.refer_to("Role", {"type": "enum", "name": "Role", "symbols": ["agent"]})
    schema = {"type": "record", "name": "Said", "fields": [{"name": "sender", "type": "Role"}]}
    value = stand_in.avro(schema, {"sender": "agent"}, [reference])
    stand_in.soft_deleted.add(reference.subject)
    assert read(value, stand_in.url) == b'{"sender":"agent"}'


@pytest.mark.parametrize("kind", ["avro", "protobuf"])
def test_a_header_can_name_the_schema_by_its_guid(stand_in, kind):
    schema, record = {"type": "record", "name": "Said", "fields": [{"name": "n", "type": "int"}]}, {"n": 7}
    if kind == "protobuf":
        source = 'syntax = "proto3"; message Other {} message Said { int32 n = 1; }'
        record = message_classes({"said.proto": source})("Said")(n=7)
    value, header = stand_in.with_header(kind, schema, record)
    fetched = FetchedRecord("messages", 0, 0, 0, None, value, headers=[("__value_schema_id", header)])
    assert Registry(None).frame(fetched) == value
    registry = Registry(RegistrySettings(url=stand_in.url))
    assert registry.frame(fetched) == registry.frame(fetched)
    assert read(fetched.value, stand_in.url) == b'{"n":7}'


def test_tls_checks_the_server_and_presents_a_certificate(tmp_path):
    cert, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN=registry"
    options = ["-addext", "subjectAltName=IP:127.0.0.1", "-out", cert, "-keyout", key]
    subprocess.run(["openssl", *request.split(), *options], check=True, capture_output=True)
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=cert)
    tls.load_cert_chain(cert, key)
    tls.verify_mode = ssl.CERT_REQUIRED
    with StandIn(tls) as stand_in:
        value = stand_in.avro({"type": "int"}, 7)
        assert read(value, stand_in.url, ca_file=cert, cert_file=cert, key_file=key) == b"7"
        with pytest.raises(RegistryUnavailable, match="certificate verify failed"):
            read(value, stand_in.url, cert_file=cert, key_file=key)
        with pytest.raises(RegistryUnavailable, match="cannot load ca_file"):
            read(value, stand_in.url, ca_file=tmp_path / "absent.pem")


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"url": "registry:8081"}, "begins with http"),
        ({"url": "http://a:8081,http://b:8081"}, "one address"),
        ({"url": "https://key:secret@registry"}, "no credentials"),
        ({"url": "https://registry", "username": "key"}, "a username with a password"),
        ({"url": "https://registry", "logical_cluster": "lsrc-1"}, "go with a token"),
        ({"url": "http://registry", "ca_file": "ca.pem"}, "go with an https"),
    ],
)
def test_settings_that_cannot_work_are_refused(settings, cause):
    with pytest.raises(ValidationError, match=cause):
        RegistrySettings(**settings)
