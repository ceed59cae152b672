import os
import subprocess
import sys

import pytest

from moments.support.errors import InputError, MissingExtraError, require
from moments.support.files import replacing


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    def fail_halfway():
        with replacing(tmp_path / "result.txt") as scratch:
            scratch.write_text("half")
            raise OSError("the disk is full")

    (tmp_path / "result.txt").write_text("old")
    with pytest.raises(InputError, match="the disk is full"):
        fail_halfway()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_missing_extra_gives_the_install_command():
    with pytest.raises(MissingExtraError, match=r"pip install .*\[plot\]"):
        require("no_such_module", "plot")


@pytest.mark.skipif(sys.platform != "linux", reason="the user's cache folder is found through XDG_CACHE_HOME")
@pytest.mark.parametrize("cache_is_writable", [True, False])
def test_kernels_work_from_a_read_only_install(tmp_path, cache_is_writable):
    """A file in a folder's place blocks writing even for root, whom permissions do not stop."""
    (tmp_path / "installed.py").write_text(
        "from moments.support.jit import kernel\n@kernel\ndef twice(x): return 2 * x\n"
    )
    (tmp_path / "__pycache__").touch()
    if not cache_is_writable:
        (tmp_path / "cache").touch()
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache"), "NUMBA_CACHE_DIR": ""}
    code = "from installed import twice; print(twice(21), sum(twice.stats.cache_hits.values()))"
    run = [sys.executable, "-c", code]
    outputs = [
        subprocess.check_output(run, cwd=tmp_path, env=environment, text=True).split() for _ in range(2)
    ]
    assert outputs == [["42", "0"], ["42", "1" if cache_is_writable else "0"]]


def test_a_cached_kernel_sees_a_change_in_another_file(tmp_path):
    (tmp_path / "caller.py").write_text("from callee import *\n@kernel\ndef call(x): return scaled(x)\n")
    for factor in (2, 30):
        lines = (
            f"from moments.support.jit import kernel\nK = {factor}\n@kernel\ndef scaled(x): return K * x\n"
        )
        (tmp_path / "callee.py").write_text(lines)
        run = [sys.executable, "-c", "from caller import call; print(call(1))"]
        assert int(subprocess.check_output(run, cwd=tmp_path)) == factor
