"""The package as others get it. Dependencies are borrowed from this environment, to keep it quick."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig

import pytest

from tests.support import ROOT

FOLDERS = ("models", "engine", "runtime", "streams", "local", "service", "connectors", "offline", "cli")
PIP = (sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check")


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.fixture
def source(tmp_path):
    copy = tmp_path / "source"
    for name in ("ebbtide", *FOLDERS):
        shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__", ".*"))
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, copy)
    return copy


def as_wheel(source):
    run(*PIP, "wheel", "--no-deps", "--wheel-dir", source / "dist", source)
    return next((source / "dist").glob("*.whl"))


def as_repository(source):
    git = ("git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.invalid")
    for command in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "--message", "All"]):
        run(*git, *command)
    return f"git+{source.as_uri()}"


def files_under(root):
    return {path.relative_to(root) for name in FOLDERS for path in (root / name).rglob("*") if path.is_file()}


@pytest.mark.parametrize("package", [as_wheel, as_repository])
@pytest.mark.slow
def test_an_installed_copy_is_whole_and_runs_outside_the_checkout(package, source, tmp_path):
    site = tmp_path / "site"
    run(*PIP, "install", "--no-deps", "--no-compile", "--target", site, package(source))
    assert files_under(site / "ebbtide") == files_under(source)
    assert {path.name.partition("-")[0] for path in site.iterdir()} == {"ebbtide", "bin"}

    # -S keeps the editable install out of reach; so few messages run sooner than their kernels compile.
    ebbtide = (sys.executable, "-S", site / "bin" / "ebbtide")
    libraries = os.pathsep.join([str(site), sysconfig.get_path("purelib"), sysconfig.get_path("platlib")])
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": libraries, "NUMBA_DISABLE_JIT": "1"}}
    run(*ebbtide, "simulate", "--conversations=20", "--arrivals-per-hour=5", "--out=in", **options)
    run(*ebbtide, "replay", "in/messages.jsonl", "--assignments=in/assignments.jsonl", "--out=out", **options)
    closures = (tmp_path / "out" / "closures.jsonl").read_text().splitlines()
    assert len({json.loads(line)["conversation_id"] for line in closures}) == 20
