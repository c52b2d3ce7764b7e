"""End the command at Ctrl-C, whatever it is doing.

Python's own KeyboardInterrupt waits until a compilation is over, and is dropped if it strikes in a callback of the
garbage collector, which JAX has. So a thread waits for the signal, and ends the process itself.
"""

import os
import signal
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from jaxcs.support import drafts

MESSAGE, EXIT_CODE = "Interrupted.", 130


@contextmanager
def ending_at_interrupt() -> Iterator[None]:
    handled_by_python = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not handled_by_python or threading.current_thread() is not threading.main_thread():
        yield  # the signal is ignored, as for a job in the background, or it is the caller's affair
        return
    listener, alarm = socket.socketpair()  # Windows takes no pipe here
    alarm.setblocking(False)
    watcher = threading.Thread(target=_watch, args=(listener,), daemon=True)
    watcher.start()
    before = signal.set_wakeup_fd(alarm.fileno())
    signal.signal(signal.SIGINT, lambda *_: None)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        signal.set_wakeup_fd(before)
        alarm.close()
        watcher.join()  # so that a signal at the last moment still counts


def _watch(listener: socket.socket) -> None:
    with listener:
        while signals := listener.recv(64):
            if signal.SIGINT in signals:
                drafts.abandon()
                with suppress(OSError):
                    os.write(2, f"Error: {MESSAGE}\n".encode())
                os._exit(EXIT_CODE)
