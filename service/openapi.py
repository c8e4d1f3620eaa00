"""The service's OpenAPI description, built from the types that the routes use."""

from importlib.metadata import version
from typing import Any

from pydantic import BaseModel, TypeAdapter

from ..engine.events import MAX_ID_CHARACTERS
from ..engine.routing.early_close import Closable
from ..engine.routing.router import Pick
from .connector import ActionsQuery
from .events import MAX_EVENTS_BYTES
from .routing import MAX_BODY_BYTES, MAX_EXCLUDED, ClosableRequest, NextRequest, ReleaseRequest, RouteRequest
from .signals import MAX_SIGNALS, SignalsQuery

_Json = dict[str, Any]

_STALENESS: _Json = {"stale": {"type": "boolean"}, "stale_reason": {"type": ["string", "null"]}}
_REFUSAL: _Json = {
    "type": "object",
    "required": ["error", "message"],
    "properties": {
        "error": {"type": "string", "description": "A stable code."},
        "message": {"type": "string"},
        **_STALENESS,
    },
}
_RELEASED: _Json = {"type": "object", "properties": {"released": {"type": "boolean"}}}
_OBJECTS: _Json = {"type": "array", "items": {"type": "object"}}
_POSTED: _Json = {
    "type": "object",
    "properties": {"accepted": {"type": "integer"}, "ignored": {"type": "integer"}, "refused": _OBJECTS},
}
_SIGNALS: _Json = {
    "type": "object",
    "properties": {"signals": _OBJECTS, "next": {"type": "string"}, "missed": {"type": "boolean"}},
}


def describe(*, needs_token: bool) -> _Json:
    closables = {"type": "array", "items": TypeAdapter(Closable).json_schema()}
    schemas = {
        "RouteRequest": _request_schema(RouteRequest),
        "NextRequest": _request_schema(NextRequest),
        "ReleaseRequest": _request_schema(ReleaseRequest),
        "ClosableRequest": _request_schema(ClosableRequest),
        "Closables": {"type": "object", "properties": {"conversations": closables, **_STALENESS}},
        "Pick": TypeAdapter(Pick).json_schema(),
        "Released": _RELEASED,
        "Refusal": _REFUSAL,
        "Records": {"type": ["object", "array"]},
        "Posted": _POSTED,
        "Signals": _SIGNALS,
        "Conversation": {"type": "object"},
    }
    return {
        "openapi": "3.1.0",
        "info": {"title": "Ebbtide", "version": version("ebbtide")},
        "security": [{"token": []}] if needs_token else [],
        "paths": _paths(),
        "components": {
            "schemas": schemas,
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


def _paths() -> _Json:
    not_owner = {"503": _content("Refusal", "This process stands by, or the backend failed. Ask again.")}
    route = not_owner | {
        "200": _content("Pick", "The agent. Asking again for a conversation and pool gives the same one."),
        "409": _content("Refusal", "No eligible agent has room."),
    }
    next_one = not_owner | {
        "200": _content("Pick", "The conversation. Asking again gives another."),
        "409": _content("Refusal", "The agent has no room, or nobody waits whom they can take."),
    }
    release = not_owner | {"200": _content("Released", "Whether there was such a pick.")}
    closable = {"200": _content("Closables", "The safest first; none if the scores are stale.")}
    health = {"200": {"description": "The scores that existed at start have been read."}}
    return {
        **_event_paths(),
        **_connector_paths(),
        "/route": _post("route", "Pick the agent for a conversation", "RouteRequest", route),
        "/next": _post("next", "Pick the waiting conversation for an agent", "NextRequest", next_one),
        "/release": _post("release", "Give up a pick that will not be assigned", "ReleaseRequest", release),
        "/closable": _post(
            "closable", "List what to close while customers wait", "ClosableRequest", closable
        ),
        "/health": {"get": {"operationId": "health", "security": [], "responses": health}},
    }


def _event_paths() -> _Json:
    posted = {
        "200": _content(
            "Posted", "They are durable. `refused` has the `index` and `cause` of each that is not."
        ),
        "429": _content("Refusal", "Too many at once. Send them again."),
        "503": _content("Refusal", "The backend failed. Send them again."),
        "507": _content("Refusal", "The disk is full. Send them again."),
    }
    signals = {"200": _content("Signals", f"Up to {MAX_SIGNALS}, in order.")}
    found = {
        "200": _content("Conversation", "Open or finished."),
        "404": _content("Refusal", "It is unknown."),
    }
    query = SignalsQuery.model_json_schema()["properties"]
    text = {"type": "string"}
    named = [{"name": "id", "in": "path", "required": True, "schema": text}]
    probe = {"200": {"description": "All is well."}, "503": {"description": "The reasons why not."}}
    return {
        "/events": _post("events", "Take one record or a list", "Records", posted, MAX_EVENTS_BYTES),
        "/signals": {"get": {"operationId": "signals", "parameters": _in_query(query), "responses": signals}},
        "/conversations/{id}": {
            "get": {
                "operationId": "conversation",
                "parameters": named + _in_query({"pool": text}),
                "responses": found,
            }
        },
        **{
            f"/{it}": {"get": {"operationId": it, "security": [], "responses": probe}}
            for it in ("live", "ready", "owner")
        },
        "/metrics": {
            "get": {"operationId": "metrics", "responses": {"200": {"description": "For Prometheus."}}}
        },
    }


def _connector_paths() -> _Json:
    def answers(meaning: str, **refusals: str) -> _Json:
        refusals |= {"404": "There is no connector."}
        return {"200": {"description": meaning}} | {
            it: _content("Refusal", why) for it, why in refusals.items()
        }

    query = _in_query(ActionsQuery.model_json_schema()["properties"])
    logged = answers("What the connector did or skipped, oldest first, and its state.")
    taken = answers(
        "The chat will be read.", **{"401": "The platform's signature is missing, wrong or stale."}
    )
    return {
        "/webhook": {"post": {"operationId": "webhook", "security": [], "responses": taken}},
        "/actions": {"get": {"operationId": "actions", "parameters": query, "responses": logged}},
        "/pause": {
            "post": {
                "operationId": "pause",
                "responses": answers("Closes, warnings and assignments are paused."),
            }
        },
        "/resume": {"post": {"operationId": "resume", "responses": answers("They are no longer paused.")}},
    }


def _in_query(schemas: _Json) -> list[_Json]:
    return [{"name": name, "in": "query", "schema": schema} for name, schema in schemas.items()]


def _post(name: str, summary: str, request: str, responses: _Json, most_bytes: int = MAX_BODY_BYTES) -> _Json:
    refusals = {
        "400": "The body is not a valid request.",
        "401": "The token is missing or wrong.",
        "403": "The request came from another site's page, or names an unknown host.",
        "413": f"The body is over {most_bytes} bytes.",
    }
    operation = {
        "operationId": name,
        "summary": summary,
        "requestBody": {"required": True, **_content(request, "Unknown fields are ignored.")},
        "responses": responses | {status: _content("Refusal", why) for status, why in refusals.items()},
    }
    return {"post": operation}


def _content(schema: str, description: str) -> _Json:
    reference = {"$ref": f"#/components/schemas/{schema}"}
    return {"description": description, "content": {"application/json": {"schema": reference}}}


def _request_schema(request: type[BaseModel]) -> _Json:
    """Ids may also come as integers, which their validators' output types do not show."""
    schema = request.model_json_schema()
    for name in schema["properties"].keys() & {"conversation_id", "agent_id", "pool", "queue", "prefer"}:
        field = schema["properties"][name]
        field.pop("anyOf", None)
        nullable = [] if name in schema["required"] else ["null"]
        field.update(type=["string", "integer", *nullable], maxLength=MAX_ID_CHARACTERS)
    if field := schema["properties"].get("exclude"):
        del field["anyOf"]
        agent_id = {"type": ["string", "integer"], "maxLength": MAX_ID_CHARACTERS}
        field.update(type=["array", "null"], items=agent_id, maxItems=MAX_EXCLUDED)
    return schema
