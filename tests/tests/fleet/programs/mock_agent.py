"""Stands in for the agent under FOLDER, and answers every request as FOLDER/mode says.

Usage: mock_agent.py FOLDER. Requests are appended to FOLDER/requests.
"""

import socket
import sys
from pathlib import Path

FOLDER = Path(sys.argv[1])


def frame(body):
    return len(body).to_bytes(4, "big") + body


GRANTED = frame(b"\xa2\x64type\x67granted\x64turn\x50" + bytes(16))
REPLIES = {
    "grant": GRANTED,
    "busy": frame(b"\xa2\x64type\x67refused\x66reason\x64busy"),
    "half": GRANTED[:9],
    "garbage": frame(b"\xff\xff"),
    "huge": b"\xff\xff\xff\xff",
}

listener = socket.socket(socket.AF_UNIX)
listener.bind(str(FOLDER / "agent.sock"))
listener.listen(64)
unanswered = []
with (FOLDER / "requests").open("ab", buffering=0) as requests:
    while True:
        connection, _ = listener.accept()
        mode = (FOLDER / "mode").read_text()
        if mode == "silent":
            unanswered.append(connection)
            continue
        with connection:
            if mode != "hang-up":
                requests.write(connection.recv(65536))
                connection.sendall(REPLIES[mode])
