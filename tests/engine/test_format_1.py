"""Every later release must go on from this checkpoint, so the fixture is never made again.

It is the folder of a job over 200 lines, killed just after the commit that took it to line 120. The
rows so far are staged but not published, and its latest reject is committed but not yet written.
"""

import shutil

import okmflow
from okmflow.cli.app import app
from tests.engine.outcome import Outcome
from tests.support import ROOT

REJECTED = [25, 75, 125, 175]


def test_a_killed_job_of_format_1_is_completed(tmp_path):
    shutil.unpack_archive(ROOT / "tests/fixtures/checkpoint-format-1.zip", tmp_path)
    pipeline = tmp_path / "pipeline.yaml"
    summary = okmflow.run(pipeline)
    assert (summary.rows_read, summary.warnings) == (80, [])
    outcome = Outcome.of(tmp_path)
    assert outcome.rows["id"].to_pylist() == [n for n in range(200) if n not in REJECTED]
    assert [reject["line"] - 2 for reject in outcome.rejects] == REJECTED
    assert outcome.litter == []
    app(["export", str(pipeline), "-o", str(tmp_path / "model")], standalone_mode=False)
    labelled = len(outcome.rows["cluster"].drop_null())
    assert okmflow.OnlineCluster.load(tmp_path / "model").n_seen == labelled == 192
