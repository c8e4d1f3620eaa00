"""`ebbtide.report`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from html import escape
from pathlib import Path
from typing import Any

import pyarrow as pa
from matplotlib.figure import Figure

from ..models.model import Model
from ..offline.fitting import Terms
from ..offline.paths import title_of
from ..offline.report import Question, Recommendation, Study, deployment_of, recommend, render, study
from ..offline.report.deployment import file_names
from ..offline.tuning.judgement import Grouping
from .keywords import PathName, Share, Time, share_of
from .reading import Inputs, Messages
from .result import Result
from .tuning import TUNING_KEYWORDS, RuleResult, groupings_of, present_timeout_of, read_past_until


@dataclass(frozen=True, repr=False, eq=False)
class ReportResult(Result):
    """A notebook shows the page itself. Its first tables and its plot are those of `tune`."""

    details: Study
    recommendation: Recommendation
    source: str
    pool: str | None
    queue: str | None
    notes: list[str]

    @property
    def model(self) -> Model | None:
        """None if the log could support no rule."""
        return self.details.tuning.model if self.details.tuning else None

    @cached_property
    def html(self) -> str:
        return self._files(Path("report.html"))["report.html"]

    def save(self, path: PathName) -> list[Path]:
        """Write the page, and beside it the model and the settings. Returns their paths."""
        page = Path(path)
        page.parent.mkdir(parents=True, exist_ok=True)
        files = {page.with_name(name): text for name, text in self._files(page).items()}
        for file, text in files.items():
            file.write_text(text, encoding="utf-8", errors="replace")
        return list(files)

    @property
    def tables(self) -> dict[str, pa.Table]:
        it = self.details
        tables = (
            RuleResult(it.tuning.model, it.tuning.chosen, it.tuning, [], it.by).tables if it.tuning else {}
        )
        routing = [
            {"policy": row.case.policy.label}
            | {f"{wait}_seconds": row.measures[wait].value for wait in ("inner_wait", "outer_wait")}
            for row in (it.centre.rows if it.centre else ())
        ]
        return {"rules": pa.table({}), **tables, "routing": pa.Table.from_pylist(routing)}

    def __str__(self) -> str:
        return str(self.recommendation)

    def _files(self, page: Path) -> dict[str, str]:
        deployment = deployment_of(self.details, self.recommendation, page, self.pool, self.queue)
        html = render(self.details, self.recommendation, deployment, self.source)
        return {page.name: html, **(deployment.files if deployment else {})}

    def _summary(self) -> str:
        return self.recommendation.headline

    def _figure(self) -> Figure:
        if tuning := self.details.tuning:
            return RuleResult(tuning.model, tuning.chosen, tuning, []).plot()
        figure = Figure(figsize=(7, 1))
        figure.suptitle("No rule could be tuned, so there is nothing to plot.")
        return figure

    def _repr_html_(self) -> str:
        """In a frame, so that the page's styles and the notebook's leave each other alone."""
        style = "width: 100%; height: 48rem; border: 0; background: white"
        return f'<iframe title="Ebbtide report" style="{style}" srcdoc="{escape(self.html)}"></iframe>'


def report(
    messages: Messages,
    *,
    out: PathName | None = None,
    risk: Share | None = None,
    present_timeout: Time | None = None,
    timeout: Time | None = None,
    agents: int | None = None,
    capacity: int | None = None,
    terms: Terms = "auto",
    close_on_thanks: bool = False,
    natural_ends: bool = False,
    by: Grouping | Sequence[Grouping] | None = None,
    title: str | None = None,
    on_step: Callable[[str], object] = lambda _: None,
    **reading: Any,
) -> ReportResult:
    """Say whether to change how the centre closes and routes, on one page.

    The keywords are the flags of `ebbtide report`, `return_window` among them, and those of `read`.
    `title` is what the page calls the log.
    """
    present = present_timeout_of(present_timeout, timeout)
    question = Question(
        share_of("risk", risk),
        present,
        natural_ends,
        close_on_thanks,
        terms,
        agents,
        capacity,
        groupings_of(by),
    )
    inputs = Inputs("report", messages, reading, TUNING_KEYWORDS)
    if out is not None:
        check_outputs(inputs, Path(out))
    log, until = read_past_until(inputs)
    found = study(log, replace(question, until=until), inputs.settings, on_step)
    title = title or title_of(messages) or "your log"
    source = ", ".join(filter(None, (title, inputs.pool, inputs.queue)))
    result = ReportResult(found, recommend(found), source, inputs.pool, inputs.queue, log.notes)
    if out is not None:
        result.save(out)
    return result


def check_outputs(inputs: Inputs, page: Path) -> None:
    inputs.check_output(page)
    for name in file_names(page):
        inputs.check_output(page.with_name(name))
