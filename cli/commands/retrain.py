"""`ebbtide retrain`."""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...engine.closure.rule_selection import RuleSelector
from ...engine.events import DEFAULT_POOL
from ...engine.settings import EngineSettings
from ...models.errors import EbbtideError
from ...models.model import Model, save_model
from ...offline.archive.manifest import read_archive
from ...offline.fitting import FORMS
from ...offline.history import History, history_of
from ...offline.log import Log, coded, holds
from ...offline.retraining import Contest, NoChallenger, contest
from ...offline.selection import LEAD_IN_SECONDS, NothingSelected, Selection, select
from ...runtime.backend import KeptRecords
from ...runtime.tools.publishing import in_force, publish_model, read_publications
from ...streams.settings import Settings
from ..inputs import add_read_from, add_selection, print_notes, selection_from
from ..kept import add_backend, kept_records
from ..loop import run_async
from ..options import add_setting, settings_from, terms
from .archive import RECORDS_LOST, archive
from .publish import target

NO_CHALLENGER = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "Exit codes: 0, published or the live model is as good; 2, an error; "
        f"{NO_CHALLENGER}, a pool's data gave no usable model; "
        f"{RECORDS_LOST}, records were removed before they were archived."
    )
    add = parser.add_argument
    add(
        "--archive",
        type=Path,
        required=True,
        metavar="DIR",
        help="the archive to bring up to date and fit on",
    )
    add("--form", choices=FORMS, help="(default: that of the live model)")
    add(
        "--terms", type=terms, metavar="N", help="exponentials for each direction, or auto (default: as live)"
    )
    add(
        "--holdout",
        type=float,
        default=0.25,
        metavar="SHARE",
        help="the last share, to judge on (default: 0.25)",
    )
    add("--natural-ends", action="store_true", help="assume that no conversation was cut off")
    add("--dry-run", action="store_true", help="do everything but publish")
    add("--out", type=Path, metavar="MODEL", help="also write the new model here, whether or not it wins")
    add_setting(
        parser, "--model", "model", metavar="M", help="the workers' own model, if the journal does not say"
    )
    add_backend(parser)
    add_read_from(parser)
    add_selection(parser.add_argument_group("which conversations (default: each pool in turn)"))


def run(args: argparse.Namespace) -> int:
    settings, selection = settings_from(args), selection_from(args)
    if not 0 < args.holdout < 1:
        raise EbbtideError(f"--holdout must be a share between 0 and 1, like 0.25 (got {args.holdout:g})")
    kept = kept_records(args, settings)
    copier = archive(kept, args.archive, args.read_from)
    announced = copier.cursor.settings
    workers = EngineSettings.from_stored(announced) if announced else settings
    log = read_archive(args.archive, selection.since - LEAD_IN_SECONDS, selection.until)
    print_notes(log.notes)
    code = 0
    for pool in [selection.pool] if selection.pool else _pools(log, one_only=bool(args.out)):
        try:
            _retrain(log, replace(selection, pool=pool), kept, settings, workers, args)
        except (NoChallenger, NothingSelected) as error:
            print(f"Nothing published for {target(pool, selection.queue)}: {error}.")
            code = NO_CHALLENGER
    return RECORDS_LOST if copier.losses else code


def _pools(log: Log, one_only: bool) -> list[str]:
    if len(pools := sorted(coded(log.messages["pool"])[1].to_pylist())) > 1 and one_only:
        raise EbbtideError(f"--out takes one pool's model; name one with --pool: {', '.join(pools[:20])}")
    return pools or [DEFAULT_POOL]


def _retrain(
    log: Log,
    selection: Selection,
    kept: KeptRecords,
    settings: Settings,
    workers: EngineSettings,
    args: argparse.Namespace,
) -> None:
    pool, queue = selection.pool or DEFAULT_POOL, selection.queue
    if not holds(log.messages["sender"], "customer", "agent").any():
        raise NoChallenger("the archive holds no customer or agent messages in the time range")

    def policies() -> RuleSelector:
        return RuleSelector(workers, pool, in_force(run_async(read_publications(kept, settings)), pool))

    before = policies()
    history, policy = history_of(select(log, selection), settings=workers), before.of(queue)
    live = policy.model
    result = contest(
        history if queue else _served(history, before),
        live,
        args.form,
        args.holdout,
        args.natural_ends,
        terms=args.terms,
        close_on_thanks=policy.rule.close_on_thanks,
    )
    _describe(result, live)
    if args.out:
        save_model(result.challenger, args.out)
    if result.objection:
        print(f"Kept {live.label} for {target(pool, queue)}: {result.objection}.")
    elif args.dry_run:
        print(f"Would publish {result.challenger.label} for {target(pool, queue)}, in place of {live.label}.")
    elif policies().of(queue).model != live:
        raise EbbtideError("another model was published during this run, and has been left in place")
    else:
        run_async(publish_model(kept, settings, result.challenger, pool, queue))
        print(f"Published {result.challenger.label} for {target(pool, queue)}, in place of {live.label}.")


def _served(history: History, policies: RuleSelector) -> History:
    """A pool's model does not serve the queues that have one of their own."""
    own = {
        queue for queue, policy in policies.by_queue.items() if policy.model is not policies.of(None).model
    }
    if own:
        print_notes([f"left out the queues that have their own model: {', '.join(sorted(map(str, own)))}"])
    return history.take(np.flatnonzero([queue not in own for queue in history.queues])) if own else history


def _describe(result: Contest, live: Model) -> None:
    print(f"Fitted {result.challenger.label} on the earlier {result.earlier:,} conversations.")
    print(
        f"On the later {result.later:,} it gains {result.gain.mean:+.3f} log-likelihood a conversation over "
        f"{live.label} (standard error {result.gain.standard_error:.3f})."
    )
    if result.rule:
        print(f"Closure: {result.rule}.")
    print_notes(result.warnings)
