"""What each recording in pcaps/ must show. `make pcaps` keeps none that does not."""

from pathlib import Path

from epdg_client import replay
from epdg_client.capture.decode import Decoder

PCAPS = Path(__file__).parents[2] / "pcaps"

# The outcomes of the attempts, fields of the tunnel, and words that `decode` prints, in order.
SHOWN = {
    "strongswan/attach": (
        ["connected"],
        {"auth": "eap-aka", "trust": "certificate"},
        ["DNS query", "IDr=EMERGENCY", "AKA-Challenge", "EAP Success", "echo reply", "Delete"],
    ),
    "strongswan/cookie": (["connected"], {}, ["response: COOKIE", "request: COOKIE", "Success"]),
    "strongswan/fragments": (
        ["connected"],
        {"auth": "eap-aka"},
        ["request, fragment 1 of", "response, fragment 1 of", "EAP Success"],
    ),
    "strongswan/resynchronisation": (
        ["connected"],
        {"auth": "eap-aka"},
        ["AKA-Synchronization-Failure", "AKA-Challenge", "EAP Success"],
    ),
    "strongswan/rekey": (
        ["connected"],
        {"child_rekeys": 1, "ike_rekeys": 1},
        ["echo reply", "REKEY_SA", "Delete(ESP", "CREATE_CHILD_SA", "Delete(IKE", "echo reply"],
    ),
    "strongswan/call": (
        ["connected"],
        {"auth": "eap-aka"},
        ["REGISTER", "401", "REGISTER", "INVITE", "180", "ACK", "RTP PCMU", "BYE"],
    ),
    "lab/imei-only": (["connected"], {"auth": "imei"}, ["IDi=imei", "echo reply"]),
    "lab/unknown-imsi": (
        ["connected"],
        {"auth": "imei"},
        ["IDi=0001019", "DEVICE_IDENTITY(IMEI wanted)", "DEVICE_IDENTITY(IMEI 4", "echo reply"],
    ),
    "lab/imei-not-accepted": (
        ["rejected", "connected"],
        {"auth": "imei", "plmn": "002-02"},
        ["NAPTR", "IMEI_NOT_ACCEPTED", "IKE_SA_INIT request", "echo reply"],
    ),
    "lab/silent-epdg": (["no-response", "connected"], {"plmn": "002-02"}, ["echo reply"]),
    "lab/handover-ip4": (
        ["connected"],
        {"address_kept": True, "ip4": "10.45.0.77", "ip6": None},
        ["CFG_REQUEST(IP4=10.45.0.77", "echo reply"],
    ),
    "lab/handover-ip6": (
        ["connected"],
        {"address_kept": True, "ip4": None, "ip6": "2001:db8:4:77::1/64"},
        ["CFG_REQUEST(IP6=2001:db8:4:77::1/64", "echo reply"],
    ),
    "lab/protected-call": (
        ["connected"],
        {"auth": "eap-aka"},
        ["Security-Server", "(nested ESP)", "INVITE", "RTP PCMU", "BYE"],
    ),
}


def verify(name, folder):
    outcomes, tunnel, words = SHOWN[name]
    replayed = replay(folder)
    assert replayed["complete"]
    assert [each["outcome"] for each in replayed["result"]["attempts"]] == outcomes
    assert {key: replayed["result"]["tunnel"][key] for key in tunnel} == tunnel

    decoder = Decoder(folder / "capture.pcapng")
    contents = [frame.content for frame in decoder.frames()]
    assert (decoder.error, decoder.warnings) == (None, [])
    assert len(contents) == replayed["frames"]
    assert [c for c in contents if c.problem or c.protected != c.decrypted] == []
    rest = ladder = "\n".join(content.summary for content in contents)
    for word in words:
        _, found, rest = rest.partition(word)
        assert found, f"{name} does not show {word!r} in its place:\n{ladder}"
