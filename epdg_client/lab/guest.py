"""Running a user's command against the lab."""

import asyncio
import os
import signal
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

from epdg_client.base.errors import InputError
from epdg_client.base.text import printable

# Variables beat the lab's file, so these would lead a phone to some other ePDG.
_ASTRAY = ("EPDG_EPDG", "EPDG_DNS", "EPDG_IKE_PORT", "EPDG_NAT_PORT", "EPDG_CA", "EPDG_SERVER_NAME")


def environment(folder: str, warn: Callable[[str], None]) -> dict[str, str]:
    """Return our own, with the phone.toml in `folder` as the default configuration."""
    variables = dict(os.environ)
    for name in _ASTRAY:
        if variables.pop(name, None):
            warn(f"{name} is not passed to the command, which is to use the lab.")
    # `.venv/bin/epdg-client lab -- epdg-client ...` needs no activated environment.
    path = [variables.get("PATH", os.defpath), str(Path(sys.executable).parent)]
    config = Path(folder, "phone.toml").absolute()
    return variables | {"EPDG_CONFIG": str(config), "PATH": os.pathsep.join(path)}


async def run(argv: Sequence[str], variables: dict[str, str], *, stdout: int | None) -> int:
    """Return the command's status, as a shell would. The lab outlives it, so it can detach."""
    loop = asyncio.get_running_loop()
    stopping = asyncio.Event()
    loop.add_signal_handler(signal.SIGINT, lambda: None)  # The terminal tells the command too.
    loop.add_signal_handler(signal.SIGTERM, stopping.set)
    try:
        child = await asyncio.create_subprocess_exec(*argv, env=variables, stdout=stdout)
    except OSError as error:
        message = f"The command {printable(argv[0])!r} cannot be run: {error.strerror}."
        hint = "After -- give a program and its arguments. For a line of shell, use sh -c '...'."
        code = "file-not-found" if isinstance(error, FileNotFoundError) else "file-unreadable"
        raise InputError(code, message, hint) from None

    async def pass_on() -> None:
        while await stopping.wait() and child.returncode is None:
            stopping.clear()
            child.terminate()

    passing = asyncio.create_task(pass_on())
    status = await child.wait()
    passing.cancel()
    return status if status >= 0 else 128 - status
