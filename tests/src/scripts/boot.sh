#!/bin/bash
# Boots a host as PID 1 of new namespaces under the hub's, and lasts until stdin closes.
set -euo pipefail
base=$1 hub_pid=$2 name=$3 address=$4 init=$5 disk=${6:-}
umask 022

mount_root() {
    # It is the hub's, and so outlasts a reboot.
    local own=/run/hosts/$address
    mkdir -p "$own"/{upper,work,root}
    mount -t overlay -o "lowerdir=/run/product:$base,upperdir=$own/upper,workdir=$own/work" root "$own/root"
    cd "$own/root"
    mount -t proc proc proc
    mount -t tmpfs -o mode=0755 run run
    mkdir run/sshd
    mkdir -m 1777 run/lock
    if [[ -n $disk ]]; then
        mount --bind --mkdir "$(mktemp -d -p "$disk")" var/lib/avouch
        chmod 0755 var/lib/avouch
    fi
}

# Only harmless devices: the machine's disks and consoles stay out of reach.
mount_devices() {
    mount -t tmpfs -o mode=0755 dev dev
    cp -a /dev/{null,zero,full,random,urandom,tty} dev
    mkdir -m 1777 dev/{pts,shm}
    mount -t devpts -o newinstance,ptmxmode=0666,mode=0620,gid=5 devpts dev/pts
    ln -s pts/ptmx dev/ptmx
    ln -s /proc/self/fd dev/fd
    ln -s fd/0 dev/stdin
    ln -s fd/1 dev/stdout
    ln -s fd/2 dev/stderr
}

join_bridge() {
    local hub=/proc/$hub_pid/ns/net index=$((1000 + ${address##*.}))
    # The link of an earlier boot goes only some time after that has ended.
    nsenter --net="$hub" ip link delete "veth$index" 2>/dev/null || true
    # The kernel takes up to a second to notice the carrier of a pair whose ends have the same index.
    nsenter --net="$hub" ip link add name "veth$index" index "$index" master bridge0 up \
        type veth peer name eth0 index 2 netns "/proc/self/fd/3" 3</proc/self/ns/net
    ip -batch - <<END
link set lo up
address add $address/24 dev eth0
link set eth0 up
END
}

leave_the_machine() {
    pivot_root . mnt
    hash -r
    umount --lazy /mnt
}

take_identity() {
    hostname "$name"
    [[ ! -e /etc/booted ]] || return 0
    touch /etc/booted
    echo "$name" >/etc/hostname
    printf '127.0.0.1 localhost\n::1 localhost\n' >/etc/hosts
    # There is no name server, so an unknown name should fail as unknown.
    sed -i 's/^hosts:.*/hosts: files/' /etc/nsswitch.conf
    # An RSA key would take longer than the rest of the boot; `ssh-keygen -A` adds one.
    for type in ed25519 ecdsa; do
        ssh-keygen -q -t "$type" -N '' -f "/etc/ssh/ssh_host_${type}_key"
    done
    [[ $init != systemd ]] || choose_units
}

# A test starts the other servers that it needs.
choose_units() {
    systemd-machine-id-setup >&2
    find /etc/systemd/system/{multi-user,timers,cloud-init}.target.wants -type l \
        ! -name ssh.service ! -name cron.service -delete 2>/dev/null || true
    systemctl --root / --quiet mask rsyslog.service systemd-binfmt.service
}

# sshd and PAM modules explain themselves only to syslog.
start_syslog() {
    printf 'module(load="imuxsock")\n*.* /var/log/syslog\n' >/run/syslog.conf
    touch /var/log/syslog
    rsyslogd -f /run/syslog.conf -i /run/syslog.pid </dev/null >&2
}

# Under systemd a host needs a tree of control groups. Those of hosts that have gone are empty.
join_control_group() {
    local tree group
    tree=$(findmnt --noheadings --first-only --types cgroup2 --output TARGET)
    mkdir -p "$tree/avouch-tests"
    exec 9<"$tree/avouch-tests"
    flock 9
    for group in "$tree"/avouch-tests/*/; do
        if grep -qsx 'populated 0' "$group/cgroup.events"; then
            find "$group" -depth -type d -delete
        fi
    done
    group=$(mktemp -d -p "$tree/avouch-tests")
    chmod 0755 "$group"
    echo 0 >"$group/cgroup.procs"
    exec 9<&-
}

# As in a container, systemd can change nothing of the kernel's that the machine shares.
become_systemd() {
    mount -t sysfs -o ro sysfs /sys
    mount --bind -o ro /proc/sys /proc/sys
    cat /proc/sys/kernel/random/uuid >/run/boot_id
    mount --bind -o ro /run/boot_id /proc/sys/kernel/random/boot_id
    echo 4294967295 >/proc/self/loginuid
    exec 8<&0
    (
        cat <&8
        kill -s RTMIN+14 1
    ) >/dev/null &
    exec unshare --cgroup bash -ec '
        mount -t cgroup2 cgroup2 /sys/fs/cgroup
        echo ready
        exec setpriv --bounding-set -sys_module,-sys_rawio,-sys_time,-syslog,-mac_admin,-audit_read \
            env -i container=avouch-tests /usr/lib/systemd/systemd </dev/null >/dev/null 2>&1'
}

join_bridge
[[ $init != systemd ]] || join_control_group
mount_root
mount_devices
leave_the_machine
take_identity
[[ $init != systemd ]] || become_systemd
start_syslog

echo ready
exec tini -- cat
