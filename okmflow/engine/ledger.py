"""The engine's own entries in the checkpoint, and the check that a pipeline still fits them."""

import base64
import hashlib
import json
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from okmflow.config import Pipeline, Step
from okmflow.errors import PipelineError
from okmflow.plugin import Entries
from okmflow.state import Saved

OWNER = "engine"  # a component's identity has a space in it, so it cannot be this

_START_OVER = "run with --fresh to forget the state and read all input again"


@dataclass(frozen=True)
class Plan:
    """The input that a look-ahead has seen, and the stages that saw it."""

    shares: dict[str, list[bytes]]
    stages: list[str]
    absorbed: bool = False
    """Whether workers have learned these rows already, so that they need only be labelled."""


class Ledger:
    def __init__(self, saved: Saved) -> None:
        self.entries = Entries(saved.get(OWNER))
        self._has_state = set(saved)
        self.entries.setdefault("id", secrets.token_hex(8).encode())

    @property
    def pipeline_id(self) -> str:
        return self.entries["id"].decode()

    @property
    def checkpoints(self) -> int:
        return int(self.entries.get("checkpoints", b"0"))

    def count_checkpoint(self) -> None:
        self._put("checkpoints", self.checkpoints + 1)

    @property
    def pending_rows(self) -> dict[str, int]:
        """The sinks that hold undelivered rows, and how many."""
        return dict(self._get("pending", {}))

    def update_pending_rows(self, rows: Mapping[str, int]) -> None:
        self._put("pending", {sink: n for sink, n in {**self.pending_rows, **rows}.items() if n})

    @property
    def plan(self) -> Plan | None:
        """The plan of a run with a look-ahead, until that run has passed on its last row."""
        if (plan := self._get("plan")) is None:
            return None
        shares = {name: list(map(base64.b64decode, each)) for name, each in plan["shares"].items()}
        return Plan(shares, plan["stages"], plan["absorbed"])

    @plan.setter
    def plan(self, plan: Plan | None) -> None:
        if plan is None:
            self.entries.pop("plan", None)
            return
        shares = {
            name: [base64.b64encode(share).decode() for share in each]
            for name, each in plan.shares.items()
        }
        self._put("plan", {"shares": shares, "stages": plan.stages, "absorbed": plan.absorbed})

    def check(self, step: Step) -> None:
        """Refuse a step whose saved state was made by another type, or under other options."""
        then, now = self._get(f"step/{step.identity}"), _record(step)
        if then is None or step.identity not in self._has_state:
            return
        differences = [
            f"{option} was {json.dumps(then[option])} and is now {json.dumps(value)}"
            for option, value in now.items()
            if then.get(option, value) != value
        ]
        if differences:
            raise PipelineError(
                f"{step.identity} no longer fits its checkpoint: {'; '.join(differences)}. "
                f"Change it back, give the {step.component.kind} a new 'name' so that it alone "
                f"starts afresh, or {_START_OVER}."
            )

    def enrol(self, pipeline: Pipeline) -> list[str]:
        """Check and record the pipeline's steps. Returns those with state that have just left it.

        Their state is kept, so that a step which is put back goes on from where it was.
        """
        present = [step.identity for step in pipeline.steps]
        left = [name for name in self._get("steps", []) if name not in present]
        left = [name for name in left if name in self._has_state]
        self._follow_sources(pipeline.sources)
        for step in pipeline.steps:
            self.check(step)
        for source in pipeline.sources:
            self._refuse_renamed(source, left)
        for step in pipeline.steps:
            self._put(f"step/{step.identity}", _record(step))
        self._put("steps", present)
        return left

    def _refuse_renamed(self, source: Step, left: list[str]) -> None:
        """A source that lost its position by a change of name would repeat every row."""
        if f"step/{source.identity}" in self.entries:
            return
        for identity in left:
            if identity.startswith("source ") and self._get(f"step/{identity}") == _record(source):
                raise _mistaken_identity(source, identity)

    def _follow_sources(self, sources: Sequence[Step]) -> None:
        """Default names count positions, so adding or removing a source can hand one's position in
        its input to another. That shows as options which have passed from one name to another.
        """
        then = self._get("sources", {})
        now = {source.identity: self._digest(source) for source in sources}
        vacated = {
            digest: identity
            for identity, digest in then.items()
            if now.get(identity) != digest and identity in self._has_state
        }
        for source in sources:
            digest = now[source.identity]
            if digest in vacated and then.get(source.identity) != digest:
                raise _mistaken_identity(source, vacated[digest])
        self._put("sources", now)

    def _digest(self, step: Step) -> str:
        """The options may hold a secret, so they are not stored as they are."""
        salted = ascii((self.pipeline_id, step.component.type_name, step.options))
        return hashlib.sha256(salted.encode()).hexdigest()

    def _get(self, key: str, default: Any = None) -> Any:
        return json.loads(self.entries[key]) if key in self.entries else default

    def _put(self, key: str, value: object) -> None:
        self.entries[key] = json.dumps(value, sort_keys=True).encode()


def _mistaken_identity(source: Step, former: str) -> PipelineError:
    name = former.removeprefix("source ")
    return PipelineError(
        f"{source.identity} seems to be the former {former}, and would read its input again. Give "
        f"it 'name: {name}' and any other source a name of its own, or {_START_OVER}."
    )


def _record(step: Step) -> dict[str, Any]:
    fixed = step.options.model_dump(mode="json", include=set(step.component.fixed_options))
    return {"type": step.component.type_name, **fixed}
