"""Prints TCP_NODELAY of the socket that a process has under a descriptor: PID DESCRIPTOR."""

import ctypes
import os
import socket
import sys

PIDFD_GETFD = 438

pid, descriptor = map(int, sys.argv[1:])
copy = ctypes.CDLL(None).syscall(PIDFD_GETFD, os.pidfd_open(pid), descriptor, 0)
print(socket.socket(fileno=copy).getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY))
