import base64
import contextlib
import datetime
import math

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import Encoding, pkcs7
from hypothesis import given
from hypothesis import strategies as st

from epdg_client.base.identities import Imei, Plmn, SelectionEntry
from epdg_client.base.net import Endpoint
from epdg_client.config.settings import BY_NAME
from epdg_client.config.values import Location, parse_ca, parse_endpoint, parse_key

KEY = bytes.fromhex("465b5ce8b199b49faa5f0a2ee238a6bc")


@pytest.mark.parametrize(
    ("name", "spellings", "clean"),
    [
        ("k", [KEY, "0X" + KEY.hex().upper(), KEY.hex(":"), KEY.hex(" ", 4) + "\n"], KEY),
        ("k", [", ".join(f"0x{octet:02x}" for octet in KEY)], KEY),
        ("imsi", ["310 150 123456789", 310150123456789], "310150123456789"),
        ("imei", ["35-209900-176148-1", "35209900 176148/1"], Imei("352099001761481")),
        ("imei", ["35-209900-176148/23", "352099001761481 / 23"], Imei("3520990017614823")),
        ("plmn", ["00101", "001-01", "001/01", "001 01", "001\u201301"], Plmn("001", "01")),
        ("imei", ["\u202d35\u00a0209900 176148 1\u202c"], Imei("352099001761481")),
        ("k", ["\ufeff" + KEY.hex() + "\u200b"], KEY),
        ("plmn", ["310150", 310150, Plmn("310", "150")], Plmn("310", "150")),
        ("country", ["262", 262], "262"),
        ("tac", ["0x0b21", "2849", 2849], 0x0B21),
        ("epdg", ["SOS.Example.org., [2001:DB8::0:1]"], ("sos.example.org", "2001:db8::1")),
        ("dns", ["::1", "[::1]", "[::1]:53", Endpoint("::1", 53)], (Endpoint("::1", 53),)),
        ("pcscf", [["192.0.2.1:5070"]], (Endpoint("192.0.2.1", 5070),)),
        ("epdg_selection", ["002-02:AREA"], (SelectionEntry(Plmn("002", "02"), True),)),
        ("epdg_selection", ["any"], (SelectionEntry(None),)),
        ("handover_ip6", ["2001:DB8::1", "2001:db8::1/64"], "2001:db8::1/64"),
        ("ip", [4, "4"], "4"),
        ("eap_only", [True, "YES", "true"], "yes"),
        ("timeout", [2, "2", "2s", "2000 ms"], 2.0),
        ("duration", ["inf", math.inf], math.inf),
        ("location", ["48.2, 16.37,40", [48.2, 16.37, 40]], Location(48.2, 16.37, 40)),
        ("location", ["geo:48.2,16.37,183"], Location(48.2, 16.37, None, 183)),
        ("location", ["GEO:1,2,-3;CRS=WGS84;U=4.5;x=y", "geo:1, 2, -3; u=4.5"], (1, 2, 4.5, -3)),
        ("location", ["geo:1,2", "geo:1,2;u=0", "geo:1,2?z=11"], Location(1, 2)),
        ("location", [{"latitude": 1, "longitude": 2, "altitude": 0}], (1, 2, None, 0)),
        ("location", [{"latitude": -1, "longitude": 2}, "-1 2"], Location(-1, 2)),
        ("bssid", ["00:00:5E:00:53:01", "0000.5e00.5301"], "00005e005301"),
        ("sim", ["PCSC:Reader 0"], "pcsc:Reader 0"),
        ("mobike", ["0", "no", False], False),
    ],
)
def test_each_spelling_gives_the_clean_value(name, spellings, clean):
    assert [BY_NAME[name].parser(each) for each in spellings] == [clean] * len(spellings)


@pytest.mark.parametrize(
    ("name", "value", "reason"),
    [
        ("k", KEY.hex()[:-1], "32 hexadecimal digits, not 31"),
        ("k", "O" + KEY.hex()[1:], "digit 1 is not"),
        ("k", int.from_bytes(KEY), "quotes"),
        ("imsi", 1010000000001, "leading zeros"),
        ("imsi", "\u0663" * 15, "only digits"),
        ("imsi", "3.10150123456E+14", "only digits"),
        ("imei", "352099001761481.0", "spreadsheet"),
        ("imsi", "31015012345678.0", "spreadsheet"),
        ("imei", "1234", "14 to 16 digits, not 4"),
        ("plmn", 101, "001-01"),
        ("tac", "0021", "decimal or hexadecimal"),
        ("tac", 65536, "from 0 to 65535"),
        ("epdg", "192.0.2.300", "neither"),
        ("epdg", "192.0.2.1:500", "no port"),
        ("dns", "127.0.0.1:0", "port"),
        ("handover_ip4", "::1", "IPv4"),
        ("timeout", "nan", "a number"),
        ("timeout", "inf", "from"),
        ("timeout", True, "a number"),
        ("mtu", 575, "from 576 to 9000"),
        ("emerg_request", 16, "from 5 to 15"),
        ("location", "116.4,39.9", "latitude comes first"),
        ("location", "geo:1,2;crs=moon", "wgs84"),
        ("location", "geo:1,2;u=-1", "radius"),
        ("location", "geo:1,2;u=1;u=2", "geo: URI"),
        ("location", "geo:0,0?q=Vienna", "geo: URI"),
        ("location", "geo:48,2,16,37", "geo: URI"),
        ("location", "geo:1,2,inf", "altitude"),
        ("location", "48,2,16,37", "decimal points"),
        ("location", "48.2,16.37,-1", "radius"),
        ("cell", "0010100010000001\r\nRoute: x", "MCC"),
        ("idr", "a\nb", "ASCII"),
        ("ike", "aes128-sha256-modp2084", "modp2048"),
        ("ike", "", "1 to 255"),
        ("pcscf_attributes", "20", "pairs"),
        ("record", "C:\temp", "single quotes"),
    ],
)
def test_refusals_give_the_reason(name, value, reason):
    with pytest.raises(ValueError, match=reason):
        BY_NAME[name].parser(value)


scalars = st.one_of(
    st.text(), st.text("0123456789abfx.:,-/[] "), st.integers(), st.floats(), st.booleans()
)


@given(scalars | st.dates() | st.lists(scalars) | st.dictionaries(st.text(), scalars))
def test_parsers_refuse_with_value_error_or_accept_their_own_result(value):
    for option in BY_NAME.values():
        parsed = None
        if option.name != "ca":
            with contextlib.suppress(ValueError):
                parsed = option.parser(value)
        assert parsed is None or option.parser(parsed) == parsed


@given(st.binary(min_size=16, max_size=16), st.sampled_from(" :-"), st.integers(1, 16))
def test_keys_survive_any_grouping(key, separator, group):
    assert parse_key(key.hex(separator, group).upper()) == key


@given(st.ip_addresses(), st.integers(1, 65535))
def test_endpoints_round_trip(address, port):
    endpoint = parse_endpoint(address, port)
    assert parse_endpoint(str(endpoint), 1) == endpoint


def certificate(serial):
    key = Ed25519PrivateKey.from_private_bytes(bytes([serial]) * 32)
    name = x509.Name.from_rfc4514_string(f"CN=CA {serial}")
    day = datetime.datetime(2025, 1, 1)
    return x509.CertificateBuilder(name, name, key.public_key(), serial, day, day).sign(key, None)


def test_ca_files_in_every_form(tmp_path):
    both = [certificate(1), certificate(2)]
    ders = [each.public_bytes(Encoding.DER) for each in both]
    pems = [each.public_bytes(Encoding.PEM) for each in both]
    bundle = b"# Z\xfcrich\n" + b"\n".join(pems)
    for data, expected in [
        (ders[0], ders[:1]),
        (pems[0], ders[:1]),
        (base64.encodebytes(ders[0]), ders[:1]),
        (pems[0].decode().replace("\n", "\r\n").encode("utf-16"), ders[:1]),
        (bundle, ders),
        (pkcs7.serialize_certificates(both, Encoding.DER), ders),
        (pkcs7.serialize_certificates(both, Encoding.PEM), ders),
    ]:
        (path := tmp_path / "ca").write_bytes(data)
        assert sorted(parse_ca(path)) == sorted(expected)
    for data, reason in [
        (bundle[:-60], "certificate 2 in it is damaged"),
        (ders[0][:-1], "no certificate"),
        (b"", "no certificate"),
        (b"-----BEGIN PRIVATE KEY-----\n", "private key"),
    ]:
        with pytest.raises(ValueError, match=reason):
            parse_ca(data)
