"""What keeps a refresh of a large pool small, and out of routing's way."""

import asyncio
import heapq
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

Json = dict[str, Any]
_Item = TypeVar("_Item")


def page_of(
    items: Sequence[_Item],
    order: Callable[[_Item], Any] | None,
    row: Callable[[_Item], Json],
    page: int,
    rows: int,
) -> Json:
    """With no `order` they stay as they are."""
    page = min(page, max(len(items) - 1, 0) // rows)
    end = (page + 1) * rows
    shown = (heapq.nsmallest(end, items, key=order) if order else items[:end])[page * rows :]
    return {"total": len(items), "page": page, "first": page * rows, "rows": list(map(row, shown))}


async def give_way() -> None:
    """Between the steps of a refresh. A request takes several turns of the loop, so one turn is too few."""
    await asyncio.sleep(0.001)
