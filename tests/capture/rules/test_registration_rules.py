"""The rules of emergency registration: kept, broken and not shown."""

import pytest
from scapy.layers.inet import ICMP, IP, TCP

from epdg_client.ike.wire import payloads as p
from tests.capture.make import EPDG, UE, Scene, cbc_row, decode, tunnelled, udp
from tests.capture.rules.test_attach_rules import SOS, attach, delete, verdicts
from tests.capture.rules.test_rules import EMERGENCY, IMEI, IP4, NEW
from tests.capture.test_sessions import PCAPS

PHONE, PCSCF = "10.0.0.1", "10.0.0.9"
ME, NOBODY = "<sip:me@ims>", '"Anonymous" <sip:anonymous@anonymous.invalid>'
CONTACT = '<sip:a@10.0.0.1;sos>;+sip.instance="<urn:gsma:imei:00100000-000001-0>"'
SERVER = "ipsec-3gpp;alg=hmac-sha-1-96;spi-c=1;spi-s=2;port-c=5101;port-s=5100"
ANSWER = 'Digest username="me", nonce="bm9uY2U=", response="12ab"'
ALTERNATIVE = (
    '<ims-3gpp version="1"><alternative-service><type>emergency</type><reason/>'
    "<action>anonymous-emergencycall</action></alternative-service></ims-3gpp>"
)


class Phone(Scene):
    """Headers are keywords, with _ for -. None leaves one out. SPI 0x100 has no key."""

    cseq = 0

    def inner(self, packet, *, up=True, spi=0x1001):
        esp = spi.to_bytes(4) + tunnelled(packet)[4:]
        self.packets.append(udp(esp, *((UE, EPDG) if up else (EPDG, UE, (4500, 40000)))))

    def sip(self, start, headers, body="", port=5060, **options):
        lines = [f"{k.replace('_', '-')}: {v}" for k, v in headers.items() if v is not None]
        data = "\r\n".join([start, *lines, "", body]).encode()
        up = not start.startswith("SIP/")
        ends = (PHONE, PCSCF, (5060, port)) if up else (PCSCF, PHONE, (port, 5060))
        self.inner(udp(data, *ends), up=up, **options)

    def request(self, method, uri="sip:ims", port=5060, spi=0x1001, **headers):
        self.cseq += 1
        via = f"SIP/2.0/UDP {PHONE};branch=z9hG4bK{self.cseq};rport"
        usual = {"Via": via, "From": f"{ME};tag=1", "To": ME, "Call_ID": method}
        self.last = usual | {"CSeq": f"{self.cseq} {method}"} | headers
        self.sip(f"{method} {uri} SIP/2.0", self.last, port=port, spi=spi)

    def respond(self, status, body="", **headers):
        self.sip(f"SIP/2.0 {status} X", self.last | headers, body)

    def register(self, status=None, **headers):
        usual = {"Contact": CONTACT, "Expires": 600000, "Supported": "path"}
        self.request("REGISTER", **usual | headers)
        if status:
            self.respond(status)

    def invite(self, caller=ME):
        self.request("INVITE", "urn:service:sos", From=f"{caller};tag=2", To="<urn:service:sos>")

    def write(self):
        (self.folder / "esp_sa").write_text(cbc_row(0x1001))
        return super().write()


@pytest.fixture
def phone(tmp_path):
    phone = Phone(tmp_path)
    attach(phone, 1)
    return phone


@pytest.mark.parametrize(
    ("contact", "verdict"),
    [(CONTACT, "pass"), ("<sip:a@10.0.0.1>;sos", "fail"), ("<sip:a@10.0.0.1>", "fail")],
)
def test_sos(phone, contact, verdict):
    phone.register(Contact=contact)
    assert verdicts(phone, "sos-contact") == verdict


def test_an_ordinary_registration_is_not_judged(tmp_path):
    phone = Phone(tmp_path)
    phone.register(200, Contact="<sip:a@10.0.0.1>")
    phone.register(200, Contact="<sip:a@10.0.0.1>", Expires=0)
    assert {each.verdict for each in decode(phone.write())[0].findings} == {"skip"}


@pytest.mark.parametrize(
    ("headers", "verdict"),
    [
        ({}, "pass"),
        ({"Contact": f"{CONTACT};expires=600000", "Expires": None}, "pass"),
        ({"To": "<sip:other@ims>"}, "fail"),
        ({"Contact": "<sip:a@10.0.0.1;sos>"}, "fail"),
        ({"Expires": 3600}, "fail"),
        ({"Supported": None}, "fail"),
        ({"Via": f"SIP/2.0/UDP {PHONE};branch=z9hG4bK"}, "fail"),
    ],
)
def test_fields(phone, headers, verdict):
    phone.register(**headers)
    assert verdicts(phone, "register-fields") == verdict


@pytest.mark.parametrize(("asked", "expected"), [(700000, "pass"), (600000, "pass fail")])
def test_min_expires(phone, asked, expected):
    phone.register()
    phone.respond(423, Min_Expires=700000)
    phone.register(Expires=asked)
    assert verdicts(phone, "register-fields") == expected


@pytest.mark.parametrize(
    ("change", "verdict"),
    [
        ({}, "pass"),
        ({"Call_ID": "new"}, "fail"),
        ({"Authorization": ANSWER.replace("bm9", "xxx")}, "fail"),
        ({"Security_Verify": SERVER.replace("spi-c=1", "spi-c=3")}, "fail"),
        ({"port": 5060}, "fail"),
        ({"Authorization": f'{ANSWER}, auts="AA=="', "port": 5060}, "skip"),
    ],
)
def test_the_answer_to_a_challenge(phone, change, verdict):
    phone.register()
    phone.respond(401, WWW_Authenticate='Digest nonce="bm9uY2U="', Security_Server=SERVER)
    phone.register(**{"Authorization": ANSWER, "Security_Verify": SERVER, "port": 5100} | change)
    assert verdicts(phone, "challenge-answer") == verdict


def bounce(phone):
    quoted = udp(b"REGISTER", PHONE, PCSCF)
    phone.inner(IP(src=PCSCF, dst=PHONE) / ICMP(type=3, code=3) / quoted, up=False)


def unanswered_syn(phone):
    phone.inner(IP(src=PHONE, dst=PCSCF) / TCP(dport=5060, flags="S"))
    phone.wait(10)


@pytest.mark.parametrize(
    ("before", "caller", "order", "identity"),
    [
        (lambda s: s.register(200), ME, "pass", "pass"),
        (lambda s: s.register(200), NOBODY, "pass", "fail"),
        (lambda s: (s.register(), s.wait(5), s.respond(200)), NOBODY, "pass", "skip"),
        (lambda s: s.register(500), NOBODY, "pass", "pass"),
        (lambda s: s.register(500), ME, "pass", "fail"),
        (lambda s: None, NOBODY, "fail", "pass"),
        (lambda s: s.register(spi=0x100), ME, "skip", "skip"),
        (bounce, NOBODY, "skip", "pass"),
        (unanswered_syn, NOBODY, "skip", "pass"),
    ],
)
def test_the_call(phone, before, caller, order, identity):
    before(phone)
    phone.invite(caller)
    assert verdicts(phone, "register-before-call") == order
    assert verdicts(phone, "caller-identity") == identity


@pytest.mark.parametrize(
    "request_", [[IMEI, EMERGENCY, NEW], [SOS, EMERGENCY, p.Config(1, ((1, IP4),))], None]
)
def test_no_register_is_due_without_a_sim_or_after_an_unseen_start(tmp_path, request_):
    phone = Phone(tmp_path)
    if request_:
        attach(phone, 1, request_)
    phone.invite(NOBODY)
    assert verdicts(phone, "register-before-call") == "skip"


@pytest.mark.parametrize(
    ("seconds", "bounced", "verdict"),
    [
        (1, False, "fail"),
        (1, True, "skip"),
        (2, False, "pass"),
        (15, False, "pass"),
        (20, False, "fail"),
        (128, False, "skip"),
    ],
)
def test_emerg_reg(phone, seconds, bounced, verdict):
    phone.register()
    if bounced:
        bounce(phone)
    phone.wait(seconds)
    phone.invite(NOBODY)
    assert verdicts(phone, "emerg-reg-timer") == verdict


@pytest.mark.parametrize(
    ("then", "verdict"),
    [
        (lambda s: s.invite(NOBODY), "pass"),
        (Phone.invite, "fail"),
        (Phone.register, "fail"),
        (lambda s: None, "skip"),
    ],
)
def test_a_403_that_asks_for_an_anonymous_call(phone, then, verdict):
    phone.register()
    phone.respond(403, ALTERNATIVE, Content_Type="application/3gpp-ims+xml")
    then(phone)
    assert verdicts(phone, "anonymous-after-403") == verdict


@pytest.mark.parametrize(
    ("then", "subscription", "deregistration"),
    [
        (lambda s: s.request("SUBSCRIBE", Event="presence"), "pass", "pass"),
        (lambda s: s.request("SUBSCRIBE", Event="reg"), "fail", "pass"),
        (lambda s: s.register(Expires=0), "pass", "fail"),
        (lambda s: s.register(Contact="*", Expires=0), "pass", "fail"),
        (lambda s: s.register(Expires=0, spi=0x100), "skip", "skip"),
    ],
)
def test_what_must_not_follow_the_200(phone, then, subscription, deregistration):
    phone.register(200)
    then(phone)
    assert verdicts(phone, "no-reg-subscription") == subscription
    assert verdicts(phone, "no-deregistration") == deregistration


@pytest.mark.parametrize(
    ("in_call", "then", "verdict"),
    [
        (True, lambda s: None, "pass"),
        (False, Phone.invite, "pass"),
        (False, lambda s: (s.wait(60), delete(s, 1)), "fail"),
        (False, lambda s: None, "skip"),
    ],
)
def test_a_refresh(phone, in_call, then, verdict):
    phone.register(200)
    if in_call:
        phone.invite()
        phone.respond(200)
    phone.wait(300)
    phone.register(200)
    then(phone)
    assert verdicts(phone, "no-idle-refresh") == verdict


@pytest.mark.parametrize("folder", ["lab/protected-call", "strongswan/call"])
def test_recorded_calls_keep_the_rules(folder):
    findings = decode(PCAPS / folder / "capture.pcapng")[0].findings
    assert [each.verdict for each in findings if each.frame] == ["pass"] * 11
