"""Copse, and what people use in its place. Each is started on test hosts, and gives each host a directory with the
same files. Settings are the defaults but where a comment says otherwise."""

import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from shell import run, until  # type: ignore[import]

CONNECT_TIME = 5  # Seconds. Clients reach their servers some time after the mount has returned.


def launch(peer: Any, *words: object) -> None:
    """Run a program that leaves a daemon behind, which must not keep a pipe of ours open."""
    peer.host.run("sh", "-c", 'exec "$@" >>"$0" 2>&1', peer.log, *words, env={**os.environ, "HOME": str(peer.store)})


def bare_hosts(volume: Any, count: int) -> list[Any]:
    peers = [volume.add_host() for _ in range(count)]
    for peer in peers:
        peer.store.mkdir()
    return peers


def copse(volume: Any, count: int) -> list[Path]:
    return [peer.dir for peer in volume.start(count)]


def bindfs(volume: Any, count: int) -> list[Path]:
    """One mount stands for all hosts, with the kernel's caches on: what FUSE costs with no replication."""
    peer, = bare_hosts(volume, 1)
    # In the foreground, as Copse is: a new session would be scheduled in a group of its own.
    launch(peer, "sh", "-c", '"$@" &', "-", "bindfs", "-f", "-o", "kernel_cache,attr_timeout=3600,entry_timeout=3600",
           peer.store, peer.dir)
    until(peer.answers, "bindfs mounts")
    return [peer.dir] * count


def bricks_reached(mount: Path) -> int:
    clients = (mount / ".meta/graphs/active").glob("bench-client-*/private")
    return sum("connected = 1" in client.read_text().splitlines() for client in clients)


def glusterfs(volume: Any, count: int) -> list[Path]:
    """A replica on each host."""
    first, *others = peers = bare_hosts(volume, count)

    def gluster(*words: object) -> object:
        return run("nsenter", "--target", (first.store / "pid").read_text().strip(), "--mount", "--net", "--uts",
                   "gluster", "--mode=script", *words)

    for peer in peers:
        # Its paths are fixed, and it tells hosts apart by name.
        launch(peer, "unshare", "--mount", "--uts", "--propagation", "slave", "sh", "-ec", """
            for path in /var/lib/glusterd /var/log/glusterfs /run; do
                mkdir -p "$HOME$path" "$path"
                mount --bind "$HOME$path" "$path"
            done
            hostname "host-$0"
            glusterd --pid-file "$HOME/pid"
            """, peer.name)
    for peer in others:
        until(lambda: gluster("peer", "probe", peer.host.address), f"{peer} joins")
    bricks = [f"{peer.host.address}:{peer.store}/brick" for peer in peers]
    until(lambda: gluster("volume", "create", "bench", "replica", count, *bricks, "force"), "the volume is made")
    gluster("volume", "start", "bench")
    for peer in peers:
        launch(peer, "glusterfs", "-s", peer.host.address, "--volfile-id", "bench", "-l", peer.log, peer.dir)
    time.sleep(CONNECT_TIME)
    for peer in peers:
        until(lambda: bricks_reached(peer.dir) == count, f"{peer} reaches every brick", patience=120)
    return [peer.dir for peer in peers]


def moosefs(volume: Any, count: int) -> list[Path]:
    """The master on the first host, a copy on each, and no trash."""
    def serve(peer: Any, program: str, **settings: object) -> None:
        home = peer.store / program
        home.mkdir(exist_ok=True)
        settings |= {"WORKING_USER": "root", "WORKING_GROUP": "root", "DATA_PATH": home}
        (home / "settings").write_text("".join(f"{name} = {value}\n" for name, value in settings.items()))
        launch(peer, program, "-c", home / "settings", "start")

    first, *_ = peers = bare_hosts(volume, count)
    (first.store / "mfsmaster").mkdir()
    (first.store / "mfsmaster/metadata.mfs").write_text("MFSM NEW")
    (first.store / "exports").write_text("* / rw,alldirs,admin,maproot=0:0\n")
    serve(first, "mfsmaster", EXPORTS_FILENAME=first.store / "exports")
    for peer in peers:
        (peer.store / "chunks").mkdir()
        (peer.store / "disks").write_text(f"{peer.store}/chunks\n")
        serve(peer, "mfschunkserver", HDD_CONF_FILENAME=peer.store / "disks", MASTER_HOST=first.host.address)
        launch(peer, "mfsmount", "-H", first.host.address, peer.dir)
    first.host.run("mfssetgoal", count, first.dir)
    first.host.run("mfssettrashtime", 0, first.dir)
    until(lambda: os.statvfs(first.dir).f_blocks, "the chunk servers report")
    time.sleep(CONNECT_TIME)
    return [peer.dir for peer in peers]


def syncthing(volume: Any, count: int) -> list[Path]:
    """Fully meshed, with the watcher at its shortest delay of 1 s, and nothing that looks beyond the test hosts."""
    def identify(peer: Any) -> str:
        launch(peer, "syncthing", "generate", "--home", peer.store, "--no-default-folder", "--skip-port-probing")
        return str(peer.host.run("env", f"HOME={peer.store}", "syncthing", "serve", "--home", peer.store,
                                 "--device-id").stdout.strip())

    peers = bare_hosts(volume, count)
    addresses = {identify(peer): peer.host.address for peer in peers}
    sharers = "".join(f'<device id="{device}"/>' for device in addresses)
    devices = "".join(f'<device id="{device}"><address>tcp://{address}:22000</address></device>'
                      for device, address in addresses.items())
    off = "".join(f"<{name}Enabled>false</{name}Enabled>"
                  for name in ("globalAnnounce", "localAnnounce", "relays", "nat", "crashReporting"))
    for peer in peers:
        (peer / ".stfolder").mkdir()
        (peer.store / "config.xml").write_text(f"""<configuration version="36">
            <folder id="bench" path="{peer.dir}" type="sendreceive" fsWatcherEnabled="true" fsWatcherDelayS="1"
                    rescanIntervalS="3600">{sharers}</folder>
            {devices}<gui enabled="false"/>
            <options>{off}<listenAddress>tcp://{peer.host.address}:22000</listenAddress><urAccepted>-1</urAccepted>
                <autoUpgradeIntervalH>0</autoUpgradeIntervalH><reconnectionIntervalS>5</reconnectionIntervalS></options>
            </configuration>""")
        launch(peer, "setsid", "--fork", "syncthing", "serve", "--home", peer.store, "--no-browser", "--no-restart")
    (peers[0] / "ready").touch()
    until(lambda: all((peer / "ready").exists() for peer in peers), "the devices connect", patience=120)
    return [peer.dir for peer in peers]


SYSTEMS: dict[str, Callable[[Any, int], list[Path]]] = {
    "Copse": copse, "bindfs": bindfs, "GlusterFS": glusterfs, "MooseFS": moosefs, "Syncthing": syncthing}
