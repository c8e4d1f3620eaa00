"""A Faust app of your own, with Ebbtide mounted on it. It prints where yours would call the chat platform.

EBBTIDE_BOOTSTRAP=localhost:9092 python examples/host_app.py worker --without-web
"""

from collections.abc import AsyncIterable
from typing import Any

import faust

from ebbtide.streams import install, load_settings

settings = load_settings()
app = faust.App(settings.topic("support"), broker=[f"kafka://{it}" for it in settings.bootstrap.split(",")])
plugin = install(app, settings)


@app.agent(plugin.closures)
async def close_conversations(signals: AsyncIterable[dict[str, Any]]) -> None:
    async for signal in signals:
        if signal["kind"] in ("close", "expired"):
            # Follow "Before you close", in docs/topics.md. A restart may repeat this call.
            print(f"close {signal['conversation_id']}", flush=True)


@app.agent(plugin.scores)
async def show_waiting_customers(scores: AsyncIterable[dict[str, Any]]) -> None:
    async for score in scores:
        for listed in score["conversations"]:
            # None if another instance of the app holds this pool.
            state = plugin.conversation(listed["conversation_id"], score["pool"])
            if state and state["reply_owed"]:
                print(f"{state['conversation_id']} waits for {state['agent_id']}", flush=True)


if __name__ == "__main__":
    app.main()
