copse(7)

# NAME

copse - attributes, policies, guarantees and operation of a Copse volume

# DESCRIPTION

A *volume* is one shared directory tree. A *peer* is one daemon with its store and its
mount.

Each file and directory has a *root*, the peer that orders its updates, and *shadows*,
which hold all that the root has made durable and can replace it. Updates flow from
the root down a *tree* of the other replicas. Files with the same root and policy share
a *stream*. A file is rooted where it was made, and its root moves to a peer that keeps
on writing it.

Up to five peers are *voters*: three if the founder gave *--shadows* 0 or 1, and seven
for 3 or more. Writing needs a majority of them, and peers that stop cleanly give up
their votes first, except one whose vote breaks a tie. Three peers survive the crash of any one, and five
of any two. Two peers have one voter; add a witness to survive the crash of either.

# ROLES

*mirror*
	Holds every file.

*partial*
	Holds all names, the content that it is root or shadow of, and a cache. With partial
	peers alone a volume can outgrow each disk.

*edge*
	Holds a cache of what it uses, and mounts any volume at once. It only dials out, and
	is no root, shadow or voter. For laptops and hosts behind NAT. With *--share* it
	listens too, and such edges get content from each other.

*witness*
	Has a vote and no files.

A peer that is cut off reads what it holds, and gets EIO for the rest. *copse pin* keeps
files at hand.

# STATUS ATTRIBUTES

Every file and directory has these read-only extended attributes, named
*user.copse.*_NAME_. They are answered locally and at once. *getfattr -d* and *copse status*
show them; *cp -a*, *rsync -X* and *tar --xattrs* do not copy them.

*version*
	How many updates this replica has applied to the file.

*epoch*
	Rises whenever the file's root changes. One epoch and version never name two
	contents.

*lag*
	Versions that the root is known to have beyond this replica; *unknown* when cut off.

*lag_bound*
	Depth times window: the most that the lag can be.

*staleness_ms*
	At most this long ago, this replica had all that the root had. It is never too low,
	and needs no synchronized clocks. In a healthy volume it stays under 400 ms plus a
	round trip.

*state*
	*current*; *behind*; *cut-off*, when reads work but may be old; or *absent*, when none
	of the content is held here.

*root*, *shadows*, *parent*, *children*
	Peer names, with commas between. The parent is empty at the root.

*ancestors*, *depth*
	The path to the root, nearest first, and its length.

*replicas*, *window*
	The size of the tree, and the window in force.

*status*
	All of these as one JSON object, read at one instant.

To be sure of the latest version, run *copse wait*, take a lock, or mount with
*--consistency open*.

# POLICIES

Set *user.copse.policy.*_NAME_ with *setfattr*(1). It is inherited from the nearest
directory that has it, and reading it gives the value in force. Existing files follow
in the background. A bad value gets EINVAL.

*shadows*
	0 to 7; by default 2. *fsync*(2) waits for this many peers besides the root, and this
	many can be lost.

*degree*
	1 to 64, or *auto*, which follows the measured links from 2 to 8; never less than the
	shadows. Each peer sends up to this many copies.
	Raise it to save hops on links that are fast but long.

*window*
	1 to 10000, or *auto*, which follows the load and keeps the bound on lag within the
	founder's *--max-lag*.
	A replica may lead its child by this many versions. Raise it for speed on long
	links; lower it for a tighter bound on lag.

*root*
	The name of a mirror or a partial peer. The root stays there while that peer is up.

*lifetime*
	*forever*, or *mount*: a file that is made there is removed when the peer that made it
	unmounts or is found dead. A peer that was only cut off makes its small files again.

*density*
	0 to 1, or a percentage; by default 0. The share of the partial peers, and of the
	sharing edges, that hold such a file unasked.

*min_copies*
	1 to 4; by default the founder's *--min-copies*. It holds for the whole volume, and only
	the mount's owner and root can set it, on the top directory. No *fsync*(2) succeeds
	with fewer copies: it fails with EIO while too few peers are up. With 2, three servers
	that were stopped in any order write again when any two are back.

```
setfattr -n user.copse.policy.root -v b projects
setfattr -x user.copse.policy.root projects
```

# GUARANTEES

- Reads are local, also when the peer is cut off.
- Every replica applies a file's updates in one order. There are no conflict copies.
- A peer that sees a change sees all that its writer had made or seen before.
- *close*(2) returns when the root has the writes. *fsync*(2) returns when they are on the
  disks of the root and all current shadows.
- Writes that were not synced can be lost only with their root. If that peer returns,
  it saves them under _rescued/_ in its store.
- When a root dies, calls wait for a shadow to take over, and each takes effect once.
- In a minority, a write waits out *--write-timeout* and gets EROFS, or EIO if its
  outcome is unknown.
- O_APPEND, O_EXCL, *mkdir*(2), *link*(2) and *rename*(2) are atomic in the whole volume.
  *flock*(2) and *fcntl*(2) locks hold in the whole volume.
- While a majority is well, a peer that is full, hung, slow or far costs the others no
  more than a lost one. Edges never slow a writer.
- A lock lasts through an outage of its host, unless another host takes it meanwhile.
  Then its holder's changes fail with EIO until it unlocks.

*df*(1) shows what the volume holds, and what it can still take with all its copies.

O_TMPFILE, reflinks and *chattr*(1) are not supported. Reading never changes an access
time. SQLite works from several hosts at once with a rollback journal, but not in WAL
mode.

# OPERATIONS

Watch
	Run *copse status --check* on each peer's mount point, or scrape *--metrics*.

Add a peer
	Run *copse invite* on a member, and *copse mount --join* on the new host.

Replace a peer
	Run *copse remove* on another member, and add a peer with an empty store. If the old
	peer still runs, add the new one first, so that it can take the files over.

Restart or upgrade
	Take one peer at a time: unmount it, install the release, mount it, and run
	*copse wait* on its mount. After stopping all peers, start the one that stopped last;
	the others wait for it, unless *min_copies* is 2 or more. A peer can go back to the older release until the last one is
	upgraded. The volume's *feature level* then rises, and the older release is refused.
	*copse status* shows the level, and the peers that hold it back.

Back up
	Replicas are no backup, since a deletion reaches them all. Run *copse wait*, then copy
	the files from any mirror's mount with a tool such as *rsync -aHAXS*.

Restore a store
	Mount it. It neither votes nor writes until the others have brought it up to date.
	If they are lost, run *copse recover*. Never start a copy beside its original.

Only a store is left
	*copse export* copies the files out of it.

Writes fail with EROFS
	*copse status* on the mount point names the peers that they wait for. Bring one back,
	or if they are lost for good, run *copse recover*.

A peer is full, hung or slow
	The others go on without it, and *copse status* names it on each. It gets its duties
	back by itself when the cause is gone.

"Transport endpoint is not connected"
	The daemon has died. Mount it again; it catches up by itself.

Reads fail with EIO
	*copse scrub* repairs what it can from other peers, and names the rest.

Rescued files
	Compare those under _rescued/_ in the store with the volume's, copy back what you
	want, and delete them.

# SECURITY

All traffic between peers is TLS 1.3, and each side proves a key that the volume has
admitted. A token admits a key.

Members are trusted. Root on a mirror, or the owner of its mount, can read and change
every file, and invite and remove peers. Among the users of one host, the kernel
checks modes and ACLs by numeric ids. Mounts are *nosuid* and *nodev* by default.

A store is not encrypted. Removing a peer revokes its key, and does not erase its
files.

# SEE ALSO

*copse*(1), *mount.copse*(8), *getfattr*(1), *setfattr*(1)

The manual in _/usr/share/doc/copse/docs_, or under the prefix that Copse was built for,
has a guide, every limit in _limits.md_, and the metrics in _monitoring.md_.
