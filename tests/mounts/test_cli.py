"""The command line: what it refuses, what it prints, and how a daemon starts and stops."""

import errno
import json
import os
import re
import shlex
import shutil
import signal
import stat
import subprocess
from pathlib import Path

import pytest

from files import arrives, write_synced
from shell import PATIENCE, run, until
from volume import COPSE, PORT, copse_for_all, mounts_below

HELPER = Path(__file__).parents[2] / "mount-helpers/mount.copse"
NOBODY = 65534
AS_NOBODY = ["setpriv", f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups"]


def failed(done, *phrases):
    """A failure that names its cause, gives a next step, and prints nothing else."""
    assert done.returncode > 0 and not done.stdout, done
    assert len(done.stderr.splitlines()) >= 2, done.stderr
    for phrase in phrases:
        assert phrase in done.stderr


def first_start_fails(peer, options, *phrases):
    """It must leave no store, no mount and no process."""
    failed(peer.copse(*peer.mount_words(*options), check=False), *phrases)
    assert not peer.store.exists() and not mounts_below(peer.dir) and not peer.host.pids()


def test_help_and_version():
    assert run(COPSE, "--version").stdout.startswith("copse 0.")
    listing = run(COPSE, "--help").stdout
    for command in ("mount", "invite", "umount", "status", "tree", "peers", "wait", "watch", "remove", "recover",
                    "export"):
        assert f"\n  {command} " in listing
        assert run(COPSE, command, "--help").stdout.startswith(f"Usage: copse {command} ")
        assert run(COPSE, "help", command).stdout == run(COPSE, command, "--help").stdout


@pytest.mark.parametrize("words, phrase", [
    (["frob"], "unknown command 'frob'"),
    (["help", "frob"], "unknown command 'frob'"),
    (["join", "."], "copse mount DIR --join TOKEN"),
    (["remove", "."], "needs DIR NAME"),
    (["peers", ".", "more"], "unexpected argument 'more'"),
    (["wait", ".", "--timeout"], "needs a value"),
    (["wait", ".", "--timeout", "soon"], "bad value 'soon'"),
    (["wait", ".", "--timeout", "1,5s"], "a comma could mark decimals or thousands"),
    (["invite", ".", "--expires", "1:30"], "hours or minutes"),
    (["invite", ".", "--expires", "1h30"], "no unit"),
    (["invite", ".", "--expires", "1M"], "months or minutes"),
    (["status", "--check", "--json", "."], "one DIR"),
    (["invite", ".", "--uses", "0"], "from 1 to"),
    (["status", "--json=yes", "."], "takes no value"),
    (["status", "/"], "not in a Copse mount"),
    (["umount", "/"], "not in a Copse mount"),
])
def test_a_bad_command_line_is_explained(words, phrase):
    failed(run(COPSE, *words, check=False), phrase)


def test_a_bad_option_changes_nothing(volume):
    a = volume.add_host()
    for options, phrase in [
        ("--frob", "unknown option '--frob'"), ("-o frob", "frob"), ("-o degree", "needs a value"),
        ("--degree 0", "1 to 64"), ("-o degree=65", "1 to 64"), ("--shadows 8", "0 to 7"),
        ("--window -1", "1 to 10000"), ("--max-lag x", "--max-lag"), ("--write-timeout 0", "--write-timeout"),
        ("--name a,b", "--name"), ("--owner root", "--owner"), ("--consistency strong", "local or open"),
        ("--list-status some", "--list-status"), ("--listen :65536", "--listen"),
        ("--listen 192.0.2.250", "an address of this machine"), ("--advertise 0.0.0.0", "--advertise"),
        ("--role king", "edge or witness"), ("--role witness", "cannot found"),
        ("--role edge", "cannot found a volume"), ("--role partial --cache-size 10", "1M or more"),
        ("--cache-size 1G", "a mirror has no cache"), ("--no-create", "holds no volume"),
        ("--join hello", "not a token"), ("--join @/dev/null", "empty"), (f"--join @{a.log}", "token file"),
        ("--join /dev/null", "--join @/dev/null"), ("-o store=~nobody/store", "the whole path"),
    ]:
        first_start_fails(a, options.split(), phrase)


def test_a_bad_mount_point_or_store_changes_nothing(volume, scratch):
    a = volume.add_host()
    first_start_fails(a, ["--store", a / "deep/store"], "inside")
    assert not os.listdir(a.dir)
    (scratch / "photos").mkdir()
    (scratch / "photos/cat").touch()
    first_start_fails(a, ["--store", scratch / "photos"], "photos")
    assert os.listdir(scratch / "photos") == ["cat"]
    (a / "precious").touch()
    first_start_fails(a, [], "not empty", "precious")
    shutil.rmtree(a.dir)
    first_start_fails(a, [], "mkdir")
    a.dir.touch()
    first_start_fails(a, [], "Not a directory")


def test_a_store_of_a_newer_format_is_left_alone(volume):
    a = volume.found()
    a.umount()
    mark = a.store / "format"
    mark.write_text(re.sub(r"\d+", "999", mark.read_text(), count=1))
    before = {path: path.stat().st_mtime_ns for path in a.store.rglob("*")}
    failed(a.copse(*a.mount_words(), check=False), "newer", "upgrade")
    assert {path: path.stat().st_mtime_ns for path in a.store.rglob("*")} == before


def test_a_machine_without_fuse_is_told_so(volume):
    a = volume.add_host()
    failed(a.host.run("unshare", "--mount", "sh", "-c", 'mount -t tmpfs none /dev && exec "$@"', "sh", COPSE,
                      *a.mount_words(), check=False), "/dev/fuse", "modprobe")
    assert not a.store.exists()


@pytest.mark.parametrize("setting, phrase", [
    ("alg_section = part\n[part]\ndefault_properties = fips=yes", "Ed25519 or X25519"),
    ("ssl_conf = part\n[part]\nsystem_default = policy\n[policy]\nMaxProtocol = TLSv1.2", "TLS 1.3"),
], ids=["FIPS", "no TLS 1.3"])
def test_an_openssl_that_lacks_what_links_need_is_named_and_the_files_can_be_exported(volume, scratch, setting, phrase):
    a, b = volume.found(), volume.add_host()
    write_synced(a / "note", b"kept")
    token = a.invite()
    (scratch / "openssl.cnf").write_text(f"openssl_conf = all\n[all]\n{setting}\n")
    environment = {**os.environ, "OPENSSL_CONF": str(scratch / "openssl.cnf")}
    a.copse("umount", a.dir, env=environment)
    for peer, options in [(a, []), (b, []), (b, ["--join", token])]:
        failed(peer.copse(*peer.mount_words(*options), env=environment, check=False), "OpenSSL", phrase)
    assert not b.store.exists()
    run(COPSE, "export", a.store, scratch / "out", env=environment)
    assert (scratch / "out/note").read_bytes() == b"kept"


def test_a_store_or_port_in_use_is_refused(volume, scratch):
    a = volume.found()
    other = scratch / "other"
    other.mkdir()
    failed(a.copse(*a.mount_words(), check=False), "in use", "already mounted")
    failed(a.copse("mount", other, "--store", a.store, check=False), "in use", str(a.dir))
    failed(a.copse("mount", a.dir, "--store", scratch / "new", check=False), "already a mount")
    failed(a.copse("mount", other, "--store", scratch / "new/store", "--listen", a.host.address, check=False),
           f"{a.host.address}:{PORT}", "taken")
    assert not (scratch / "new").exists()
    write_synced(a / "note", b"unharmed")


def test_a_bad_token_or_taken_name_joins_nothing(volume, scratch):
    a, b, c = volume.found(), volume.add_host(), volume.add_host()
    token = a.invite()
    first_start_fails(b, ["--join", token[:30] + ("q" if token[30] != "q" else "p") + token[31:]], "mistyped")
    first_start_fails(b, ["--join", token[:-5]], "cut short")
    first_start_fails(b, ["--join", token, "--degree", "3"], "founder")
    first_start_fails(b, ["--join", token, "--name", "a"], "as a: ", "name is taken")
    first_start_fails(b, ["--join", a.invite("--expires", "1ms")], "expired", "copse invite")
    b.mount("--join", token)
    first_start_fails(c, ["--join", token, "--store", scratch / "new/store"], "used", "copse invite")
    assert not (scratch / "new").exists()
    token = a.invite()
    b.umount()
    a.umount()
    first_start_fails(c, ["--join", token], "cannot join through", "refused")


def test_a_token_admits_as_many_as_asked_however_it_is_saved_and_through_any_member_in_it(volume, scratch):
    a, b = volume.start(2)
    token = a.invite("--uses", "2")
    a.umount()
    (scratch / "token").write_text(f'"{token[:50].upper()}\r\n{token[50:]}"\r\n', encoding="utf-16")
    volume.add_host().mount("--join", f"@{scratch}/token")
    volume.add_host().mount("-o", f"join={token}")
    first_start_fails(volume.add_host(), ["--join", token], "used")
    assert [peer["name"] for peer in json.loads(b.copse("peers", "--json", b.dir).stdout)] == list("abcd")


def test_a_known_store_takes_its_first_options_again_and_no_others(volume):
    a, stranger, b = volume.found("--degree", "3"), volume.found(), volume.add_host()
    token = a.invite()
    b.mount("--join", token)
    b.umount()
    for options, phrase in [(["--join", stranger.invite()], "another volume"), (["--name", "z"], "name cannot change"),
                            (["--role", "witness"], "role cannot change"), (["--degree", "4"], "another --degree")]:
        failed(b.copse(*b.mount_words(*options), check=False), phrase)
    b.mount("--join", token, "--role", "mirror")
    write_synced(b / "note", b"back")
    arrives([a], "note", b"back")


def test_a_detached_daemon_remembers_its_options_and_keeps_its_key_private(volume, scratch):
    a = volume.add_host()
    environment = {**os.environ, "XDG_DATA_HOME": str(scratch / ("long " * 40))}
    first = a.copse("mount", a.dir, "--name", "a", "--listen", f"{a.host.address}:99", "--owner", "7:8",
                    env=environment)
    assert not first.stdout and "founded a new, empty volume" in first.stderr
    store = Path(a.report()["volume"]["store"])
    assert store.is_relative_to(environment["XDG_DATA_HOME"])
    assert stat.S_IMODE((store / "key").stat().st_mode) == 0o600
    assert "mounted" in (store / "log").read_text()
    write_synced(a / "note", b"kept")
    a.copse("umount", a.dir)
    assert not a.copse("mount", a.dir, env=environment).stderr
    assert ((a / "note").read_bytes(), (a / "note").stat().st_uid) == (b"kept", 7)
    assert f"{a.host.address}:99" in a.copse("peers", a / "note").stdout


def test_a_dead_mount_is_explained_and_can_be_mounted_over_or_unmounted(volume):
    a = volume.found()
    write_synced(a / "note", b"kept")
    a.crash(detach=False)
    failed(a.copse("status", a.dir, check=False), "has ended", "copse mount")
    a.mount()
    assert (a / "note").read_bytes() == b"kept" and mounts_below(a.dir) == [a.dir]
    a.crash(detach=False)
    a.copse("umount", a.dir)
    assert not mounts_below(a.dir)


def test_a_mount_whose_store_has_gone_is_not_replaced_by_a_new_volume(volume, scratch):
    a = volume.found()
    a.store.rename(scratch / "moved")
    failed(a.copse(*a.mount_words("--listen", f"{a.host.address}:99"), check=False), "has gone")
    assert a.answers() and not a.store.exists()


def test_umount_leaves_a_busy_mount_alone(volume):
    a = volume.found()
    (a / "inner").mkdir()
    failed(a.copse("umount", a / "inner", check=False), "not its mount point")
    with open(a / "note", "wb"):
        failed(a.copse("umount", a.dir, check=False), "busy")
    write_synced(a / "note", b"still mounted")
    a.umount()
    assert not mounts_below(a.dir)


@pytest.mark.parametrize("how", ["signal", "umount"])
def test_a_signal_or_an_outside_umount_is_a_clean_stop(volume, how):
    a, b = volume.start(2)
    if how == "signal":
        a.daemon.send_signal(signal.SIGTERM)
    else:
        run("umount", a.dir)
    assert a.exits() == 0 and not mounts_below(a.dir)
    write_synced(b / "note", b"alone")
    until(lambda: b.report()["volume"]["peers"][0]["state"] == "left", "b knows that a has left")


def test_a_copy_of_a_running_store_ends_with_the_reason(volume):
    a, b = volume.start(2)
    twin = volume.add_host()
    twin.name = b.name
    b.umount()
    run("cp", "-a", b.store, twin.store)
    b.mount()
    write_synced(b / "note", b"original")
    failed(twin.copse(*twin.mount_words(), check=False), "copy of one that is in use", "a still hears")
    assert not mounts_below(twin.dir)
    write_synced(b / "note", b"still the original")
    arrives([a], "note", b"still the original")


def test_other_users_get_a_status_and_nothing_more(volume, scratch):
    a = volume.found()
    binary = copse_for_all(scratch)
    for path in (a.dir, a / "note"):
        (a / "note").touch()
        assert json.loads(run(*AS_NOBODY, binary, "status", "--json", path).stdout)["root"] == "a"
    for mode in (0o700, 0o777):
        for path in (a.store, a.store / "control"):
            path.chmod(mode)
        for words in (["invite"], ["remove", "a"], ["recover", "--yes"], ["umount"]):
            failed(run(*AS_NOBODY, binary, words[0], a.dir, *words[1:], check=False), "owner")
    assert a.answers()


def test_an_ordinary_user_mounts_and_unmounts_through_fusermount3(volume, scratch):
    """In a mount namespace with a /dev/fuse of its own, since the machine's may be for root alone."""
    a = volume.add_host()
    copse_for_all(scratch)
    for path in (a.store, scratch / "dev"):
        path.mkdir()
    for path in (a.dir, a.store):
        os.chown(path, NOBODY, NOBODY)
    mount = shlex.join(["./copse", *map(str, a.mount_words())])
    shown = a.host.run("unshare", "--mount", "bash", "-euc", f"""
        mount -t tmpfs none dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse
        user() {{ {shlex.join(AS_NOBODY)} "$@"; }}
        user {mount}
        echo mine | user dd of=a/note conv=fsync status=none
        user ./copse invite a | cut -c-6
        ./copse invite a | cut -c-6
        user ./copse umount a
        ls a
        user {mount}
        user stat -c %u a/note
        kill -KILL "$(grep -o 'process [0-9]*' a.store/log | tail -1 | cut -d' ' -f2)"
        user {mount}
        user cat a/note
        user fusermount3 -u a
        ls a""", cwd=scratch).stdout
    assert shown.split() == ["copse1", "copse1", str(NOBODY), "mine"]
    until(lambda: not a.host.pids(), "the daemon ends")


def test_a_witness_says_that_it_holds_no_files_and_does_not_pass_for_an_empty_volume(volume):
    a = volume.found()
    write_synced(a / "note", b"text")
    b = volume.join("--role", "witness")
    for use in (lambda: os.listdir(b.dir), (b / "note").stat, (b / "new").touch):
        with pytest.raises(OSError) as caught:
            use()
        assert caught.value.errno == errno.EREMOTE
    assert "holds no files" in b.copse("status", b.dir, check=False).stdout
    assert (b.report()["state"], b.report()["volume"]["role"]) == ("absent", "witness")
    for command in ("wait", "watch", "tree"):
        failed(b.copse(command, b.dir, check=False), "holds no files", "mirror")
    assert b.invite().startswith("copse1") and "witness" in b.copse("peers", b.dir).stdout
    b.umount()


def test_names_stay_text_in_all_output(volume):
    a = volume.found()
    odd, shown = os.fsdecode(b'x\n\xff"\x1b\\'), r'x\x0a\xff"\x1b\\'
    (a / "inner").mkdir()
    with subprocess.Popen([COPSE, "watch", "--json", a / "inner"], stdout=subprocess.PIPE) as watch:
        try:
            os.set_blocking(watch.stdout.fileno(), False)
            until(lambda: os.utime(a / "inner") or watch.stdout.read(), "the watch has begun")
            os.set_blocking(watch.stdout.fileno(), True)
            (a / "inner-not").touch()
            (a / "inner" / odd).touch()
            created = next(event for event in map(json.loads, watch.stdout) if event["event"] == "created")
        finally:
            watch.kill()
    assert created["path"] == f"inner/{shown}"
    assert a.report(f"inner/{odd}")["path"].endswith(shown)
    assert shown in a.copse("status", a / "inner" / odd).stdout
    assert r'x\\x0a\\xff\"\\x1b\\\\";' in a.copse("tree", "--dot", a / "inner" / odd).stdout


def test_wait_invite_and_remove_say_why_they_fail(volume, trio):
    a = trio[0]
    failed(a.copse("remove", a.dir, "z", check=False), "no peer of that name")
    failed(a.copse("remove", a.dir, "a", check=False), "itself")
    volume.partition(a)
    until(lambda: a.awaited() == ["b", "c"], "a misses the others")
    assert a.report()["volume"]["standing"] == "waiting"
    assert "waiting for   b, c" in a.copse("status", a.dir, check=False).stdout
    failed(a.copse("wait", "--timeout", "100ms", a.dir, check=False), "timeout")
    failed(a.copse("invite", a.dir, check=False), "majority")


def test_idle_connections_leave_members_served(volume):
    a = volume.found()
    b = volume.add_host()
    script = f"for n in $(seq 600); do exec {{fd}}<>/dev/tcp/{a.host.address}/{PORT}; done; echo held; read -r"
    with subprocess.Popen([*b.host.enter, "bash", "-c", script], stdin=subprocess.PIPE,
                          stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline() == b"held\n"
        b.mount("--join", a.invite())
        assert len(os.listdir(f"/proc/{a.daemon.pid}/fd")) < 400
        holder.communicate(timeout=PATIENCE)
    write_synced(b / "note", b"served")


def test_the_mount_helper_founds_only_when_told_to(volume):
    a = volume.add_host()

    def helper(options, *flags):
        return a.host.run(HELPER, a.store, a.dir, *flags, "-o", options, env={**os.environ, "COPSE": str(COPSE)},
                          check=False)
    usual = f"rw,nofail,_netdev,x-systemd.automount,relatime,noexec,name=a,listen={a.host.address}"
    failed(helper(usual), "holds no volume", "-o create")
    assert helper(usual + ",create", "-f").returncode == 0
    assert not a.store.exists()
    assert helper(usual + ",create", "-sn").returncode == 0
    write_synced(a / "note", b"kept")
    failed(helper("remount,ro"), "unmount")
    run("umount", a.dir)
    assert helper("ro").returncode == 0
    assert (a / "note").read_bytes() == b"kept" and os.statvfs(a.dir).f_flag & os.ST_RDONLY
