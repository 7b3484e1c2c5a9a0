"""The folder in which a stage may keep work from one pass over the input to the next."""

import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from okmflow.engine.lookahead import looking_ahead
from okmflow.engine.session import Session


@contextmanager
def scratch_folder(session: Session) -> Iterator[None]:
    """In a local state folder, it outlasts a run that is cut short, for the next one to use."""
    state, run = session.pipeline.state_folder, session.run
    is_wanted = bool(looking_ahead(session.operators.stages))
    if isinstance(state, Path):
        run.scratch = state / "scratch" if is_wanted else None
        yield
        if not run.stopping.is_set():
            shutil.rmtree(state / "scratch", ignore_errors=True)
        return
    with ExitStack() as stack:
        if is_wanted:
            with suppress(OSError):  # a run can do without
                run.scratch = Path(stack.enter_context(TemporaryDirectory(prefix="okmflow-")))
        yield
