"""The folder and the ports that a demo occupies."""

import fcntl
import os
import shutil
import socket
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import click

from mcgw.cli.demo.cast import SYSTEMS
from mcgw.cli.demo.handouts import FILES
from mcgw.cli.provision.files import refuse_existing
from mcgw.model.errors import McgwError

#: Says that the demo's names in a folder are a demo's, and is locked while one runs there.
_MARK = ".mcgw-demo"


@contextmanager
def occupy(chosen: Path | None) -> Iterator[tuple[Path, int]]:
    """The folder, cleared of an earlier demo, and the descriptor of its lock.

    With none chosen it is a temporary one, which is removed afterwards.
    """
    with ExitStack() as stack:
        folder = Path(chosen or tempfile.mkdtemp(prefix="mcgw-demo-")).resolve()
        if chosen is None:
            stack.callback(shutil.rmtree, folder, ignore_errors=True)
        folder.mkdir(parents=True, exist_ok=True)
        ours = [folder / name for name in (*SYSTEMS, *FILES)]
        if not (folder / _MARK).exists():
            refuse_existing(*ours, cure="it is no demo's, so choose another --dir")
        lock = stack.enter_context((folder / _MARK).open("a"))
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            text = f"{folder}: a demo is running there: stop it, or choose another --dir"
            raise McgwError(text) from None
        if earlier := list(filter(os.path.lexists, ours)):
            click.echo(f"Replacing the earlier demo in {folder}, and its keys.", err=True)
        for path in earlier:
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink()
        yield folder, lock.fileno()


@contextmanager
def free_ports(count: int) -> Iterator[list[int]]:
    """On Linux they stay reserved, so that nothing takes one while its server is down.

    There, a socket that is bound but does not listen lets a server have its port, and keeps the
    kernel from handing that port out.
    """
    with ExitStack() as stack:
        ports = []
        for _ in range(count):
            holder = stack.enter_context(socket.socket())
            holder.bind(("127.0.0.1", 0))
            holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            ports.append(holder.getsockname()[1])
        if sys.platform != "linux":
            stack.close()
        yield ports
