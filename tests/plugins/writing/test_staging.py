"""Which staging folders a later run may remove."""

from okmflow_plugins.writing.staging import Staging, sweep


def staged(target, owner, keeper=None):
    staging = Staging(Staging.path_for(target, owner))
    staging.new_file().touch()
    if keeper:
        staging.keep_for(keeper)
    return staging


def test_only_what_no_run_and_no_checkpoint_needs_is_swept(tmp_path):
    target = tmp_path / "out"
    running = staged(target, "a")
    abandoned, kept = staged(target, "b"), staged(target, "c", "state")
    neighbour = staged(tmp_path / "out2", "d")
    for staging in abandoned, kept, neighbour:
        staging.release()
    sweep(target)
    assert set(tmp_path.iterdir()) == {running.path, kept.path, neighbour.path}
    sweep(target, forgotten="state")
    assert set(tmp_path.iterdir()) == {running.path, neighbour.path}
    running.release()


def test_the_longest_name_still_has_a_staging_folder(tmp_path):
    staging = staged(tmp_path / ("𝛬" * 63), "0" * 16)
    staging.discard()
    staging.release()
    assert not any(tmp_path.iterdir())
