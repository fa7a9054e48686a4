import pytest

from epdg_client.base.errors import InputError
from epdg_client.loadtest.sockets import check_descriptors
from tests.loadtest.scene import OPC, K, plan_of

USIM = {"imsi": "001010000000099", "k": K, "opc": OPC}


def test_an_imsi_range_keeps_its_zeros_and_gives_each_phone_an_imei():
    first, second = (plan_of(**USIM).identities[n] for n in (0, 1))
    assert (first.imsi, second.imsi, second.k.hex()) == ("001010000000099", "001010000000100", K)
    assert (first.imei.digits, second.imei.digits) == ("00100000000001", "00100000000002")


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("490154203237518", "490154203237526"),
        ("49015420323751", "49015420323752"),
        ("4901542032375107", "4901542032375207"),
    ],
)
def test_an_imei_range_counts_the_serial_number(first, second):
    assert plan_of(imei=first).identities[1].imei.digits == second


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ({"epdg": None}, "epdg-needed"),
        ({"epdg": "127.0.0.1,127.0.0.2"}, "epdg-needed"),
        ({"attaches": None}, "attaches-needed"),
        ({"attaches": "inf"}, "bad-value"),
        ({"attaches": 0}, "bad-value"),
        ({"rate": 0}, "bad-value"),
        ({"rate": 5, "concurrency": 5}, "option-conflict"),
        ({"state": "ue.json"}, "option-conflict"),
        ({"record": "run"}, "option-conflict"),
        ({"sim": "pcsc"}, "option-conflict"),
        ({"handover_ip4": "255.255.255.255", "attaches": 2}, "too-few-identities"),
        ({"handover_ip6": "ffff::1/16", "attaches": 2}, "too-few-identities"),
        ({"call": 0}, "bad-value"),
        (USIM | {"call": 1, "apn": "ims"}, "option-conflict"),
        ({"arrivals": "poisson"}, "option-conflict"),
        ({"rate": 1, "arrivals": "bursty"}, "bad-value"),
        ({"ramp_to": 5}, "option-conflict"),
        ({"rate": 5, "ramp_to": 5}, "option-conflict"),
        ({"soak": "inf"}, "bad-value"),
        ({"soak": 5, "hold": "inf"}, "option-conflict"),
        ({"soak": 60, "rate": 10, "call": 5, "attaches": 49}, "too-few-identities"),
        ({"mix": "android=0"}, "bad-value"),
        ({"mix": "android,android"}, "bad-value"),
        ({"mix": "=3"}, "bad-value"),
        ({"mix": "andriod"}, "unknown-profile"),
        ({"mix": "android", "profile": "samsung"}, "option-conflict"),
        ({"ping": "::1", "ip": "4"}, "option-conflict"),
        ({"apn": "ims"}, "usim-needed"),
        ({"imei": "49015420999999", "attaches": 2}, "too-few-identities"),
        (USIM | {"imsi": "001019999999998", "attaches": 3}, "too-few-identities"),
    ],
)
def test_bad_input_is_refused(options, code):
    with pytest.raises(InputError) as refused:
        plan_of(**{"imei": "49015420323751"} | options)
    assert refused.value.code == code


def test_no_worker_is_left_without_work():
    assert plan_of(**USIM, attaches=9, concurrency=3, workers=8).workers == 3
    assert plan_of(**USIM, attaches=2, rate=9, workers=8).workers == 2


def test_a_run_that_cannot_get_its_sockets_is_refused_at_the_start():
    held = USIM | {"attaches": 10_000, "hold": "inf", "workers": 2}
    check_descriptors(plan_of(**held), 5032)
    check_descriptors(plan_of(**held | {"hold": 1, "rate": 100}), 1024)
    with pytest.raises(InputError, match="needs 5032 open files, but the hard limit is 4096"):
        check_descriptors(plan_of(**held), 4096)
