"""A short form of `make chaos-run`."""

import pytest

from tests.chaos import one_process


@pytest.mark.slow
def test_a_kill_on_either_side_of_a_commit_loses_and_repeats_nothing(tmp_path):
    assert one_process.run(["before-signals", "after-events"], 1, tmp_path) == {}
