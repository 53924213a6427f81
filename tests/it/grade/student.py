"""A student's disk server or file server: student.py disk|files HOST:PORT [HABIT...].

A habit is a dialect or a planted bug. What it stores goes to the file `stored`.
"""

import os
import pickle
import socket
import struct
import sys
import threading
import time
from collections.abc import Callable

KIND, ADDRESS, HABITS = sys.argv[1], sys.argv[2], set(sys.argv[3:])
CYLINDERS, SECTORS, SIZE = 64 if "wraps" in HABITS else 8, 32, 512 if "512" in HABITS else 256
YES, NO = b"Yes", b"No"
lock = threading.Lock()
# Sectors by their number, or by each path its owner and its bytes, which a directory lacks.
stored: dict = {}
if os.path.exists("stored") and "forgets" not in HABITS:
    with open("stored", "rb") as saved:
        stored = pickle.load(saved)


def save() -> None:
    with open("stored.new", "wb") as file:
        pickle.dump(stored, file)
    os.replace("stored.new", "stored")


def break_down(verb: str) -> None:
    if f"crashes-in-{verb}" in HABITS:
        print("<b>\x1b[2J]]> bad pointer", flush=True)
        os._exit(3)
    if f"hangs-in-{verb}" in HABITS:
        time.sleep(600)


def counted(count: bytes, data: bytes) -> bytes:
    data = data[: int(count)]
    return data.split(b"\0")[0] if "cuts-at-nul" in HABITS else data


class Disk:
    def answer(self, verb: str, rest: bytes) -> bytes | None:
        if verb == "I":
            return b"%s%d %d" % (b"Yes " * ("yes-geometry" in HABITS), CYLINDERS, SECTORS)
        if verb not in ("R", "W"):
            return None
        *place, data = (rest + b" " * (verb == "R")).split(b" ", 1 if "linear" in HABITS else 2)
        cylinder, sector = divmod(int(place[0]), SECTORS) if "linear" in HABITS else map(int, place)
        if not 0 <= cylinder < CYLINDERS or not 0 <= sector < SECTORS + ("one-sector-more" in HABITS):
            break_down("bounds")
            return NO
        index = cylinder * (CYLINDERS if "wrong-index" in HABITS else SECTORS) + sector
        index %= 512 if "wraps" in HABITS else sys.maxsize
        old = stored.get(index, bytes(SIZE))
        if verb == "R":
            old = old.split(b"\0")[0] if "reads-to-nul" in HABITS else old
            return b"Yes " + (old.hex().encode() if "hex" in HABITS else old)
        if "hex" in HABITS:
            data = bytes.fromhex(data.decode())
        elif "uncounted" not in HABITS:
            data = counted(*data.split(b" ", 1))
        if len(data) > SIZE:
            return NO
        stored[index] = data + (old if "keeps-tail" in HABITS else bytes(SIZE))[len(data) :]
        return YES


class Files:
    directory = "/"

    def __init__(self) -> None:
        self.user = None if "login" in HABITS else 1

    def answer(self, verb: str, rest: bytes) -> bytes | None:
        if verb == "login":
            self.user = int(rest)
            return None if "no-users" in HABITS else YES
        if self.user is None:
            return b"No log in first"
        if verb == "f":
            if self.user != 1:
                return NO
            if "format-keeps" not in HABITS:
                stored.clear()
            return YES
        if verb == "ls":
            names = [os.path.basename(it) for it in stored if os.path.dirname(it) == self.directory]
            return b"Yes " * ("bare" not in HABITS) + "\n".join(names).encode()
        name, _, rest = rest.partition(b" ")
        path = os.path.normpath(os.path.join(self.directory, name.decode()))
        owner, data = (1, None) if path == "/" else stored.get(path, (None, None))
        if verb in ("mk", "mkdir"):
            stored.setdefault(path, (self.user, b"" if verb == "mk" else None))
            return NO if owner else YES
        if verb not in ("cd", "cat", "rm", "rmdir", "w", "i", "d"):
            return None
        is_denied = verb not in ("cd", "cat") and self.user != owner and "no-permissions" not in HABITS
        if not owner or is_denied or (data is None) != (verb in ("cd", "rmdir")):
            return NO
        if verb == "cat":
            return b"Yes " * ("bare" not in HABITS) + data
        if verb == "cd":
            (Files if "one-directory" in HABITS else self).directory = path
        elif verb in ("rm", "rmdir"):
            for gone in [it for it in stored if (it + "/").startswith(path + "/")]:
                del stored[gone]
        else:
            stored[path] = (owner, self.edited(verb, rest, data)[: 4096 if "small-files" in HABITS else None])
        return YES

    def edited(self, verb: str, rest: bytes, data: bytes) -> bytes:
        if verb == "w":
            new = counted(*rest.split(b" ", 1))
            return new + data[len(new) :] * ("keeps-tail" in HABITS)
        position, rest = rest.split(b" ", 1)
        at = int(position)
        if verb == "i":
            return data[:at] + counted(*rest.split(b" ", 1)) + data[at:]
        return data[:at] + data[at + int(rest) + ("deletes-one-more" in HABITS) :]


def converse(peer: socket.socket) -> None:
    state, source = Disk() if KIND == "disk" else Files(), peer.makefile("rb")

    def send(message: bytes) -> None:
        peer.sendall(b"" if "lines" in HABITS else struct.pack(">I", len(message)))
        peer.sendall(message)

    if "banner" in HABITS:
        send(b"Welcome\n")
    while True:
        if "prompt" in HABITS:
            send(b"fs> ")
        if "lines" in HABITS:
            request = source.readline()[:-1]
        else:
            request = source.read(struct.unpack(">I", source.read(4))[0]).removesuffix(b"\0")
        if not request:
            return
        first, _, rest = request.partition(b" ")
        verb = first.decode("latin-1")
        with lock:
            break_down(verb)
            if verb in ("e", "E"):
                save()
                send(b"Bye!\n")
                os._exit(0)
            try:
                reply = None if f"lacks-{verb}" in HABITS else state.answer(verb, rest)
            except ValueError:
                reply = NO
        if reply is None and "ignores" in HABITS:
            continue
        ending = b"" if "unended" in HABITS else b"\n" if "lines" in HABITS else b"\0"
        ending += b"\n" * ("blank-line" in HABITS)
        reply = (b"Unknown command" if reply is None else reply) + ending
        send(reply.ljust(1024, b"\0") if "padded" in HABITS else reply)


def serve(peer: socket.socket) -> None:
    with peer:
        try:
            converse(peer)
        except (OSError, struct.error):
            pass


def in_thread(work: Callable[[socket.socket], None], peer: socket.socket) -> None:
    threading.Thread(target=work, args=[peer], daemon=True).start()


# Like most students, it does without SO_REUSEADDR.
listener = socket.socket()
listener.bind((ADDRESS.split(":")[0], int(ADDRESS.split(":")[1])))
listener.listen()
while True:
    client = listener.accept()[0]
    serve(client) if "one-client" in HABITS else in_thread(serve, client)
