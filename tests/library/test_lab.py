"""`Lab`, and a phone's rekeys and events in it."""

import queue
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from epdg_client import EpdgError, InputError, Lab
from epdg_client.library import results
from tests.library.shapes import assert_fits


def test_a_lab_counts_its_attaches_and_leaves_no_thread():
    threads = set(threading.enumerate())
    with Lab() as lab, Lab() as other, lab.phone(linger=9) as phone:
        assert_fits(phone.select(), list[results.Candidate])
        assert phone.attach().auth == "eap-aka"
        assert phone.ping(lab.host6, count=1)["received"] == 1
        assert phone.call(duration=0.05)["answered"]
        assert_fits(phone.result(), results.PhoneResult)
        assert [each.result()["epdgs"][0]["tunnels"] for each in (lab, other)] == [1, 0]
    assert_fits(lab.result(), results.LabResult)
    assert [lab.result()["epdgs"][0][key] for key in ("attaches", "tunnels")] == [1, 0]
    assert set(threading.enumerate()) <= threads


@pytest.mark.parametrize("ip", ["4", "6", "both"])
def test_a_phone_hands_over_in_a_lab_without_root(ip):
    with Lab() as lab, lab.phone(ip=ip) as phone:
        host = lab.host4 if ip == "4" else lab.host6
        first = phone.attach_3gpp()
        assert (bool(first["ip4"]), bool(first["ip6"])) == (ip != "6", ip != "4")
        with pytest.raises(EpdgError, match="already on 3GPP access"):
            phone.attach_3gpp()
        for access in "wlan", "3gpp", "wlan":
            assert phone.ping(host, count=1)["received"] == 1
            assert phone.hand_over(access) == first | {"access": access, "address_kept": True}
            assert (phone.tunnel is None) == (access == "3gpp")
        assert lab.result()["epdgs"][0]["attaches"] == 2


def test_a_call_in_a_lab_outlives_both_handovers():
    events = queue.Queue()
    with Lab() as lab, lab.phone(on_event=events.put) as phone, ThreadPoolExecutor() as pool:
        phone.attach_3gpp()
        call = pool.submit(phone.call, over="3gpp", duration=30)
        while not events.get(timeout=10).text.startswith("ACK"):
            pass
        assert phone.hand_over("wlan")["address_kept"] and phone.hand_over("3gpp")["address_kept"]
        assert not call.done()
        phone.hang_up()
        assert (call.result()["ended_by"], call.result()["invites"]) == ("phone", 1)


def test_a_phone_that_outlives_its_lab_has_no_3gpp_access():
    with Lab() as lab:
        phone = lab.phone()
    with phone, pytest.raises(EpdgError, match="has stopped"):
        phone.attach_3gpp()


def test_a_file_and_tables_are_alike(tmp_path):
    (file := tmp_path / "lab.toml").write_text('[[epdg]]\nrefuse = "NETWORK_FAILURE"\n')
    for lab in Lab(file), Lab(epdg=[{"refuse": "NETWORK_FAILURE"}]):
        with lab, lab.phone() as phone, pytest.raises(EpdgError, match="NETWORK_FAILURE"):
            phone.attach()
        assert_fits(phone.result(), results.PhoneResult)
    with pytest.raises(InputError, match="both a file and tables"):
        Lab(file, ims={})


def test_the_phone_finds_a_lab_of_another_network():
    with Lab(epdg=[{"plmn": "002-02"}]) as lab, lab.phone() as phone:
        assert phone.attach().ip4


def test_keywords_displace_the_labs_card():
    with Lab() as lab:
        with lab.phone(imsi=None, imei="490154203237518") as phone:
            assert phone.attach().auth == "imei"
        lab.phone(op="00" * 16)
        lab.phone(imsi="232010000000001")
        lab.phone(sim="pcsc")
        assert lab.options["k"][:8] not in repr(lab.options)


def test_misuse_of_a_lab_is_named():
    with pytest.raises(InputError, match="nearest known key is 'epdg'"):
        Lab(epdgs=[{}])
    with pytest.raises(InputError, match="the lab's file"):
        Lab({"epdg": []})
    lab = Lab()
    for early in lab.phone, lab.result:
        with pytest.raises(InputError, match="not running"):
            early()
    with lab, pytest.raises(InputError, match="running already"), lab:
        pass
    with pytest.raises(InputError, match="not running"):
        lab.phone()


def test_rekeys():
    with Lab() as lab, lab.phone() as phone:
        with pytest.raises(EpdgError, match="no tunnel"):
            phone.rekey()
        phone.attach()
        tunnels = phone.rekey(), phone.rekey(ike=True)
        assert [(each.child_rekeys, each.ike_rekeys) for each in tunnels] == [(1, 0), (1, 1)]
        assert phone.ping(lab.host4, count=1)["received"] == 1


def test_events_come_as_they_happen():
    events = queue.Queue()
    with Lab() as lab, lab.phone(on_event=events.put, insecure=True, child_rekey=0.05) as phone:
        tunnel, seen = phone.attach(), []
        while not seen or "CREATE_CHILD_SA" not in seen[-1].text:  # While no method runs.
            seen.append(events.get(timeout=10))
    ike = [(each.kind, each.peer) for each in seen if each.protocol == "ike"]
    assert ike[:2] == [("sent", tunnel.epdg), ("received", tunnel.epdg)]
    assert [each.tunnel.ip4 for each in seen if each.kind == "up"] == [tunnel.ip4]
    assert [each.text[:15] for each in seen if each.kind == "warning"] == ["`insecure=True`"]
    assert "down" in [each.kind for each in events.queue]


def test_a_listener_may_read_but_not_wait():
    def listen(event):
        if event.kind == "moved":
            assert phone.tunnel.local_address == "127.0.0.77"
            phone.detach()

    with Lab() as lab, lab.phone(on_event=listen) as phone:
        phone.attach()
        with pytest.raises(InputError, match="would never end"):
            phone.move("127.0.0.77")
            phone.hold(10)
        with pytest.raises(InputError, match="on_event is not a plain function"):
            lab.phone(on_event=[])
