"""`mcgw serve` as a process, with the operator's commands."""

import asyncio
import json
import signal
import subprocess
import urllib.request

from mcgw.border.config.keys import Keys
from tests.border.owner import HERE
from tests.border.rig import CONTROL, DISPATCH, ENGINE_1, ENGINE_2, U1, U2, results, rule
from tests.support.processes import MCGW, eventually, free_port, mcgw


async def run(rig, *arguments):
    return await asyncio.to_thread(mcgw, *arguments, cwd=rig.folder)


async def serve(rig):
    for side in ("inside", "border"):
        rig.config[side]["listen"] = f"127.0.0.1:{free_port()}"
    rig.config["metrics"] = {"listen": f"127.0.0.1:{free_port()}"}
    rig.save()
    rig.operator.cert.rename(rig.folder / "certs" / "operator.crt")
    rig.operator.key.rename(rig.folder / "certs" / "operator.key")
    log = rig.folder / "gateway.log"
    with log.open("w") as file:
        process = subprocess.Popen([*MCGW, "serve"], cwd=rig.folder, stderr=file)
    rig.callback(process.wait)
    rig.callback(process.kill)
    await eventually(lambda: '"ready"' in log.read_text(), 60)
    return process, log


async def test_a_gateway_from_start_to_stop(unstarted):
    rig = unstarted
    process, log = await serve(rig)
    police = rig.caller(rig.certs["police"], DISPATCH, rig.config["border"]["listen"])
    stream = await police.watch(ENGINE_1, ENGINE_2)

    status = await run(rig, "status")
    (row,) = (line.split() for line in status.stdout.splitlines() if line.startswith("police"))
    assert (status.returncode, row[1:6]) == (0, ["up", "1", "1", "2", "0"])
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://{rig.config['metrics']['listen']}/metrics") as page:
        metrics = page.read().decode()
    assert 'direction="inbound",effect="allow",partner="police",rule="share"} 2.0' in metrics
    assert 'mcgw_open_subscriptions{partner="police"} 1.0' in metrics
    assert "sip:" not in metrics

    rig.save(rule(targets=U1))
    process.send_signal(signal.SIGHUP)
    assert results(await stream.read()) == {ENGINE_2: "denied"}

    rig.save(rule(efect="deny"))
    refused = await run(rig, "reload")
    assert (refused.returncode, "did you mean effect?" in refused.stderr) == (2, True)
    assert (await run(rig, "partner", "suspend", "rail")).stdout == "rail is suspended\n"
    status = await run(rig, "status", "--json")
    states = [each["state"] for each in json.loads(status.stdout)["partners"]]
    assert (status.returncode, states) == (1, ["LINK_STATE_UP", "LINK_STATE_SUSPENDED"])

    process.terminate()
    assert (await stream.read()).reason == "DRAINING"
    assert await asyncio.to_thread(process.wait, 60) == 0
    entries = [json.loads(line) for line in log.read_text().splitlines()]
    assert not any(str(number)[:6] in log.read_text() for number in HERE)
    assert "cannot be reached" in (await run(rig, "status")).stderr

    (viewer,) = json.loads((await run(rig, "audit", "who-saw", U2, "--json")).stdout)["viewers"]
    assert (viewer["requester"], viewer["reports"]) == (DISPATCH, 1)
    anchor = ("audit", "verify", "--anchor", entries[-1]["audit_mac"])
    assert (await run(rig, *anchor)).returncode == 0
    (file,) = (rig.folder / "audit").glob("*.jsonl")
    file.write_text("".join(file.read_text().splitlines(keepends=True)[:-1]))
    cut = await run(rig, *anchor)
    assert (cut.returncode, "cut short" in cut.stderr) == (1, True)


async def test_explain_and_check_need_no_running_gateway(unstarted):
    unstarted.save(rule("roughly", partners=["rail", "tram"], terms={"precision": "1km"}))
    told = await run(unstarted, "explain", "--partner", "rail", "--as", CONTROL, ENGINE_2)
    assert told.stdout.splitlines() == [
        f"{U2}: allowed",
        f"  known to rail as {ENGINE_2}",
        "  rule roughly: coarsened to 1000 m",
    ]
    checked = await run(unstarted, "check")
    assert (checked.returncode, "there is no tram" in checked.stdout) == (1, True)


async def test_a_bad_configuration_stops_start_up_without_a_traceback(unstarted):
    del unstarted.config["lms"]
    unstarted.save()
    stopped = await run(unstarted, "serve")
    assert (stopped.returncode, stopped.stderr) == (
        2,
        "mcgw: gateway.toml: lms: is missing: add it\n",
    )


async def test_keys_rotate_and_are_never_overwritten(unstarted):
    path, before = unstarted.folder / "keys.json", unstarted.keys
    assert (await run(unstarted, "keys", "create")).returncode == 1
    assert (await run(unstarted, "keys", "rotate")).returncode == 0
    after = Keys.load(path)
    assert (after.audit, after.tokens) == (before.audit, before.tokens)
    assert after.pseudonyms[1:] == before.pseudonyms
    assert path.stat().st_mode & 0o777 == 0o600
