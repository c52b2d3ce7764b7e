"""End the command at Ctrl-C or a scheduler's signal, whatever it is doing, and leave no draft behind.

Python's own handlers wait until a compilation is over, and a KeyboardInterrupt is dropped if it strikes in a callback
of the garbage collector, which JAX has. So a thread waits for the signal, and ends the process itself.
"""

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

MESSAGE, EXIT_CODE = "Interrupted.", 130
_ENDING = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGXCPU") if hasattr(signal, name)]


@contextmanager
def ending_at_interrupt() -> Iterator[None]:
    # A signal that is ignored, as under nohup, or that has a handler, is the caller's affair.
    ours = {number for number in _ENDING if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler)}
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    for number in ours:
        signal.signal(number, lambda number, _: _end(number))
    import socket  # only now, since it takes a while

    def watch() -> None:
        with listener:
            while numbers := listener.recv(64):
                for number in ours.intersection(numbers):
                    _end(number)

    listener, alarm = socket.socketpair()  # Windows takes no pipe here
    alarm.setblocking(False)
    (watcher := threading.Thread(target=watch, daemon=True)).start()
    earlier_alarm = signal.set_wakeup_fd(alarm.fileno())
    for number in ours:
        signal.signal(number, lambda *_: None)
    try:
        yield
    finally:
        for number in ours:
            signal.signal(number, signal.SIG_DFL)  # Python's own would print a traceback while the process ends
        signal.set_wakeup_fd(earlier_alarm)
        alarm.close()
        watcher.join()  # so that a signal at the last moment still counts


def _end(number: int) -> None:
    if abandon := getattr(sys.modules.get("jaxcs.support.drafts"), "abandon", None):
        abandon()
    message = MESSAGE if number == signal.SIGINT else f"Ended by {signal.Signals(number).name}."
    with suppress(OSError):
        os.write(2, f"Error: {message}\n".encode())
    os._exit(128 + number)
