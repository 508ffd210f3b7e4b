mount.copse(8)

# NAME

mount.copse, mount.fuse.copse, umount.fuse.copse - mount a Copse volume from fstab or
systemd

# SYNOPSIS

*mount -t copse* [*-fnsv*] [*-N* _NAMESPACE_] [*-o* _OPTIONS_] _STORE_ _DIR_

*systemctl* [*--user*] *enable --now copse@*_NAME_

# DESCRIPTION

*mount*(8) runs *mount.copse* for the type *copse*. It starts the daemon of the store
_STORE_ on the directory _DIR_. The kernel lists the mount as *fuse.copse*.

It founds a volume only with *-o create*, so that a missing data disk is an error and
not a new, empty volume. Found or join by hand, once:

```
a# mkdir /srv/shared
a# mount -t copse -o create /var/lib/copse/shared /srv/shared
a# copse invite /srv/shared >token; scp token b:
b# mkdir /srv/shared
b# mount -t copse -o join=@token /var/lib/copse/shared /srv/shared
```

From then on the store mounts without waiting for a peer, DNS or the network. It
serves the files that it has, and takes writes once it reaches a majority. To mount it
at boot, use either fstab or the service.

# FSTAB

```
/var/lib/copse/shared /srv/shared copse nofail,x-systemd.after=network.target 0 0
```

*nofail* keeps the boot from waiting for the mount, or failing with it. The order after
_network.target_ lets the peer hand over its duties at shutdown, before the network
goes; *umount.fuse.copse* makes systemd wait for that. Nothing restarts a daemon that
was started from fstab.

If the mount is busy at shutdown, its users get 20 seconds to end. Then their open files
are cut off, and the peer hands over. Give a unit that uses the files
*RequiresMountsFor=*_DIR_, so that it is stopped first. At other times a busy mount is left
alone, except by *umount -f*.

# SERVICE

*copse@*_NAME_*.service* mounts the store _/var/lib/copse/NAME_ on _/srv/NAME_. It is active
once the mount is usable, logs to the journal, and is restarted if it fails.

```
umount /srv/shared
systemctl enable --now copse@shared
journalctl -u copse@shared
```

_/etc/copse/NAME.conf_ may set other paths, and options of *copse mount*:

```
DIR=/home/shared
STORE=/data/copse
OPTIONS=--listen :7470 --advertise a.example.org
```

If such a path is on a file system of its own, add *RequiresMountsFor=* with *systemctl
edit*. A unit that uses the files needs *Requires=* and *After=copse@*_NAME_*.service*.

With *systemctl --user*, the service mounts _~/NAME_ from the store that *copse mount*
chooses for it, and reads *DIR* and *OPTIONS* from _~/.config/copse/NAME.conf_. To keep it
up while the user is logged out, run *loginctl enable-linger*.

# OPTIONS

Each option of *copse mount* in *copse*(1) is given as _name_=_value_, such as *listen=:7470*,
except *foreground*. Also:

*create*
	Found a volume if the store is empty.

*ro*, *rw*
	With *ro*, programs on this host cannot write. The peer still replicates and votes.

*remount*
	Switch between *ro* and *rw*. A change of *noexec* is refused, and all other
	options stay as they were; to change one, unmount and mount again.

*allow_suid*, *allow_dev*
	Honour set-user-ID bits and device files, which any member can make. Only for root.
	They stand for *suid* and *dev*, which *mount*(8) does not pass on.

*user*, *users*
	Let an ordinary user mount this line of fstab. The daemon runs as that user, who
	must own _STORE_ and _DIR_. These imply *noexec*, unless *exec* follows.

*\_netdev*
	Accepted, but not needed. It makes systemd hold the mount until the network is
	online, and no longer wait for the disk of _STORE_.

*nofail*, *noauto*, *x-systemd.\**
	See *fstab*(5) and *systemd.mount*(5). With *x-systemd.automount* the peer is down until
	the first access. Until then it keeps no copies and casts no vote, and if it was the
	last to stop, no peer can write. Its log is the journal of the mount's unit.

Other options, such as *noexec*, go to FUSE; see *mount.fuse3*(8). An unknown one is an
error, and so is *max_read*.

# FLAGS

*-f*
	Do nothing but read the command line.

*-N* _NAMESPACE_
	Mount in that mount namespace.

*-v*
	Say what was mounted.

*-n*, *-s*
	Accepted, with no effect.

# EXIT STATUS

0 for success, 1 for a request that cannot be carried out as written, and 32 if the
mount failed.

# SEE ALSO

*copse*(1), *copse*(7), *mount*(8), *fstab*(5), *systemd.mount*(5)
