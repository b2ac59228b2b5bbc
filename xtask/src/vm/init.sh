#!/bin/busybox sh
# The guest's first process. It mounts the host's files and runs /job among them.
/bin/busybox --install -s /bin
. /settings
for module in /modules/*; do insmod "$module"; done

share() { mount -t 9p -o "trans=virtio,msize=524288,$3" "$1" "$2"; }
if [ -z "$SYSTEM" ]; then
    share host /host ro,cache=loose
else
    # It has programs of its own, and of the host's files sees only the project and its modules.
    mkdir -p /outside "/mounts$PROJECT" "/mounts$KERNEL_ROOT"
    share host /outside ro,cache=loose
    mount -t overlay -o "lowerdir=/outside$SYSTEM:/mounts" system /host
    for folder in "$PROJECT" "$KERNEL_ROOT"; do mount -o bind "/outside$folder" "/host$folder"; done
fi
mount -t proc proc /host/proc
mount -t sysfs sysfs /host/sys
mount -t devtmpfs dev /host/dev
mkdir /host/dev/shm /host/dev/pts && mount -t devpts devpts /host/dev/pts
ln -s /proc/self/fd /host/dev/fd
mount -t tmpfs run /host/run
mkdir -p /host/run/tmp /host/run/output /host/run/modprobe.d
share output /host/run/output rw

# The guest's modules are not where the host's modprobe looks.
printf 'options ifb numifbs=0\noptions dummy numdummies=0\n' >/host/run/modprobe.d/lab.conf
export MODPROBE_OPTIONS="-d \"$KERNEL_ROOT\""
printf '#!/bin/sh\n. /settings\nexec chroot /host /sbin/modprobe -d "$KERNEL_ROOT" "$@"\n' >/bin/load-module
chmod +x /bin/load-module
echo /bin/load-module >/host/proc/sys/kernel/modprobe
load-module tun

dmesg -c >/dev/null
cp /job /host/run/job
TMPDIR=/run/tmp chroot /host /bin/sh /run/job
status=$?

# Levels 0 to 4 run from emergency to warning. An emulated processor is slow enough to set off
# the clock watchdogs, which says nothing about us.
if dmesg -r | grep '^<[0-4]>' | grep -v -e 'hrtimer: interrupt took' -e clocksource -e 'TSC' -e sched_clock; then
    echo "the kernel logged the warnings above"
    status=1
fi
echo "$VERDICT $status"
poweroff -f
