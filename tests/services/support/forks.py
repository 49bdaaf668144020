"""Forking workers from a preloaded process, since imports would take a third of the tests' time."""

import multiprocessing
import os
import runpy
import sys
import tempfile
from contextlib import contextmanager

from nncusum_stream.cli.embedded import ChildProcess, child_process

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["tests.services.support.warm"])


class Fork(_CONTEXT.Process):
    """A Fork runs `python -m MODULE ...`, with as much of `subprocess.Popen` as the tests use."""

    def __init__(self, arguments, env, log):
        super().__init__(daemon=True)
        self._arguments, self._env, self._log = arguments, env, log

    def run(self):
        os.setsid()
        os.environ.clear()
        os.environ.update(self._env)
        log = os.open(self._log, os.O_WRONLY | os.O_APPEND)
        for stream in sys.stdout, sys.stderr:
            os.dup2(log, stream.fileno())
        sys.argv = self._arguments
        runpy.run_module(sys.argv[0], run_name="__main__")

    def poll(self):
        return self.exitcode

    def wait(self, timeout=None):
        self.join(timeout)
        assert self.exitcode is not None, f"it still runs after {timeout} s"
        return self.exitcode

    def send_signal(self, number):
        if self.exitcode is None:
            os.kill(self.pid, number)


@contextmanager
def _forked(name, arguments, env):
    with tempfile.NamedTemporaryFile() as output:
        (process := Fork(arguments, env, output.name)).start()
        try:
            yield ChildProcess(name, process, output)
        finally:
            process.kill()
            process.join()


def warm_child(name, command, env):
    """Start a process as `child` does, but fork it if it runs one of this project's modules."""
    if command[:2] == [sys.executable, "-m"] and command[2].startswith(("nncusum", "tests")):
        return _forked(name, command[2:], env)
    return child_process(name, command, env)
