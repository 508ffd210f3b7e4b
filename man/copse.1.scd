copse(1)

# NAME

copse - a shared directory for Linux machines, with no server

# SYNOPSIS

*copse* _COMMAND_ [_OPTION_]... _ARGUMENT_...

*copse* [_COMMAND_] *--help*

*copse --version*

# DESCRIPTION

Each peer of a volume runs one daemon, which keeps a replica in a directory called
its store and shows it as a FUSE mount. Reads come from the store. Writes travel
over TLS, through one TCP port. *copse*(7) explains the words used here and what is
promised. *mount.copse*(8) tells how to mount at boot.

Commands that take a path find the daemon from any path in its mount. Only the
mount's owner and root can run them, but anyone who can read a file can have its
*status*.

A _TIME_ is such as *500ms*, *10s*, *1h30m* or *7d*; a bare number is seconds. What
could mean two things, such as *1M* or *1:30*, is refused.

# COMMANDS

## copse mount [OPTION]... DIR

Mount a volume on the directory _DIR_, and return when it is usable. An empty store
founds a volume and says so on standard error, or joins one with *--join*; _DIR_ must then
be empty. A new volume's top directory gets the owner and mode of _DIR_. A known store
mounts within about a second, with or without a network, over its own dead mount, and
with a warning over stray files. Repeating the options of the first start, the used
token too, does no harm.

The store remembers the options marked (kept) until they are given again.

*--store* _PATH_
	Where the replica is kept, on a local file system. It is made if missing, but no
	volume is founded in place of a store whose disk is not mounted. Without this option
	_DIR_ gets the store that it had last, or else that of its line in fstab, and the mount
	fails if that has gone.
	Otherwise each _DIR_ has one under _$XDG_DATA_HOME/copse_ or _~/.local/share/copse_.

*--name* _NAME_
	This peer's name: up to 64 letters, digits, dots, hyphens and underscores. It is
	unique in the volume and cannot change. The default is the host name.

*--join* _TOKEN_|@_FILE_
	Join the volume of a token from *copse invite*. Letter case, quotes, line breaks and
	UTF-16 do not matter. Other users can read a command line, so prefer a file on a
	shared machine. With *-* or *@-* the token is read from standard input.
	A known store only takes the addresses in it, to find its peers again. It refuses
	the token of another volume.

*--no-create*
	Fail rather than found a volume.

*--role* *mirror*|*partial*|*edge*|*witness*
	What this peer holds; see *copse*(7). The default is *mirror*. The role cannot change.

*--cache-size* _SIZE_
	How much of what it reads a partial peer or an edge keeps, such as *512M* or *10GiB*.
	The default is 10G. (kept)

*--eviction* _DATA_[:_PATHS_]
	What the cache gives up first: *fifo*, *lru*, *lfu*, *random*, *sink-first* or
	*root-first*. The second policy is for the path cache of a sharing edge. The default
	is *fifo:lfu*. (kept)

*--share*
	For an edge: listen on *--listen*, serve other such edges, and be served by them. (kept)

*--no-share*
	Undo *--share*.

*--listen* _ADDR_[:_PORT_]
	An IPv4 or IPv6 address, or :_PORT_ alone. The default is all addresses and port
	7467. Each mount on a host needs a port of its own. A known store may be given an
	address that is not up yet. (kept)

*--advertise* _HOST_[:_PORT_]
	Where other peers reach this one. It may be repeated. Names are looked up again
	while a link is down. The default, *auto*, detects this host's addresses and
	follows their changes. (kept)

*--consistency* *local*|*open*
	With *open*, each *open*(2) first catches up with the file's root. The default is
	*local*. (kept)

*--write-timeout* _TIME_
	How long a call waits for a root. The default is 10s. (kept)

*--owner* _UID_:_GID_
	Show every file as this user's, for machines whose ids differ. The default is
	*none*. (kept)

*--metrics* _ADDR_[:_PORT_]
	Serve Prometheus metrics at _/metrics_, by default on port 7468, with no TLS and no
	password. The default is *none*. Alert when *copse_health* stays above 0. (kept)

*--list-status* *getfattr*|*all*|*none*
	To which programs the status attributes are listed. The default, *getfattr*, keeps
	them out of copies. (kept)

*--degree* _N_|*auto*, *--shadows* _N_, *--window* _N_|*auto*, *--max-lag* _N_
	The volume's default policies, which only its founder can give. The defaults are
	auto, 2, auto and 60. See *copse*(7).

*--min-copies* _N_
	The fewest disks that an *fsync*(2) must reach, from 1 to 4, which only the founder can
	give. The default is 1. See *min_copies* in *copse*(7).

*-f*, *--foreground*
	Stay in the foreground, and log to standard error. Under systemd, signal readiness
	and give each line its priority.

*--verbose*
	Log the protocol's steps too.

*-o*, *--options* _LIST_
	With commas between: FUSE options such as *ro*, and any option above as
	_name_=_value_.

An ordinary user mounts through *fusermount3*(1), on a directory of their own. Other
users can enter that mount only if _/etc/fuse.conf_ has *user_allow_other*.

## copse invite [OPTION]... DIR

Print a one-line token that lets another peer join. It works on any peer. Whoever
uses the token becomes a member, so pass it on as you would a password.

*--expires* _TIME_
	How long it is good for. The default is 24h.

*--uses* _N_
	How many peers it admits. The default is 1.

*--read-only*
	Those peers can read, and no root takes a change from them. They neither vote nor
	count as copies.

*--ephemeral*
	It admits only edges. Each is forgotten when it unmounts or has been silent for five
	minutes, and its name is then free.

*--addresses*
	Admit nobody, and only tell where this peer is. It needs no majority. Mount members
	that cannot find this peer with *--join* and this token.

## copse umount [OPTION]... DIR

Unmount, hand over this peer's duties, and return when the store is free. A busy
mount is left alone. *umount*(8), *fusermount3 -u* and SIGTERM stop the daemon the same
way, but may return before it has ended. SIGTERM also detaches a busy mount.

The handover is given five seconds. If this peer is then still the only keeper of files
that running peers need, it warns: keep its store, and mount it again.

*--force*
	Detach a busy mount and stop all the same. Programs get errors on the files that
	they have open.

## copse status [OPTION]... PATH...

Show each file's status attributes, which *copse*(7) lists. For the mount point, also
show the volume's health as this peer sees it, with each cause:

*ok*
	All is well. A little lag is normal.

*degraded*
	A peer is out of reach, behind or being removed, or its disk is full, hung or slow.
	Two peers cannot reach each other, or an advertised address leads nowhere. Another
	peer finds no good copy of a file. Files are short of copies, there are rescued files,
	or the store's disk is nearly full.

*failing*
	Writes wait for other peers. This peer is removed, its store is a copy, its disk is
	full or hung, or it finds no good copy of a file. The volume is full, or files have
	fewer copies than *min_copies*.

It also shows what the volume holds and has room for, and how much partial peers have
left to move while they rebalance.

The options are:

*--check*
	Act as a monitoring plugin: print one line, and exit with 0 for ok, 1 for degraded,
	2 for failing or not mounted, and 3 if the caller may not ask.

*--json*
	Print one object a line, with *path* and the attributes; an unknown is *null*. The
	mount point's has the health under *volume*.

## copse tree [OPTION]... PATH

Draw a file's tree, with each replica's version and lag. Replicas that do not answer
in two seconds are left out.

*--dot*
	Print it for Graphviz.

## copse peers [OPTION]... DIR

List each peer's role, address, state, lag in records, vote, the newest feature level
that it knows, and its condition. The state is *up*, *unreachable*, *starting*, *leaving*,
*left* (it stopped cleanly) or *down*. The condition is *well*, *full*, *hung*, *behind*,
*slow-disk* or *unknown*.

*--json*
	Print an array of objects.

## copse wait [OPTION]... PATH

Return when this replica has all that roots had accepted at the call. A directory
stands for all below it.

*--everywhere*
	Return when every live replica has it.

*--timeout* _TIME_
	Fail after this long. By default it waits without end.

## copse watch [OPTION]... PATH

Print *created*, *replaced*, *removed*, *written* or *attributes*, and a path from the top of
the volume, for each change at or below _PATH_. *overflow* means that some were left
out. *inotify*(7) cannot see the changes of other peers.

*--json*
	Print one object a line, with *event*, *path*, *version*, and *own*, which is true for
	a change made through this mount.

## copse pin [OPTION]... PATH...

Keep a file, or all that is below a directory now or later, on a partial peer or an
edge, beside its cache. It returns when all of that is on the disk.

*--undo*
	Let it be evicted again.

## copse scrub [OPTION]... DIR

Read all content that this peer is to hold, and repair what is damaged from the other
peers. It names the files that have no good copy in reach, and then fails. A read
repairs what it meets, too.

Then compare this replica with others by digests, to find differences that no checksum
shows. Where this replica differs from the majority it is repaired, and content that
is replaced is saved under _rescued/_ in the store. The root wins a tie if all peers
have answered. Where another peer differs, the command names it and fails: scrub there
next. Peers that are away or too slow are named, and files that keep changing are
counted as not compared; neither is a failure. An edge compares only the content that
it holds.

*--json*
	Print one object, with *files*, *bytes*, *repaired*, *damaged* and *paths*, and
	for the comparison *compared*, *not_compared*, *differences*,
	*differences_repaired*, *differing* and *peers_not_compared*.

## copse remove [OPTION]... DIR NAME

Retire another peer for good and revoke its key. Its name becomes free.

A peer that is up is drained first: the others take over all that it keeps. The command
waits as long as that takes, and the removal goes on if it is interrupted. It fails if
the drain makes no progress for 20 seconds, or would leave too few peers for
*min_copies*. The only keeper of some files is never removed.

*--now*
	Do not drain it. The others make up the copies afterwards.

## copse recover [OPTION]... DIR

Go on after a majority is lost for good. Start all peers that are left, and run this
on one. It lists what may be lost, asks, and removes every peer that it cannot reach,
except edges and read-only peers.
Never run it on both sides of a partition: they become two volumes.

*--yes*
	Do not ask.

## copse export STORE TARGET

Copy the files out of a store that is not in use, with no daemon and no peers, into
the empty or new directory _TARGET_. Modes, owners, times, xattrs, ACLs, links and
holes are kept; foreign owners and devices need root. A damaged file is named and left
out, and the command then fails at its end. The store must be writable.

# EXIT STATUS

0 for success, 1 for failure, and 2 for a command line that cannot be read. On a mount
point, *status* without options exits with 3 if the volume is degraded and 4 if it is
failing.

# ENVIRONMENT

*NO_COLOR*
	Turns off colour, which is only ever used on a terminal.

# FILES

_STORE/key_
	The peer's private key. Whoever has it is this member.

_STORE/options_
	The options that are kept.

_STORE/log_
	The log of a daemon in the background. It becomes _log.old_ at 1 MiB. The same
	lines go to syslog, as *copse* with the facility *daemon*.

_STORE/rescued/_
	Files whose last writes the volume lost in a failover. They are yours to read and
	delete.

All else in a store is the daemon's.

_$XDG_STATE_HOME/copse/_, _~/.local/state/copse/_
	A link from each mount point to its last store. The attribute *user.copse.store* of
	the bare mount point says the same, and either is enough.

# EXAMPLES

Share a directory among the hosts a, b and c, with TCP port 7467 open among them:

```
a$ mkdir ~/shared && copse mount ~/shared
a$ copse invite --uses 2 ~/shared >token
a$ scp token b: && scp token c:
b$ mkdir ~/shared && copse mount ~/shared --join @token
c$ mkdir ~/shared && copse mount ~/shared --join @token
c$ copse peers ~/shared
```

# SEE ALSO

*copse*(7), *mount.copse*(8), *fusermount3*(1)
