"""Where a stage's models come from: its options, or the file that `model` names."""

from functools import cached_property
from typing import Any

from okmflow import OnlineCluster
from okmflow.plugin import PipelineError

from .options import MODEL_OPTIONS, ClusterOptions


class Origin:
    """Makes new models. The file is read when first needed: a resumed run can do without it."""

    def __init__(self, options: ClusterOptions) -> None:
        self._options = options

    def new_model(self) -> OnlineCluster:
        return self.template.copy()

    @cached_property
    def template(self) -> OnlineCluster:
        options = self._options
        if options.model is None:
            return options.empty_model()
        try:
            model = OnlineCluster.load(options.model)
        except OSError as error:
            raise PipelineError(
                f"cannot read the model {options.model}: {error.strerror}"
            ) from None
        except ValueError as error:
            raise PipelineError(f"cannot use the model {options.model}: {error}") from None
        if not (model.n_seen or options.learn):
            raise PipelineError(f"the model {options.model} has seen no row, so it cannot label")
        given = [name for name in MODEL_OPTIONS if name in options.model_fields_set]
        if differences := self._differences(model, given):
            raise PipelineError(
                f"the model {options.model} has {differences}. Leave that out: the file settles it."
            )
        return model

    def resume(self, saved: OnlineCluster) -> None:
        """Apply `max_centers`, the one option of a model that may sometimes change."""
        wanted = self._options.max_centers if self._options.model else self.template.max_centers
        if wanted in (None, saved.max_centers):
            return
        if saved.mode != "paper" or wanted < saved.n_centers:
            raise PipelineError(
                f"`max_centers` has changed from {saved.max_centers} to {wanted} since the "
                "checkpoint. Change it back, or start over with --fresh."
            )
        saved.max_centers = wanted

    def _differences(self, model: OnlineCluster, names: list[str]) -> str:
        wanted: dict[str, Any] = {name: getattr(self._options, name) for name in names}
        if model.mode == "paper" and (wanted.get("max_centers") or 0) > model.max_centers:
            model.max_centers = wanted["max_centers"]
        return " and ".join(
            f"`{name}: {getattr(model, name)}`, not {value}"
            for name, value in wanted.items()
            if value not in (None, getattr(model, name))
        )
