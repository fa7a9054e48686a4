"""The signalling of preconditions (RFC 3312), by the phone and by the lab's PSAP."""

import pytest

from epdg_client.base.net import Endpoint
from epdg_client.ims.sip.message import SipMessage
from tests.ims.harness import FIRST, SOS, UE, Network, Scripted, sdp
from tests.ims.test_early import Ringing, at, early

HAS_UPDATE = ("Allow", "INVITE, PRACK, UPDATE")
PRECONDITION = ("Require", "precondition")
UNMET = (
    "a=curr:qos local none",
    "a=curr:qos remote none",
    "a=des:qos mandatory local sendrecv",
    "a=des:qos mandatory remote sendrecv",
)
ASKING = (*UNMET, "a=conf:qos remote sendrecv")
MET = [each.replace("none", "sendrecv") for each in UNMET]


def test_the_network_meets_its_preconditions_by_update():
    net = Ringing()
    assert not net.progress(PRECONDITION, early("sendrecv"), body=sdp("0", *UNMET)).body
    assert net.quiet(1) and not net.sending()
    ok = net.update(PRECONDITION, body=sdp("0", *MET))
    assert "\r\n".join(MET).encode() in ok.body and ok.has(*PRECONDITION)
    assert net.sending()


@pytest.mark.parametrize("method", ["PRACK", "UPDATE"])
def test_a_request_for_confirmation_gets_one_new_offer(method):
    net = Ringing()
    allow = [HAS_UPDATE] if method == "UPDATE" else []
    request = net.progress(PRECONDITION, *allow, body=sdp("0", *ASKING), prack=None)
    if method == "UPDATE":
        assert not request.body and net.quiet(0.5)
        net.reply(request, 200)
        request = net.expect("UPDATE")
        assert request.get("Contact") == net.invite.get("Contact")
    assert b"a=curr:qos local sendrecv" in request.body and request.has(*PRECONDITION)
    assert b"a=des:qos mandatory remote sendrecv" in request.body
    net.reply(request, 200, body=at(7000, "8", *MET, ASKING[-1]))
    assert not net.progress(status=180).body and net.quiet(5)
    net.answer()
    assert net.sending() == {(7000, 8)}


@pytest.mark.parametrize(("status", "wait"), [(491, 2), (500, 6.9)])
def test_a_confirmation_that_is_put_off_is_sent_again(status, wait):
    net = Ringing()
    net.progress(HAS_UPDATE, body=sdp("0", *ASKING))
    net.reply(net.expect("UPDATE"), status, *[("Retry-After", "7")] * (status == 500))
    assert net.quiet(wait)
    assert b"a=curr:qos local sendrecv" in net.expect("UPDATE", within=2.1).body


def test_the_answer_may_overtake_our_update():
    net = Ringing()
    net.progress(HAS_UPDATE, body=sdp("0", *ASKING))
    update = net.expect("UPDATE")
    net.answer()
    net.request(net.invite, "UPDATE", body=sdp())
    net.expect(491)
    net.reply(update, 200, body=at(7000, "0", *MET))
    assert net.sending() == {(7000, 0)}


@pytest.mark.parametrize(
    ("line", "status"),
    [
        ("sec mandatory e2e sendrecv", 580),
        ("conn mandatory remote send", 580),
        ("sec optional e2e sendrecv", 200),
        ("sec mandatory local sendrecv", 200),
    ],
)
def test_an_offer_that_depends_on_us_for_an_unknown_precondition_is_refused(line, status):
    net = Ringing()
    net.progress(early("sendrecv"), body=sdp())
    net.request(net.invite, "UPDATE", body=at(7000, "8", f"a=des:{line}"))
    net.expect(status)
    assert ((7000, 8) in net.sending()) == (status == 200)


def refuse(net, status, *headers):
    net.reply(net.invite, status, *headers)
    net.expect("ACK")
    before, net.invite = net.invite, net.expect("INVITE")
    assert (net.invite.call_id, net.invite.cseq) == (before.call_id, before.cseq + 1)
    invite = net.invite
    return (
        invite.has("Supported", "precondition"),
        b"a=des:qos" in invite.body,
        invite.get("Require"),
    )


def test_a_421_gets_preconditions_offered_then_required_and_only_then_is_final():
    net = Ringing(preconditions=False)
    assert "precondition" not in net.invite.get("Supported") and b"qos" not in net.invite.body
    assert refuse(net, 421, PRECONDITION) == (True, True, "")
    assert refuse(net, 421, PRECONDITION) == (True, True, "precondition")
    net.reply(net.invite, 421, PRECONDITION)
    assert (net.result().status, len(net.sent("INVITE"))) == (421, 3)


def test_a_421_for_what_the_phone_lacks_names_it():
    net = Ringing()
    net.reply(net.invite, 421, ("Require", "100rel, gruu"))
    assert "gruu" in net.result().error.hint and len(net.sent("INVITE")) == 1


@pytest.mark.parametrize("refusal", [(580,), (420, ("Unsupported", "precondition"))])
def test_a_call_that_fails_for_its_preconditions_is_made_without(refusal):
    assert refuse(Ringing(), *refusal) == (False, False, "")


def test_a_phone_without_preconditions_refuses_a_request_that_needs_them():
    net = Scripted(preconditions=False)
    net.request(net.answered(), "UPDATE", PRECONDITION)
    assert net.expect(420).get("Unsupported") == "precondition"


# The lab's PSAP.


@pytest.mark.parametrize(
    ("psap", "offered", "ladder", "answered_with"),
    [
        ("accept", True, "INVITE <100 <180 <200", True),
        ("accept", False, "INVITE <100 <180 <200", False),
        ("ignore", True, "INVITE <100 <180 <200", False),
        ("require", True, "INVITE <100 <183 PRACK <200 <180 <200", True),
        ("require", False, "INVITE <100 <421 ACK INVITE <100 <183 PRACK <200 <180 <200", True),
    ],
)
def test_the_phone_and_the_lab(psap, offered, ladder, answered_with):
    net = Network({"preconditions": psap}, imsi=None, preconditions=offered)
    assert net.call().rtp_received == 5
    assert net.ladder() == f"{ladder} ACK BYE <200"
    (answer,) = [each.message for each in net.traces() if not each.sent and each.message.body]
    assert (b"a=curr:qos remote sendrecv" in answer.body) == answered_with
    assert answer.has(*PRECONDITION) == answered_with


class Caller(Scripted):
    """The test is a phone that has yet to reserve its bearer, and calls the lab."""

    def __init__(self, *headers, lines=UNMET, **ims):
        super().__init__(ims=ims)
        self.socket = self.stack.open_udp(Endpoint(UE[0], 5070), self.take)
        self.phone, self.to = Endpoint(FIRST, 5060), f"<{SOS}>"
        self.ask("INVITE", *headers, body=sdp("0", *lines))
        self.expect(100)

    def ask(self, method, *headers, body=b""):
        self.cseq += 1
        start = [
            ("Via", f"SIP/2.0/UDP {UE[0]}:5070;branch=z9hG4bK{self.cseq}"),
            ("From", "<sip:a@b>;tag=1"),
            ("To", self.to),
            ("Call-ID", "1"),
            ("CSeq", f"{self.cseq} {method}"),
            *[("Content-Type", "application/sdp")] * bool(body),
        ]
        self.send(SipMessage(method, SOS, [*start, *headers], body))


@pytest.mark.parametrize("method", ["PRACK", "UPDATE", None])
def test_the_psap_rings_only_once_the_callers_preconditions_are_met(method):
    net = Caller(("Supported", "100rel, precondition"))
    progress = net.expect(183)
    assert progress.has(*PRECONDITION) and b"a=conf:qos remote sendrecv" in progress.body
    net.to, met = progress.get("To"), sdp("0", *MET)
    rack = "RAck", f"{progress.get('RSeq')} 1 INVITE"
    net.ask("PRACK", rack, body=met if method == "PRACK" else b"")
    ok = net.expect(200)
    if method != "PRACK":
        assert net.quiet(29)
        if method is None:
            net.expect(580, within=2)
            return
        net.ask("UPDATE", PRECONDITION, body=met)
        ok = net.expect(200)
    assert b"a=curr:qos remote sendrecv" in ok.body and b"a=conf" not in ok.body
    net.expect(180)
    assert net.expect(200).method == "INVITE"


def test_the_psap_refuses_an_unknown_precondition():
    supported, unknown = ("Supported", "100rel, precondition"), "a=des:sec mandatory e2e send"
    Caller(supported, lines=[unknown]).expect(580)
    net = Caller(supported)
    progress = net.expect(183)
    net.to = progress.get("To")
    net.ask("PRACK", ("RAck", f"{progress.get('RSeq')} 1 INVITE"), body=sdp("0", unknown))
    assert net.expect(580).method == "PRACK"


def test_the_psap_refuses_what_it_could_not_see_through():
    assert Caller(("Supported", "precondition")).expect(421).get("Require") == "100rel"
    refusal = Caller(PRECONDITION, preconditions="ignore").expect(420)
    assert refusal.get("Unsupported") == "precondition"
