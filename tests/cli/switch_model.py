"""A finite chain as a user's model, which can end its own process just after a chosen save."""

import functools
import os
import signal
import threading

import mcjax
from mcjax.engine import chains
from mcjax.engine import folder as checkpoint_folder


def model():
    if plan := os.environ.get("STOP_AFTER"):
        _arrange_stop(*plan.split())
    exact = mcjax.finite_chain([[0.9, 0.1, 0], [0.1, 0.8, 0.1], [0, 0.3, 0.7]])
    kernel = mcjax.Kernel(exact.init, exact.step, reversible=True)  # The gap is left to a pilot.
    return {"kernel": kernel, "start": exact.start, "f": lambda state: state == 2}


def _arrange_stop(name, saves, delay):
    # Fixed small chunks, so that a run makes the same number of saves on any machine.
    chains.Chains.__init__ = functools.partialmethod(chains.Chains.__init__, chunk_size=16)
    write, count = checkpoint_folder.Folder.write, iter(range(1, 10**9))

    def counted(*arguments):
        if next(count) == int(saves):
            threading.Timer(float(delay), os.kill, (os.getpid(), signal.Signals[name])).start()
        write(*arguments)

    checkpoint_folder.Folder.write = counted
