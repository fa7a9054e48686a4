import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from epdg_client.base.errors import MalformedError
from epdg_client.sim import files, replies
from epdg_client.sim.replies import FileControl, Reply
from epdg_client.sim.usim import AkaSuccess, AkaSyncFailure

KEYS = "10" + "cc" * 16 + "10" + "11" * 16
PARSERS = [
    function
    for module in (files, replies)
    for name, function in vars(module).items()
    if name.startswith("parse_")
]


@pytest.mark.parametrize(
    ("data", "meaning"),
    [
        ("6212 82054221002602 83022f00 8a0105 8002004c", FileControl(76, 38, 2, 1)),
        ("620c 82024121 83026f07 80020009", FileControl(9, 0, 0, 1)),
        # The application's PIN is off, and the universal PIN stands in for it.
        ("6211 c60f 900160 830101 950108 830111 830181", FileControl(0, 0, 0, 0x11)),
        # Only PIN2 and an administrative key are on. Neither is ever presented.
        ("620e c60c 900160 830101 830181 83010a", FileControl(0, 0, 0, 1)),
    ],
)
def test_file_control(data, meaning):
    assert replies.parse_file_control(bytes.fromhex(data)) == meaning


def test_long_tags_and_lengths():
    data = bytes.fromhex("5f50 01 aa  9f8101 00  80 8102 bbcc  ff 8001dd")
    assert list(replies.parse_tlvs(data)) == [
        (0x5F50, b"\xaa"),
        (0x9F8101, b""),
        (0x80, b"\xbb\xcc"),
    ]


@pytest.mark.parametrize("kc", ["", "08" + "00" * 8, "08ff", "ffff"])
@pytest.mark.parametrize("size", [4, 8, 16])
def test_a_res_of_any_lawful_size_with_or_without_kc(size, kc):
    data = bytes.fromhex(f"db{size:02x}" + "ee" * size + KEYS + kc)
    assert replies.parse_authentication(data) == AkaSuccess(
        b"\xee" * size, b"\xcc" * 16, b"\x11" * 16
    )


def test_auts():
    assert replies.parse_authentication(b"\xdc\x0e" + bytes(14)) == AkaSyncFailure(bytes(14))


@pytest.mark.parametrize(
    ("parse", "data"),
    [
        (replies.parse_reply, "90"),
        (lambda data: list(replies.parse_tlvs(data)), "8080"),
        (lambda data: list(replies.parse_tlvs(data)), "8084ffffffff"),
        (replies.parse_file_control, "6f00"),
        (replies.parse_authentication, "db"),
        (replies.parse_authentication, "db03eeeeee" + KEYS),
        (replies.parse_authentication, "db11" + "ee" * 17 + KEYS),
        (replies.parse_authentication, "db04eeeeeeee" + KEYS[:-2]),
        (replies.parse_authentication, "dc0d" + "00" * 13),
        (replies.parse_authentication, "04eeeeeeee08" + "00" * 8),
    ],
)
def test_damage_is_refused(parse, data):
    with pytest.raises(MalformedError):
        parse(bytes.fromhex(data))


@pytest.mark.parametrize("line", [b'+CSIM: 4,"6a82"', b"+CSIM:4,6A82", b'+CSIM: 2, "6A82"'])
def test_csim_lines(line):
    assert replies.parse_csim(line) == b"\x6a\x82"


@pytest.mark.parametrize("line", [b'+CSIM: 6,"9000"', b'+CSIM: 3,"900"', b'+CSIM: 4,"9000'])
def test_garbled_csim_lines(line):
    with pytest.raises(MalformedError):
        replies.parse_csim(line)


def test_a_reply_never_shows_its_data():
    assert f"{Reply(b'secret', 0x6982)}" == "status 6982 (security status not satisfied)"


def encode(objects):
    return b"".join(bytes((tag, 0x82, *len(value).to_bytes(2))) + value for tag, value in objects)


def objects(values):
    tags = st.sampled_from([0x4F, 0x61, 0x62, 0x80, 0x82, 0x83, 0x90, 0xC6])
    return st.lists(st.tuples(tags, values), max_size=3)


@given(objects(st.binary(max_size=300)))
def test_any_objects_come_back(listed):
    assert list(replies.parse_tlvs(encode(listed) + b"\xff\xff")) == listed


@given(st.recursive(st.binary(max_size=24), lambda inner: objects(inner).map(encode), max_leaves=6))
def test_any_bytes_give_only_our_error(data):
    assert PARSERS
    for parse in PARSERS:
        for start in (b"", b"\xdb", b"+CSIM: ", b"\x80" + bytes((len(data) % 128,))):
            with contextlib.suppress(MalformedError):
                parse(start + data)
