"""`ebbtide publish`."""

import argparse
import sys

from ...engine.events import DEFAULT_POOL
from ...engine.inputs.times import iso
from ...models.errors import EbbtideError
from ...models.model import Model, load_model
from ...offline.display.tables import aligned
from ...runtime.backend import KeptRecords
from ...runtime.tools.publishing import Publication, in_force, publish_model, read_publications, stack_of
from ...streams.settings import Settings
from ..kept import add_backend, kept_records
from ..loop import run_async
from ..options import settings_from


def add_arguments(parser: argparse.ArgumentParser) -> None:
    what = parser.add_mutually_exclusive_group(required=True)
    what.add_argument("model", nargs="?", metavar="MODEL", help="a model file or a built-in name")
    what.add_argument(
        "--rollback", action="store_true", help="go back to the model before; repeat to go further"
    )
    what.add_argument("--list", action="store_true", help="show what has been published, and what is live")
    parser.add_argument("--pool", help=f"(default: {DEFAULT_POOL})")
    parser.add_argument("--queue", help="for this queue of the pool alone")
    add_backend(parser)


def run(args: argparse.Namespace) -> None:
    settings, pool, queue = settings_from(args), args.pool or DEFAULT_POOL, args.queue or None
    model = None if args.model is None else load_model(args.model)
    kept = kept_records(args, settings)
    publications = run_async(read_publications(kept, settings))
    if model:
        _publish(kept, settings, publications, model, pool, queue)
    elif args.rollback:
        _roll_back(kept, settings, publications, pool, queue)
    else:
        print(
            _publication_table(
                [it for it in publications if args.pool in (None, it.pool) and queue in (None, it.queue)]
            )
        )


def target(pool: str, queue: str | None) -> str:
    return f"pool {pool}" if queue is None else f"queue {queue} of pool {pool}"


def _publish(
    kept: KeptRecords,
    settings: Settings,
    publications: list[Publication],
    model: Model,
    pool: str,
    queue: str | None,
) -> None:
    published = in_force(publications, pool)
    if published.get(queue) == model:
        print(f"{model.label} is already live for {target(pool, queue)}.")
        return
    run_async(publish_model(kept, settings, model, pool, queue))
    before = published.get(queue) or published.get(None)
    replacing = f", in place of {before.label}" if before else ""
    print(f"Published {model.label} for {target(pool, queue)}{replacing}.")
    if before and before.closure and not model.closure:
        print(
            f"warning: {before.label} carried a closure rule and {model.label} does not, so the workers' own "
            "rule now applies; --rollback undoes this",
            file=sys.stderr,
        )


def _roll_back(
    kept: KeptRecords, settings: Settings, publications: list[Publication], pool: str, queue: str | None
) -> None:
    if not (stack := stack_of(publications, pool, queue)):
        raise EbbtideError(f"there is nothing to roll back for {target(pool, queue)}; see --list")
    model = stack[-2].model if len(stack) > 1 else None
    run_async(publish_model(kept, settings, model, pool, queue, rollback=True))
    print(f"Rolled {target(pool, queue)} back from {_name(stack[-1].model, queue)} to {_name(model, queue)}.")


def _name(model: Model | None, queue: str | None) -> str:
    return model.label if model else "the workers' own model" if queue is None else "the pool's model"


def _publication_table(publications: list[Publication]) -> str:
    if not publications:
        return "Nothing has been published: workers use the model in their settings."
    latest = {(it.pool, it.queue): it for it in publications}
    rows = [("time (UTC)", "pool", "queue", "action", "model", "")]
    for it in publications:
        action, live = "rollback" if it.is_rollback else "publish", "live" * (latest[it.pool, it.queue] is it)
        rows.append((iso(it.at)[:19], it.pool, it.queue or "-", action, _name(it.model, it.queue), live))
    return aligned(rows, text_columns=6)
