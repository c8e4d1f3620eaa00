"""The compiler's cache follows the sources' content, so it can be kept."""

import os
import subprocess
import sys

import pytest

KERNEL = "from ebbtide.models.jit import kernel\n{}\n@kernel\ndef {}():\n    return {}\n"
ASK = "from package.outer import outer; print(outer(), sum(outer.stats.cache_hits.values()))"


@pytest.mark.slow
def test_it_outlives_a_new_checkout_and_not_a_change_to_a_constant_of_a_kernel_that_is_called(tmp_path):
    (package := tmp_path / "package").mkdir()

    def answer_and_hits(number):
        (package / "inner.py").write_text(KERNEL.format(f"NUMBER = {number}", "inner", "NUMBER"))
        (package / "outer.py").write_text(KERNEL.format("from .inner import inner", "outer", "inner()"))
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.check_output(
            [sys.executable, "-B", "-c", ASK], cwd=tmp_path, env=environment
        ).split()

    assert list(map(answer_and_hits, (1, 1, 2))) == [[b"1", b"0"], [b"1", b"1"], [b"2", b"0"]]
