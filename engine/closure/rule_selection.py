"""Which model, rule and opening hours apply to each queue of a pool."""

from ...models.model import Model
from ..settings import EngineSettings
from .deadlines import ClosurePolicy
from .hours import Hours


class RuleSelector:
    def __init__(self, settings: EngineSettings, pool: str, published: dict[str | None, Model]) -> None:
        self.published = published
        self._pool = pool
        self.configure(settings)

    def configure(self, settings: EngineSettings) -> None:
        self.settings = settings
        self.queue_limits = settings.queue_limits(self._pool)
        self.hours = settings.hours_by_queue(self._pool)
        self.any_adaptive = False
        self._overrides = settings.overrides_by_queue(self._pool)
        self._default = self._build(None)
        self._own_models = self._default.model.queue_models(self._pool)
        queues = {*self.published, *self._overrides, *self._own_models} - {None}
        self.by_queue: dict[str | None, ClosurePolicy] = {None: self._default}
        self.by_queue |= {queue: self._build(queue) for queue in queues}

    def publish(self, queue: str | None, model: Model | None) -> None:
        """Use a model for a queue. None withdraws it. The pool's own, under no queue, awaits `configure`."""
        if model is None:
            self.published.pop(queue, None)
        else:
            self.published[queue] = model
        if queue is None:
            return
        if model is not None or queue in self._overrides or queue in self._own_models:
            self.by_queue[queue] = self._build(queue)
        else:
            self.by_queue.pop(queue, None)

    def of(self, queue: str | None) -> ClosurePolicy:
        return self.by_queue.get(queue, self._default)

    def hours_of(self, queue: str | None) -> Hours | None:
        return (self.hours.get(queue) or self.hours.get(None)) if self.hours else None

    def return_window_seconds(self, queue: str | None) -> float:
        return self.settings.return_window_seconds or self.of(queue).return_window_seconds

    def _build(self, queue: str | None) -> ClosurePolicy:
        model, rule = self.settings.model_and_rule(queue, self._overrides, self.published)
        if (own := model.for_queue(self._pool, queue)) is not model:
            model, rule = self.settings.model_and_rule(queue, self._overrides, {queue: own})
        self.any_adaptive |= rule.adaptive
        return ClosurePolicy(model, rule)
