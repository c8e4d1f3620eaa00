"""A real Tiledesk on loopback, with its MongoDB and Redis. What it needs is installed once, in the cache."""

import argparse
import fcntl
import hashlib
import os
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from ebbtide.cli.demo.local_kafka.common import LOOPBACK, free_port, if_orphaned

FILES = Path(__file__).with_name("tiledesk")
START_SECONDS = 240
KILL = "import os\nos.killpg(int(sys.argv[1]), 9)"
# The pause lets the other watchers end whatever still writes there.
REMOVE = "import shutil, time\ntime.sleep(1)\nshutil.rmtree(sys.argv[1], ignore_errors=True)"


class TiledeskUnavailable(RuntimeError):
    """No Tiledesk could be started here."""


def install():
    """Returns the folder of Tiledesk's source, and the paths of mongod and redis-server."""
    pins = hashlib.sha256((FILES / "package-lock.json").read_bytes()).hexdigest()[:8]
    programs = ["mongod", "redis-server"]
    databases = [shutil.which(program) for program in programs]
    if not all(databases):
        folder = _cached("mongodb-7.0-redis", _fetch_databases)
        databases = [folder / "bin" / program for program in programs]
    return _cached(f"tiledesk-{pins}", _fetch_tiledesk) / "node_modules/@tiledesk/tiledesk-server", *databases


def _cached(name, fetch):
    """A folder that appears whole or not at all."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ebbtide"
    folder = cache / name
    if not folder.is_dir():
        cache.mkdir(parents=True, exist_ok=True)
        with (cache / "tiledesk.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not folder.is_dir():
                print(f"Installing {folder}; this happens once", file=sys.stderr)
                with tempfile.TemporaryDirectory(dir=cache) as scratch:
                    fetch(Path(scratch, name))
                    Path(scratch, name).rename(folder)
    return folder


def _fetch_tiledesk(folder):
    # On remaking the lock file, take out the server's optional @tiledesk-ent/* dependencies again.
    # They are private, so they cannot be locked, and `npm ci` refuses a lock file that names them.
    npm = _tool("npm")
    shutil.copytree(FILES, folder, ignore=shutil.ignore_patterns("*.js"))
    _run(npm, "ci", "--ignore-scripts", "--no-audit", "--no-fund", "--loglevel=error", cwd=folder)


def _fetch_databases(folder):
    conda = _tool("micromamba", "mamba", "conda", otherwise=", nor are both mongod and redis-server")
    packages = ["--override-channels", "-c", "conda-forge", "mongodb=7.0", "redis-server"]
    _run(conda, "create", "-y", "-q", "-p", folder, *packages)


def _tool(*names, otherwise=""):
    if found := next(filter(None, map(shutil.which, names)), None):
        return found
    raise TiledeskUnavailable(f"Tiledesk needs {' or '.join(names)}, which is not on PATH{otherwise}")


def _run(*command, cwd=None):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    if done.returncode:
        raise TiledeskUnavailable(f"{command[0]} failed:\n{(done.stdout + done.stderr)[-6000:]}")


@contextmanager
def _serving(name, port, command, folder, env=None):
    """Runs `command` for the length of the block, which starts once it listens."""
    log = folder / f"{name}.log"
    with log.open("w") as out:
        streams = {"stdin": subprocess.DEVNULL, "stdout": out, "stderr": out}
        process = subprocess.Popen(map(str, command), cwd=folder, env=env, start_new_session=True, **streams)
    with if_orphaned(KILL, str(process.pid)):
        try:
            deadline = time.monotonic() + START_SECONDS
            while not _listens(port):
                if process.poll() is not None or time.monotonic() > deadline:
                    ending = log.read_text(errors="replace")[-3000:]
                    raise TiledeskUnavailable(f"{name} did not start; its log ends:\n{ending}")
                time.sleep(0.1)
            yield
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)  # its data is thrown away, so nothing needs saving
            process.wait()


def _listens(port):
    with socket.socket() as probe:
        return probe.connect_ex((LOOPBACK, port)) == 0


@contextmanager
def tiledesk_server():
    """Yields the URL of the API. It can send webhooks only to 127.0.0.1, on ports from 15000 up."""
    node = _tool("node")
    source, mongod, redis = install()
    port, mongo_port, redis_port = free_port(), free_port(), free_port()
    url = f"http://{LOOPBACK}:{port}"
    # Loading the code blocks Node for longer than the driver would wait.
    database = f"mongodb://{LOOPBACK}:{mongo_port}/tiledesk?connectTimeoutMS={START_SECONDS * 1000}"
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="ebbtide-tiledesk-")))
        stack.enter_context(if_orphaned(REMOVE, str(folder)))
        (folder / "data").mkdir()
        (folder / "migrations").mkdir()
        (folder / "template").symlink_to(source / "template")
        # None of the user's environment: a proxy or a mail server named there would be used.
        env = {
            **dict.fromkeys(["APP_ROOT_PATH", "HOME"], str(folder)),
            **dict.fromkeys(["DATABASE_URI", "MONGODB_URI", "MONGODB_LOGS_URI"], database),
            # The preload refuses this port, and Tiledesk does without its queues.
            **dict.fromkeys(["AMQP_MANAGER_URL", "JOB_RABBITURI"], f"amqp://{LOOPBACK}:1"),
            **{name: secrets.token_hex() for name in ["GLOBAL_SECRET", "SUPER_PASSWORD", "SESSION_SECRET"]},
            "PORT": str(port),
            "API_URL": url,
            "CACHE_REDIS_HOST": LOOPBACK,
            "CACHE_REDIS_PORT": str(redis_port),
            "RESTHOOK_ENABLED": "true",
            "CREATE_INITIAL_DATA": "false",
            "TASK_SCHEDULER_ENABLED": "false",  # auto-close
            "VOICE_TWILIO_TOKEN": "off",
        }
        mongod = [mongod, "--bind_ip", LOOPBACK, "--port", mongo_port, "--dbpath", "data", "--nounixsocket"]
        redis = [redis, "--bind", LOOPBACK, "--port", redis_port, "--save", ""]
        tiledesk = [node, "--require", FILES.resolve() / "preload.js", source / "bin/www"]
        stack.enter_context(_serving("mongod", mongo_port, [*mongod, "--wiredTigerCacheSizeGB=0.25"], folder))
        stack.enter_context(_serving("redis", redis_port, redis, folder))
        stack.enter_context(_serving("tiledesk", port, tiledesk, folder, env))
        yield url


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--install", action="store_true", help="only install")
    try:
        if parser.parse_args().install:
            install()
            return
        with suppress(KeyboardInterrupt), tiledesk_server() as url:
            print(url, flush=True)
            signal.pause()
    except TiledeskUnavailable as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
