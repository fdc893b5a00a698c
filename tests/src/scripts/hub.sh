#!/bin/bash
# Sets up what a fleet's hosts share, in new mount and network namespaces, and lasts until stdin closes.
set -euo pipefail
base=$1 bin_dir=$2
umask 022

# Only the fleet sees this mount, so nothing is left to clean up however the test ends.
mount -t tmpfs -o mode=0755 fleet /run
mkdir /run/product

# One copy serves every host as an overlay layer. Tests of the harness itself run without it.
if [[ -f $bin_dir/avouch && -f $bin_dir/libpam_avouch.so ]]; then
    modules=("$base"/usr/lib/*/security)
    install -D -m 0755 -t /run/product/usr/bin "$bin_dir"/avouch{,-agent,-hook}
    install -D -m 0644 "$bin_dir/libpam_avouch.so" "/run/product${modules[0]#"$base"}/pam_avouch.so"
    libraries=${modules[0]%/security}
    install -m 0644 "$bin_dir/libnss_avouch.so" "/run/product${libraries#"$base"}/libnss_avouch.so.2"
fi

ip link add name bridge0 up type bridge

echo ready
exec cat
