"""docs/joining.md, from nothing to a position. Only its two port numbers are changed."""

import re
import shlex
import signal
import subprocess
from contextlib import ExitStack
from pathlib import Path

import psutil

from tests.support.federation import free_ports_from
from tests.support.processes import MCGW, eventually, mcgw

GUIDE = Path(__file__).resolve().parents[2] / "docs" / "joining.md"


def commands_of(section):
    text = GUIDE.read_text().split(f"\n## {section}\n")[1].split("\n## ")[0]
    blocks = "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL)).replace("\\\n", "")
    return [shlex.split(line, comments=True) for line in blocks.splitlines()]


async def test_the_guide_joins_two_systems_in_ten_commands(tmp_path):
    commands, first = commands_of("Two systems from nothing"), free_ports_from(8)
    ports = {"localhost:7400": f"localhost:{first}", "localhost:7500": f"localhost:{first + 4}"}
    assert len(commands) <= 10
    with ExitStack() as stack:
        running = {}
        for program, *words in commands:
            assert program == "mcgw"
            words = [ports.get(word, word) for word in words]
            if words[-1] != "&":
                last = mcgw(*words, cwd=tmp_path)
                assert last.returncode == 0, last
                continue
            # A reader goes on when the command has said that it runs.
            output = tmp_path / f"{words[0]}.out"
            with output.open("w") as file:
                process = subprocess.Popen(
                    [*MCGW, *words[:-1]], cwd=tmp_path, stdout=file, stderr=file
                )
            stack.enter_context(process)
            stack.callback(process.terminate)
            running[words[0]] = process
            await eventually(lambda: output.read_text() or process.poll() is not None, 120)  # noqa: B023
            assert process.poll() is None, output.read_text()
        assert re.search(r"sip:engine-1@fire\.example.*45\.27.*13\.71", last.stdout), last.stdout
        assert "fire.internal" not in last.stdout

        up, logs = running["up"], list(tmp_path.glob("*/logs/gateway.log"))
        children = psutil.Process(up.pid).children()
        up.send_signal(signal.SIGHUP)
        await eventually(lambda: ['"reloaded"' in log.read_text() for log in logs] == [True, True])
        again = mcgw("up", "fire", cwd=tmp_path)
        assert again.returncode == 1 and "ended with status" in again.stderr
    assert up.returncode == 0 and not any(child.is_running() for child in children)
    assert "Starting again" not in (tmp_path / "up.out").read_text()
