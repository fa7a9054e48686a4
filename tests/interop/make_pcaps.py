"""Makes the recordings in pcaps/ again: all, or those whose names start with an argument.

python -m tests.interop.make_pcaps [lab | strongswan | lab/imei-only ...]

Those of strongSwan need root. An old recording stays unless the new one replays and shows what
tests/replaying/shown.py says.
"""

import shutil
import sys
import tempfile
import traceback
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from epdg_client.ue.commands import Attach, Call, Ping
from tests.harness import in_virtual_time, world
from tests.interop.peerlab.handle import PeerLab
from tests.replaying.shown import PCAPS, SHOWN, verify

HOST4, HOST6 = "203.0.113.10", "2001:db8:3::10"
PING = f"--ping {HOST4} --count 1"
# Enough proposals that the request too needs fragments.
MANY = "aes128gcm16,aes256gcm16,aes128-sha256,aes256-sha256,aes256-sha384,aes256-sha512"

# The options of peerlab, and the client's command.
STRONGSWAN = {
    "strongswan/attach": ("--cert ecdsa", f"attach {PING}"),
    "strongswan/cookie": ("--cert ecdsa --cookie", "attach"),
    "strongswan/fragments": ("--fragment-size 576", f"attach --mtu 576 --esp {MANY}"),
    "strongswan/resynchronisation": ("--cert ecdsa", "attach --sqn 1000000"),
    "strongswan/rekey": (
        "--cert ecdsa",
        f"attach --child-rekey 2 --ike-rekey 3 --ping {HOST4} --count 2 --interval 3.2",
    ),
    "strongswan/call": ("--cert ecdsa", "call --duration 0.2 --codec pcmu"),
}


def abroad(first):
    """Two networks in a visited country, of which the second is sound."""
    return {
        "country": [{"mcc": "002", "plmns": ["002-01", "002-02"]}],
        "epdg": [{"plmn": "002-01", "outer_ip": "4"} | first, {"plmn": "002-02", "outer_ip": "4"}],
    }


# The lab's tables, the phone's options, and its commands.
ATTACH = [Attach(), Ping(HOST4, 1)]
ROAMING = {"plmn": "001-01", "country": "002"}
LAB = {
    "lab/imei-only": ({}, {"card": False}, ATTACH),
    "lab/unknown-imsi": ({}, {"card": "unknown", "imei": "490154203237518"}, ATTACH),
    "lab/imei-not-accepted": (
        abroad({"regulation": "valid-imsi"}),
        ROAMING | {"card": False},
        ATTACH,
    ),
    "lab/silent-epdg": (abroad({"silent": True}), ROAMING, ATTACH),
    "lab/handover-ip4": ({}, {}, [Attach(ip4="10.45.0.77"), Ping(HOST4, 1)]),
    "lab/handover-ip6": ({}, {}, [Attach(ip6="2001:db8:4:77::1/64"), Ping(HOST6, 1)]),
    "lab/protected-call": ({}, {"codec": "pcmu", "location": "48.2,16.37"}, [Call("112", 0.1)]),
}


def record_strongswan(name, folder):
    options, command = STRONGSWAN[name]
    with tempfile.TemporaryDirectory() as home, PeerLab(Path(home), *options.split()) as lab:
        status, _, errors = lab.client(*command.split(), "--record", folder)
    assert status == 0, errors


@in_virtual_time
async def record_lab(name, folder):
    tables, options, commands = LAB[name]
    async with world(tables | {"network": {"delay": 0.01}}, seed=name) as w:
        phone = await w.phone(**options, record=str(folder))
        for command in commands:
            await phone.run(command)


def make(name):
    try:
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            (record_lab if name in LAB else record_strongswan)(name, folder)
            verify(name, folder)
            (PCAPS / name).mkdir(parents=True, exist_ok=True)
            for file in folder.iterdir():  # Without the private mode: these are test keys.
                shutil.copyfile(file, PCAPS / name / file.name)
    except Exception:
        print(f"{name} failed:\n{traceback.format_exc()}", file=sys.stderr)
        return False
    print(name)
    return True


def main(prefixes):
    names = [name for name in SHOWN if name.startswith(tuple(prefixes) or "")]
    if not names:
        sys.exit(f"No such recording. There are: {', '.join(SHOWN)}")
    made = [make(name) for name in names if name in LAB]
    with ThreadPoolExecutor(2) as pool:
        made += pool.map(make, [name for name in names if name not in LAB])
    sys.exit(0 if all(made) else 1)


if __name__ == "__main__":
    main(sys.argv[1:])
