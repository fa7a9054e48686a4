import pytest

from epdg_client.base.errors import InputError
from epdg_client.devices.tun_config import check_request, parse_routes


def test_a_default_route_becomes_halves_and_none_is_repeated():
    routes = parse_routes(["default", "0.0.0.0/0", "203.0.113.9/24", "203.0.113.9"])
    halves = ["0.0.0.0/1", "128.0.0.0/1", "::/1", "8000::/1"]
    assert list(map(str, routes)) == [*halves, "203.0.113.0/24", "203.0.113.9/32"]


@pytest.mark.parametrize(
    ("wrong", "code"),
    [
        *(({"name": name}, "tun-bad-name") for name in ("", "-x", "a b", "tun%d", "x" * 16)),
        *(({"netns": name}, "tun-bad-name") for name in ("", "../x", "x\n")),
        ({"routes": ["203.0.113.0/33"]}, "tun-bad-route"),
        ({"netns": "sos", "dns": ["203.0.113.53\nsearch x"]}, "tun-bad-dns"),
        ({"dns": ["203.0.113.53"]}, "tun-dns-needs-netns"),
    ],
)
def test_a_bad_request(wrong, code):
    with pytest.raises(InputError) as caught:
        check_request(**{"name": "sos0", "routes": (), "netns": None, "dns": ()} | wrong)
    assert caught.value.code == code
