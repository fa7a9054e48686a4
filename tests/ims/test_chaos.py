"""Random networks, with loss and with messages damaged inside the security association."""

import random

import pytest

from epdg_client.config.values import Location
from epdg_client.ims.sip import transport
from epdg_client.ims.sip.message import parse
from tests.ims.harness import FIRST, SIXTH, SOS, Network

BEHAVIOURS = {
    "registration": ["accept", "reject", "silent", "420", "423"],
    "home_delay": [0.3, 1.5],
    "expires": [1, 5],
    "sec_agree": [False],
    "tcp": [False],
    "first_pcscf": ["silent", "503"],
    "parallel": ["refuse"],
    "redirect_urn": [f"{SOS}.fire"],
    "redirect_action": ["emergency-registration", "anonymous-emergencycall"],
    "reliable_provisional": [True],
    "preconditions": ["require", "ignore"],
    "hang_up_after": [0.3],
    "reinvite_after": [0.1],
    "update_after": [0.1],
}
HEADERS = [b"Session-Expires: 1", b"Min-SE: 999", b"Expires: 1", b"Contact: *", b"k: \xff\xfe"]
STATUSES = [100, 183, 199, 200, 305, 380, 401, 408, 420, 421, 422, 423, 424, 481, 491, 503, 580]


def damaged(data, chance):
    lines = data.split(b"\r\n")
    at, how = chance.randrange(len(lines)), chance.randrange(20)
    if how == 0:
        del lines[at]
    elif how == 1:
        lines[at] = lines[at][: chance.randint(0, len(lines[at]))]
    elif how == 2:
        lines.insert(1, chance.choice(HEADERS))
    elif how == 3 and data.startswith(b"SIP"):
        lines[0] = b"SIP/2.0 %d Damaged" % chance.choice(STATUSES)
    return b"\r\n".join(lines)


@pytest.mark.parametrize("seed", range(60))
def test_each_call_ends_once_and_nothing_is_left_running(seed, monkeypatch):
    chance = random.Random(seed)
    monkeypatch.setattr(transport, "parse", lambda data: parse(damaged(data, chance)))
    net = Network(
        {key: chance.choice(some) for key, some in BEHAVIOURS.items() if chance.random() < 0.25},
        pcscfs=chance.choice([[FIRST], [FIRST, SIXTH]]),
        loss=chance.choice([0, 0.2]),
        seed=seed,
        parallel_after=chance.choice([None, 0.2]),
        sip_transport=chance.choice(["auto", "udp", "tcp"]),
        location=Location(1, 2),
    )
    for _ in range(2):
        result = net.call(0.4)
        assert result.answered or result.error.code
    net.client.close()
    net.loss = 1
    net.run(1)
    assert not net.results and net.ctx.deadline() is None
