"""The peer: a plain Faust agent that does one table write and one send per event.

python -m benchmarks.plain_faust HOST:PORT PREFIX FOLDER
"""

import asyncio
import sys
from collections.abc import AsyncIterable
from typing import Any

import faust
import uvloop


async def main(bootstrap: str, prefix: str, folder: str) -> None:
    app = faust.App(
        f"{prefix}peer",
        broker=f"kafka://{bootstrap}",
        store="memory://",
        datadir=folder,
        topic_partitions=4,
        table_standby_replicas=0,
        topic_disable_leader=True,
        web_enabled=False,
        loop=asyncio.get_running_loop(),
    )
    table = app.Table("last", partitions=4)
    source, sink = app.topic(f"{prefix}messages"), app.topic(f"{prefix}scores")

    @app.agent(source)
    async def count(events: AsyncIterable[dict[str, Any]]) -> None:
        async for event in events:
            name = event["conversation_id"]
            table[name] = event["timestamp"]
            await sink.send(key=name, value={"conversation_id": name, "at": event["timestamp"]})

    await app.start()
    await asyncio.Event().wait()


if __name__ == "__main__":
    uvloop.run(main(*sys.argv[1:]))
