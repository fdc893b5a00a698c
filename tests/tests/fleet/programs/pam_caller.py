"""Calls PAM as a demanding application would, and fails if the process is any different after.

Usage: pam_caller.py SERVICE ACCOUNT PASSWORD
"""

import ctypes
import os
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

SERVICE, ACCOUNT, PASSWORD = (argument.encode() for argument in sys.argv[1:])
libc = ctypes.CDLL(None)
libc.calloc.restype = libc.strdup.restype = ctypes.c_void_p
pam = ctypes.CDLL("libpam.so.0")

Pointer = ctypes.POINTER(ctypes.c_void_p)
Converse = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_int, Pointer, Pointer, Pointer)


class Conversation(ctypes.Structure):
    _fields_ = (("converse", Converse), ("data", ctypes.c_void_p))


@Converse
def type_password(count, _messages, responses, _data):
    responses[0] = libc.calloc(count, 16)
    ctypes.cast(responses[0], Pointer)[0] = libc.strdup(PASSWORD)
    return 0


def log_in(*, fork=False):
    """One whole transaction, at the end of which libpam unloads its modules."""
    handle, conversation = ctypes.c_void_p(), Conversation(type_password)
    started = pam.pam_start(SERVICE, ACCOUNT, ctypes.byref(conversation), ctypes.byref(handle))
    assert started == 0
    for step in (pam.pam_authenticate, pam.pam_acct_mgmt, pam.pam_open_session):
        assert step(handle, 0) == 0, step.__name__
    if fork:
        if os.fork() == 0:
            os._exit(pam.pam_end(handle, 0))
        assert os.wait()[1] == 0
    assert pam.pam_close_session(handle, 0) == 0
    assert pam.pam_end(handle, 0) == 0


def process_state():
    status = Path("/proc/self/status").read_text().splitlines()
    watched = [line for line in status if line.startswith(("SigBlk", "SigIgn", "SigCgt"))]
    return watched, sorted(os.listdir("/proc/self/fd")), sorted(os.listdir("/proc/self/task"))


signal.signal(signal.SIGPIPE, signal.SIG_DFL)
before = process_state()
for _ in range(1000):
    log_in()
log_in(fork=True)
assert process_state() == before, (before, process_state())

with ThreadPoolExecutor(8) as pool:
    list(pool.map(lambda _: log_in(), range(80)))
assert process_state()[1] == before[1]
