"""This module makes numba's cache work in a read-only install, and logs when it compiles."""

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


class _CompilationNotice(event.Listener):
    """A _CompilationNotice logs once, when the first of this package's kernels compiles."""

    has_logged = False

    def on_start(self, compilation: event.Event) -> None:
        module = compilation.data["dispatcher"].py_func.__module__
        if not self.has_logged and module.startswith("nncusum_stream."):
            self.has_logged = True
            log.warning(COMPILING)

    def on_end(self, compilation: event.Event) -> None:
        pass


def prepare_compiler() -> bool:
    """Register the notice, and return whether kernels can be cached.

    numba reads no cache that it cannot write to, so a read-only one is copied to a temporary one.
    """
    event.register("numba:compile", _CompilationNotice())  # type: ignore[no-untyped-call]
    config: Any = numba.config
    configured = config.CACHE_DIR
    user_cache = AppDirs("numba", False).user_cache_dir  # type: ignore[no-untyped-call]
    defaults = Path(__file__).parent / "__pycache__", user_cache
    if any(map(_is_writable, [configured] if configured else defaults)):
        return True
    try:
        temporary = tempfile.mkdtemp(prefix="nncusum-kernels-")
        atexit.register(shutil.rmtree, temporary, ignore_errors=True)
        for file in Path(configured).glob("*/*.nb?") if configured else ():
            folder = Path(temporary, file.parent.name)
            folder.mkdir(exist_ok=True)
            shutil.copyfile(file, folder / file.name)
    except OSError:
        return False
    config.CACHE_DIR = temporary
    return True


def _is_writable(folder: str | Path) -> bool:
    try:
        os.makedirs(folder, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True
