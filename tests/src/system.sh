# Run as the first process of new mount and process namespaces, with an empty folder and the
# program to start. Makes a copy of this machine's files whose changes stay in memory.
set -eu
scratch=$1 checkout=$PWD
shift
mount -t tmpfs scratch "$scratch"
cd "$scratch"
mkdir changes work root
mount -t overlay -o lowerdir=/,upperdir=changes,workdir=work copy root
mount -t proc proc root/proc
mount -t sysfs sysfs root/sys
mount --rbind /dev root/dev
mount -t tmpfs run root/run
cp "$FSB_PACKAGE" root/fsb.deb
mkdir -p "root$checkout" && mount -t tmpfs hidden "root$checkout"

# Container images tell dpkg to leave out manuals and to start no service.
rm -f root/etc/dpkg/dpkg.cfg.d/* root/usr/sbin/policy-rc.d
# Of this machine's own services, only the journal may start.
mount -t tmpfs units root/etc/systemd/system
mount -t tmpfs units root/lib/systemd/system/sysinit.target.wants
ln -s ../systemd-journald.service root/lib/systemd/system/sysinit.target.wants/
mount -t tmpfs generators root/lib/systemd/system-generators

cd root
mkdir machine
pivot_root . machine
umount --lazy /machine
echo ready
exec env -i container=lab "$@" >/dev/null
