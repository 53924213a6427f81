"""What the yardsticks share: running commands, waiting, and a source tree to unpack."""

import io
import os
import random
import subprocess
import tarfile
import time
from collections.abc import Callable
from pathlib import Path

PLATTERFS = os.environ.get("PLATTERFS", "platterfs")
CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "platterfs-yardstick"


def sh(command: str, cwd: Path | None = None, timeout: float | None = None) -> str:
    """Run a shell command, fail loudly, and return what it printed."""
    done = subprocess.run(["bash", "-eo", "pipefail", "-c", command], cwd=cwd, timeout=timeout,
                          stdin=subprocess.DEVNULL, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"`{command}` exited {done.returncode}: {done.stderr.strip()[-300:]}")
    return done.stdout


def wait_for(condition: Callable[[], bool], what: str, seconds: float = 30) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise RuntimeError(f"timed out waiting for {what}")
        time.sleep(0.005)


def is_mounted(path: Path) -> bool:
    return b" %s " % bytes(path) in Path("/proc/self/mounts").read_bytes()


def source_tree(files: int) -> Path:
    """A seeded tar shaped like a source tree: three levels, sizes log-normal around 3 KiB."""
    path = CACHE / f"tree-{files}.tar"
    if path.exists():
        return path
    CACHE.mkdir(parents=True, exist_ok=True)
    rng = random.Random(1)
    words = [rng.randbytes(rng.randint(1, 5)).hex() for _ in range(4000)]
    text = " ".join(rng.choices(words, k=300_000)).encode()
    with tarfile.open(path.with_suffix(".part"), "w") as tar:
        for n in range(files):
            size = min(int(rng.lognormvariate(8, 1.3)), 500_000)
            start = rng.randrange(len(text) - size)
            member = tarfile.TarInfo(f"tree/{n // 400}/{n // 20 % 20}/{rng.choice(words)}_{n}.c")
            member.size, member.mtime = size, 1_700_000_000
            tar.addfile(member, io.BytesIO(text[start:start + size]))
    return path.with_suffix(".part").rename(path)
