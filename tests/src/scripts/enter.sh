#!/bin/bash
# Runs a script inside a host as a login of the account would, or as init would if none is named.
set -euo pipefail
account=$1 script=$2
readonly no_login_uid=4294967295
umask 022

if ! entry=$(getent passwd -- "${account:-root}"); then
    echo "no account is named $account" >&2
    exit 125
fi
IFS=: read -r name _ uid gid _ home shell <<<"$entry"
groups=$(id -G -- "$name")

# Always written, or the login UID of whoever runs the tests would show through.
if [[ -n $account ]]; then
    echo "$uid" >/proc/self/loginuid
else
    echo "$no_login_uid" >/proc/self/loginuid
fi

# Files that the test's own parents left open belong to the machine.
for path in /proc/self/fd/*; do
    fd=${path##*/}
    ((fd <= 2)) || exec {fd}>&-
done

cd "$home" 2>/dev/null || cd /

# In a session of its own the script cannot prompt on the terminal of whoever runs the tests.
# This shell stays as its parent, because nsenter stops for good when its own child gets SIGSTOP,
# and keeps quiet, so that its report of a signal does not pass for the script's output.
exec 3>&2 2>/dev/null
setsid setpriv --reuid "$uid" --regid "$gid" --groups "${groups// /,}" \
    env -i HOME="$home" USER="$name" LOGNAME="$name" SHELL="$shell" PATH="$PATH" LANG=C.UTF-8 \
    bash -e -c "$script" 2>&3 3>&-
exit
