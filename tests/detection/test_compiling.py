"""The cache of compiled kernels, as in a container."""

import os
import subprocess
import sys

from nncusum_stream.detection.numerics.compiling import COMPILING

CALL = "from nncusum_stream.detection.numerics.arrays import fast_min; print(fast_min(1, 2))"
# Modes do not bind root, so the folder refuses to be written in another way.
READ_ONLY = """
import os, tempfile
usual = tempfile.TemporaryFile
def refusing(dir=None):
    if str(dir).startswith(os.environ["NUMBA_CACHE_DIR"]):
        raise PermissionError
    return usual(dir=dir)
tempfile.TemporaryFile = refusing
"""


def test_compiling_is_announced_once_and_a_read_only_cache_is_used(tmp_path):
    def run(code):
        env = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
        done = subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, text=True)
        return done.stdout.strip(), done.stderr.strip()

    assert run(READ_ONLY + CALL) == ("1", COMPILING) and not list(tmp_path.iterdir())
    assert run(CALL) == ("1", COMPILING)
    assert run(READ_ONLY + CALL) == ("1", "")
