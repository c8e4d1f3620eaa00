"""The names that programs written against a release may use."""

import ast
import importlib
from collections import Counter

import pytest

from tests.support import ROOT

PUBLIC = {
    "streams": "Plugin RoutingClient Settings install load_settings",
    "streams.routing": "Closable Pick RoutingClient RoutingOptions",
    "streams.settings": "Security Settings load_settings",
    "streams.routing_follower": "follow",
    "models": "BUILT_IN EbbtideError Model load_model",
    "models.forecast": "HORIZONS expected_messages p_done p_silent_for uhp_autocorrelation",
    "models.intensity": "compensator_points",
    "offline.files": "Reading read_log",
    "offline.fitting": "fit_history",
    "offline.history": "history_of",
    "offline.traffic": "simulate_centre",
}


@pytest.mark.parametrize("path", PUBLIC)
def test_released_names_import_from_where_they_did(path):
    module = importlib.import_module(f"ebbtide.{path}")
    assert [name for name in PUBLIC[path].split() if not hasattr(module, name)] == []


def modules(*layers):
    return [path for layer in layers for path in (ROOT / layer).rglob("*.py")]


def test_no_class_name_is_used_twice_in_the_engine_and_streams():
    nodes = (
        node
        for path in modules("engine", "runtime", "streams", "local", "service")
        for node in ast.parse(path.read_text()).body
    )
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_each_folder_says_its_job_and_holds_at_most_20_modules():
    paths = modules(
        "models", "engine", "runtime", "streams", "local", "service", "connectors", "offline", "cli"
    )
    for folder, count in Counter(path.parent for path in paths).items():
        assert ast.get_docstring(ast.parse((folder / "__init__.py").read_text())), folder
        assert count - 1 <= 20, folder
        assert not folder.with_suffix(".py").exists(), f"{folder} hides a module of the same name"
