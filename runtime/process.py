"""Sets up a process that runs Ebbtide and nothing else."""

import asyncio
import gc
import signal
from contextlib import suppress


def stop_on_signals() -> asyncio.Event:
    """An event that SIGTERM and SIGINT set."""
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        with suppress(NotImplementedError):  # Windows
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
    return stop


def tune_garbage_collector() -> None:
    """The state is many small, long-lived objects without cycles, and full collections walk them all."""
    gc.set_threshold(50_000, 20, 100)
