"""The embedded lab's ePDG, judged by strongSwan as the initiator and by tshark.

strongSwan has no USIM here, so it gets as far as the ePDG's signature and the EAP-AKA challenge.
"""

import sys
from pathlib import Path

import pytest

from epdg_client.base.errors import EpdgError
from epdg_client.crypto.keylog import EspKeysMade, IkeKeysMade
from epdg_client.recording.pcapng import PcapngWriter
from epdg_client.recording.wireshark_keys import ESP_TABLE, IKE_TABLE, esp_line, ike_line
from epdg_client.ue.commands import Attach, Ping
from tests.harness import EPOCH, in_virtual_time, world
from tests.interop.peerlab.system import wait_for

GCM = "aes128gcm16-prfsha256-ecp256"
VERIFIED = "authentication of 'EMERGENCY' with {} successful"
CHALLENGED = "EAP/REQ/AKA"

KEY_ID = '"@#736f73"'  # sos
APN_FQDN = "ims.apn.epc.mnc001.mcc001.pub.3gppnetwork.org"

# The lab's settings, strongSwan's proposal, what it must then log, and its IDr unless EMERGENCY.
CASES = [
    ("", GCM, [VERIFIED.format("ECDSA_WITH_SHA256_DER"), CHALLENGED]),
    ('signature = "classic"', "aes256-sha384-x25519", [VERIFIED.format("ECDSA-256 signature")]),
    ('certificate = "rsa"', GCM, [VERIFIED.format("RSA_EMSA_PKCS1_SHA2_256")]),
    (
        'certificate = "rsa"\nsignature = "pss"\nintermediates = 3',
        "aes128-sha1-modp3072",
        [VERIFIED.format("RSA_EMSA_PSS_SHA2_256_SALT_32"), "reassembled fragmented IKE message"],
    ),
    (
        'cookie = true\nike = "aes128-sha256-modp2048"',
        "aes128-sha256-ecp256-modp2048",
        ["N(COOKIE)", "it requested MODP_2048", VERIFIED.format("ECDSA_WITH_SHA256_DER")],
    ),
    ("", GCM, ["authentication of 'ims' with ECDSA", CHALLENGED], "ims"),
    ('emergency_idrs = "sos"', GCM, ["authentication of 'sos' with ECDSA", CHALLENGED], KEY_ID),
    ("handsets = true", "aes128-aesxcbc-modp1024", ["'sos' with RSA", CHALLENGED], KEY_ID),
    ("handsets = true", "aes128-sha1-modp1024", [f"'{APN_FQDN}' with RSA", CHALLENGED], APN_FQDN),
    ('redirect = "epdg1"', GCM, ["redirected to 192.0.2.101", CHALLENGED]),
    ('faults = "forged-signature"', GCM, ["signature validation failed"]),
    ('faults = "untrusted-ca"', GCM, ["no issuer certificate found"]),
    ('faults = "expired"', GCM, ["subject certificate invalid"]),
    ('faults = "unoffered-proposal"', GCM, ["IKE:DES_CBC"]),
]
# A client from before RFC 7427.
CLASSIC_CASES = [
    ("", GCM, [VERIFIED.format("ECDSA-256 signature"), CHALLENGED]),
    ('certificate = "rsa"', GCM, [VERIFIED.format("RSA signature"), CHALLENGED]),
]
CONNECTION = """
    case{number} {{
        version = 2
        remote_addrs = {address}
        proposals = {proposal}
        vips = 0.0.0.0
        local {{
            auth = eap
            id = 0001010000000001@sos.nai.epc.mnc001.mcc001.3gppnetwork.org
        }}
        remote {{
            auth = pubkey
            id = {name}
            cacerts = {ca}
        }}
        children {{
            case{number} {{
                remote_ts = 0.0.0.0/0
            }}
        }}
    }}
"""


@pytest.mark.parametrize(("signature", "cases"), [("rfc7427", CASES), ("classic", CLASSIC_CASES)])
def test_strongswan_verifies_the_lab(peerlab, tmp_path, signature, cases):
    # Its ePDG is the initiator here, and our lab stands where the UE does.
    peers = peerlab("--signature", signature)
    lab_file, connections = "", ""
    for number, (settings, proposal, _, *idr) in enumerate(cases, 1):
        address = f"192.0.2.{100 + number}"
        peers.run(["ip", "address", "add", f"{address}/24", "dev", "wlan0"])
        lab_file += f'[[epdg]]\naddresses = "{address}"\n{settings}\n'
        ca, name = tmp_path / "ca.pem", idr[0] if idr else "EMERGENCY"
        connections += CONNECTION.format(
            number=number, address=address, proposal=proposal, name=name, ca=ca
        )
    (tmp_path / "lab.toml").write_text(lab_file)
    (tmp_path / "swanctl.conf").write_text(f"connections {{{connections}}}\n")
    command = [Path(sys.executable).with_name("epdg-client"), "lab", tmp_path / "lab.toml"]
    lab = peers.popen([*command, "--ike-port", 500, "--nat-port", 4500, "--write", tmp_path])
    assert wait_for((tmp_path / "lab.json").exists, 20), lab.poll() and lab.stderr.read()
    peers.swanctl("--load-conns", "--file", str(tmp_path / "swanctl.conf"))

    for number, (settings, _, lines, *_) in enumerate(cases, 1):
        before = len(peers.log("charon"))
        initiate = ["swanctl", "--initiate", "--child", f"case{number}", "--timeout", "5"]
        peers.run([*initiate, "--uri", peers.env["vici_uri"]], role="epdg")
        log = peers.log("charon")[before:]
        assert [line for line in lines if line not in log] == [], f"{settings}\n{log}"
        assert ("successful" in log) == ("faults" not in settings), log
        # With no USIM it declines EAP-AKA, which it does only if the ePDG has met all its demands.
        assert ("EAP/RES/NAK" in log) == ("faults" not in settings), log


@pytest.mark.parametrize(
    ("ike", "esp"), [(GCM, "aes128gcm16"), ("aes256-sha256-modp2048", "aes128-sha1")]
)
@in_virtual_time
async def test_tshark_reads_what_the_lab_sends_with_the_labs_keys(tshark, tmp_path, ike, esp):
    # No emergency numbers: tshark 4.0 expects a list without the MCC of TS 24.302 8.2.9.8.
    settings = {
        "ike": ike,
        "esp": esp,
        "device_identity": "auth",
        "liveness_timeout": 120,
        "refuse": {"notify": "NETWORK_FAILURE", "backoff": 0, "attempts": 1},
    }
    made = []
    with (tmp_path / "capture.pcapng").open("wb") as file:
        async with world(epdg=settings, on_lab_event=lambda _, event: made.append(event)) as w:
            writer = PcapngWriter(file)
            w.network.taps.append(lambda datagram: writer.write(datagram, EPOCH + w.now))
            with pytest.raises(EpdgError, match="NETWORK_FAILURE"):
                await (await w.phone(epdg=w.epdg.address)).run(Attach())
            phone = await w.phone(epdg=w.epdg.address)
            await phone.run(Attach())
            await w.epdg.rekey_ike()
            await w.epdg.rekey_child()
            await w.epdg.restore_pcscf()
            await phone.run(Ping(w.lab.host6, 1))
            await w.epdg.delete()
    for table, kind, line in (IKE_TABLE, IkeKeysMade, ike_line), (ESP_TABLE, EspKeysMade, esp_line):
        (tmp_path / table).write_text("".join(line(e) for e in made if isinstance(e, kind)))

    def shown(*arguments):
        return tshark(tmp_path / "capture.pcapng", tmp_path, *arguments)

    assert shown("-Y", '_ws.malformed || _ws.expert.severity >= "warning"') == ""
    text = shown("-V", "-Y", "ip.src == 198.51.100.10")
    assert "[incorrect" not in text
    for line in (
        "NETWORK_FAILURE (10500)",
        "BACKOFF_TIMER (41041)",
        "AKA-Challenge",
        "DEVICE_IDENTITY (41101)",
        "EMERGENCY_SUPPORT (41112)",
        "INTERNAL IP4 ADDRESS: 10.45.0.1",
        "P_CSCF_IP4_ADDRESS",
        "Payload: Delete",
        "Echo (ping) reply",
    ):
        assert line in text
