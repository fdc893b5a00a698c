"""Runs a command on a terminal and answers its prompts as a person would.

OLD is the password, NEW a chosen one if not the one that is shown, and CODE a one-time code.
"""

import os
import pty
import re
import sys

pid, terminal = pty.fork()
if pid == 0:
    os.execvp(sys.argv[1], sys.argv[1:])

screen, answered = "", 0
while True:
    try:
        screen += os.read(terminal, 4096).decode(errors="replace")
    except OSError:
        break
    shown = re.findall(r"Your new password is: (\S+)", screen)
    prompt = screen[answered:].rsplit("\n", 1)[-1]
    if re.search(r"[Nn]ew password( again)?: $", prompt):
        answer = os.environ.get("NEW") or shown[-1]
    elif prompt.endswith("assword: "):
        answer = os.environ["OLD"]
    elif prompt.endswith("rules: "):
        answer = "yes"
    elif prompt.endswith("code: "):
        answer = os.environ["CODE"]
    elif prompt.endswith(("$ ", "$ \x1b[K")):
        answer = "echo in as $(id -un); exit"
    elif prompt.endswith(" login: "):
        answer = "\x04"
    else:
        continue
    answered = len(screen)
    os.write(terminal, answer.encode() + b"\n")

print(screen)
sys.exit(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
