"""A worker from a wheel, outside the checkout, in a process that may write no file."""

import os
import shutil
import subprocess
import sys
import sysconfig
import time

import pytest

from tests.support import ROOT, changed

FOLDERS = (
    "ebbtide",
    "models",
    "engine",
    "runtime",
    "streams",
    "local",
    "service",
    "connectors",
    "offline",
    "cli",
)
PIP = (sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check")

# Permissions do not stop root, so an audit hook fails each write as a read-only mount would.
READ_ONLY = """
import errno, os, sys

def refuse_writes(event, arguments):
    is_write = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
    if (is_write and not isinstance(arguments[0], int) and arguments[0] != os.devnull) or event == "os.mkdir":
        raise OSError(errno.EROFS, "Read-only file system", arguments[0])

sys.addaudithook(refuse_writes)
"""
MAIN = "from ebbtide.cli.main import main\nsys.exit(main())"


@pytest.fixture
def installed(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for name in FOLDERS:
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__", ".*"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    subprocess.run([*PIP, "install", "--no-deps", "--no-compile", "--target", site, source], check=True)
    libraries = [it for it in sys.path if it.endswith("site-packages")] or [sysconfig.get_path("purelib")]
    return os.pathsep.join([str(site), *libraries])


def test_an_installed_worker_signals_on_a_read_only_root(installed, settings, topics, start_worker):
    # -S keeps the editable install out of reach; one message runs sooner than its kernels compile.
    command = (sys.executable, "-S", "-c", READ_ONLY + MAIN)
    environment = {"PYTHONPATH": installed, "NUMBA_DISABLE_JIT": "1", "EBBTIDE_PORT": "tcp://10.96.0.7:9400"}
    worker = start_worker(changed(settings, partitions=1), command=command, env=environment)
    topics.send("messages", [{"conversation_id": "c", "timestamp": time.time() - 36_000, "sender": "agent"}])
    assert topics.collect("closures", 1)[0]["kind"] == "close"
    assert worker.stop() == 0


@pytest.mark.slow_broker
def test_a_kernel_cache_that_cannot_be_written_is_still_read_and_a_missing_one_is_no_obstacle(tmp_path):
    (tmp_path / "doubling.py").write_text(
        "from ebbtide.models.jit import kernel\n@kernel\ndef double(x): return 2 * x"
    )
    use = "from doubling import double; print(double(2), len(double.stats.cache_hits))"

    def run(preamble):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, "-c", preamble + use]
        return subprocess.run(
            command, cwd=tmp_path, env=environment, stdout=subprocess.PIPE, text=True
        ).stdout.split()

    assert [run(it) for it in (READ_ONLY, "", READ_ONLY)] == [["4", "0"], ["4", "0"], ["4", "1"]]
