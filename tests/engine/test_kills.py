import subprocess
import sys

import pytest

from tests.support import ROOT


@pytest.mark.skipif(sys.platform != "linux", reason="forks a process that has used threads")
def test_random_kills_change_no_row_label_reject_or_model():
    driver = [sys.executable, "-m", "tests.engine.kills", "16"]
    done = subprocess.run(driver, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "| live | 8 |" in done.stdout
    assert "| final | 8 |" in done.stdout
