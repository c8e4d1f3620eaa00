"""A stand-in for a schema registry: the documented routes that Ebbtide reads, on loopback.

The schemas are those that confluent-kafka's serialisers register with its `mock://` client.
"""

import base64
import json
import tempfile
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote

import grpc_tools
from confluent_kafka.schema_registry import (
    Schema,
    SchemaReference,
    SchemaRegistryClient,
    header_schema_id_serializer,
)
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.error import SchemaRegistryError
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from grpc_tools import protoc

_CONTEXT = SerializationContext("chat", MessageField.VALUE)


class StandIn:
    """Set `answer` to a status and a body to give that to every request."""

    def __init__(self, tls=None):
        self.client = SchemaRegistryClient.new_client({"url": "mock://"})
        self.answer = self.authorization = None
        self.requests, self.headers = [], {}
        self.soft_deleted = set()
        """Subjects."""
        self.sources = {}
        """Protobuf text to serve by file name, as a real registry does, in place of the descriptor."""
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.stand_in = self
        if tls:
            self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self._server.server_port}"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()

    def refer_to(self, name, schema, references=()):
        subject = f"types/{name}"
        registered = Schema(json.dumps(schema), "AVRO", list(references))
        self.client.register_schema(subject, registered)
        return SchemaReference(name, subject, self.client.lookup_schema(subject, registered).version)

    def with_header(self, kind, schema, record):
        """The value and the header of a producer that keeps the schema's GUID out of the value."""
        context = SerializationContext("chat", MessageField.VALUE, {})
        options = {"schema.id.serializer": header_schema_id_serializer}
        if kind == "protobuf":
            value = ProtobufSerializer(type(record), self.client, options)(record, context)
        else:
            value = AvroSerializer(self.client, json.dumps(schema), conf=options)(record, context)
        return value, context.headers["__value_schema_id"]

    def avro(self, schema, record, references=()):
        schema = Schema(json.dumps(schema), "AVRO", list(references))
        return AvroSerializer(self.client, schema)(record, _CONTEXT)

    def json(self, schema, record):
        return JSONSerializer(json.dumps(schema), self.client)(record, _CONTEXT)

    def protobuf(self, message):
        return ProtobufSerializer(type(message), self.client)(message, _CONTEXT)

    def reply(self, target, headers):
        path, _, query = target.partition("?")
        self.requests.append(path)
        self.headers = headers
        if self.answer:
            return self.answer
        if headers.get("Authorization") != self.authorization:
            return 401, {"error_code": 401, "message": "Unauthorized"}
        try:
            match [unquote(part) for part in path.split("/")[1:]]:
                case ["schemas", "ids", number]:
                    schema = self.client.get_schema(int(number))
                case ["schemas", "guids", guid]:
                    schema = self.client.get_schema_by_guid(guid)
                case ["subjects", subject, *_] if subject in self.soft_deleted and query != "deleted=true":
                    return 404, {"error_code": 40401, "message": "Subject not found"}
                case ["subjects", subject, "versions", version]:
                    schema = self.client.get_version(subject, int(version)).schema
                case _:
                    return 404, {"error_code": 404, "message": "HTTP 404 Not Found"}
        except SchemaRegistryError:
            return 404, {"error_code": 40403, "message": "Schema not found"}
        body = schema.to_dict()
        if schema.schema_type == "AVRO":
            del body["schemaType"]
        if schema.schema_type == "PROTOBUF":
            body["schema"] = self.sources.get(_file_name(schema.schema_str), schema.schema_str)
        return 200, body


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        status, body = self.server.stand_in.reply(self.path, self.headers)
        with suppress(ConnectionError):  # one failure cancels the client's other requests
            self.send_response(status)
            self.end_headers()
            self.wfile.write(body if isinstance(body, bytes) else json.dumps(body).encode())

    def log_message(self, *_):
        pass


def _file_name(encoded):
    with suppress(ValueError):
        return descriptor_pb2.FileDescriptorProto.FromString(base64.b64decode(encoded, validate=True)).name


def message_classes(sources):
    """A function from a message's full name to its class, for these .proto files."""
    with tempfile.TemporaryDirectory() as folder:
        for name, text in sources.items():
            Path(folder, name).parent.mkdir(exist_ok=True)
            Path(folder, name).write_text(text)
        bundled = Path(grpc_tools.__file__).parent / "_proto"
        options = [f"-I{folder}", f"-I{bundled}", "--include_imports", f"-o{folder}/out"]
        assert protoc.main(["protoc", *options, *sources]) == 0
        files = descriptor_pb2.FileDescriptorSet.FromString(Path(folder, "out").read_bytes()).file
    pool = descriptor_pool.DescriptorPool()
    for file in files:
        pool.Add(file)
    return lambda name: message_factory.GetMessageClass(pool.FindMessageTypeByName(name))
