"""Where compiled kernels are kept, also in a read-only install, and saying that they compile."""

import atexit
import logging
import os
import shutil
import tempfile
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.misc.appdirs import AppDirs

log = logging.getLogger(__name__)

COMPILING = "Compiling the detector for this machine. That takes up to a minute, the first time."


class _Announcer(event.Listener):
    has_spoken = False

    def on_start(self, compilation: event.Event) -> None:
        module = compilation.data["dispatcher"].py_func.__module__
        if not self.has_spoken and module.startswith("nncusum_stream."):
            self.has_spoken = True
            log.warning(COMPILING)

    def on_end(self, compilation: event.Event) -> None:
        pass


def prepare_compiler() -> bool:
    """Returns whether kernels can be cached.

    numba reads no cache that it cannot write to, so such a one is copied to a folder of our own.
    """
    event.register("numba:compile", _Announcer())  # type: ignore[no-untyped-call]
    config: Any = numba.config
    given = config.CACHE_DIR
    users = AppDirs("numba", False).user_cache_dir  # type: ignore[no-untyped-call]
    usual = Path(__file__).parent / "__pycache__", users
    if any(map(_is_writable, [given] if given else usual)):
        return True
    try:
        own = tempfile.mkdtemp(prefix="nncusum-kernels-")
        atexit.register(shutil.rmtree, own, ignore_errors=True)
        for file in Path(given).glob("*/*.nb?") if given else ():
            (folder := Path(own, file.parent.name)).mkdir(exist_ok=True)
            shutil.copyfile(file, folder / file.name)
    except OSError:
        return False
    config.CACHE_DIR = own
    return True


def _is_writable(folder: str | Path) -> bool:
    try:
        os.makedirs(folder, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True
