"""Connections to one test host that never become links: crowd.py ADDRESS PORT MANNER.

It makes HELD, and says "crowded". After a line of input it goes on to replace the oldest, until its input ends."""

import collections
import contextlib
import select
import socket
import ssl
import sys
import time

HELD = 280  # More than a daemon accepts at once.
MOST, SECONDS, PAUSE = 200_000, 170, 0.0005


def client_hello():
    hello = ssl.MemoryBIO()
    with contextlib.suppress(ssl.SSLWantReadError):
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).wrap_bio(ssl.MemoryBIO(), hello, server_hostname="peer").do_handshake()
    return hello.read()


def main(address, port, manner):
    words = {"mute": b"", "halting": client_hello()[:20], "unfinished": client_hello()}[manner]
    held, deadline = collections.deque(), time.monotonic() + SECONDS
    for count in range(MOST):
        if time.monotonic() > deadline or select.select([sys.stdin], [], [], PAUSE)[0]:
            return
        with contextlib.suppress(OSError):
            held.append(socket.create_connection((address, int(port)), timeout=1))
            held[-1].send(words)
        if len(held) > HELD:
            held.popleft().close()
        if count == HELD:
            print("crowded" if len(held) > HELD // 2 else "refused", flush=True)
            input()


if __name__ == "__main__":
    main(*sys.argv[1:])
