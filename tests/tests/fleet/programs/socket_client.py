"""Sends the agent's two sockets what its real clients never would, and prints the replies."""

import socket
import struct
import sys

LOCAL, SSH_AGENT = "/run/avouch/agent.sock", "/run/avouch/ssh-agent.sock"


def connect(path):
    stream = socket.socket(socket.AF_UNIX)
    stream.connect(path)
    stream.settimeout(20)
    return stream


def frame(body):
    return struct.pack(">I", len(body)) + body


def reply(stream):
    (length,) = struct.unpack(">I", stream.recv(4, socket.MSG_WAITALL))
    return stream.recv(length, socket.MSG_WAITALL)


def send_last(path, data):
    stream = connect(path)
    stream.sendall(data)
    stream.shutdown(socket.SHUT_WR)
    return reply(stream)


def reason(body):
    """A refusal ends with its reason, as CBOR text with one byte in front."""
    return body.split(b"reason")[1][1:].decode()


def bad_local():
    nested = b"\xa2\x64type\x66status\x61x" + b"\x81" * 30000 + b"\0"
    unknown = b"\xa1\x64type\x63new"
    for data in [b"\xff" * 4, frame(b"x" * 99)[:50], frame(nested), frame(b""), frame(unknown)]:
        print(reason(send_last(LOCAL, data)))


def bad_ssh_agent():
    """Prints the type of each reply. The last shows that the replies stayed in step."""
    stream = connect(SSH_AGENT)
    cut_bind = b"\x1b" + frame(b"session-bind@openssh.com") + b"\xff"
    for body in [b"", b"\xc8", b"\x0d\xff", b"\x1b" + frame(b"new@example"), cut_bind, b"\x0b"]:
        stream.sendall(frame(body))
        print(reply(stream)[0])
    for data in [b"\xff" * 4, frame(b"x" * 99)[:50]]:
        print(send_last(SSH_AGENT, data)[0])


def count_keys():
    print(struct.unpack(">I", send_last(SSH_AGENT, frame(b"\x0b"))[1:5])[0])


def crowd():
    """Keeps 400 idle connections on each socket, and makes new ones as they are closed."""
    for_ssh = [connect(SSH_AGENT) for _ in range(400)]
    while for_ssh:
        local = [connect(LOCAL) for _ in range(400)]
        print("the last was told", reason(reply(local[-1])), flush=True)
        print("the first was told", reason(reply(local[0])), flush=True)
        for stream in local:
            stream.close()


globals()[sys.argv[1].replace("-", "_")]()
