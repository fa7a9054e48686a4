"""Early dialogs and early media, against a network that each test scripts."""

import pytest

from epdg_client.base.events import Note
from epdg_client.base.net import Endpoint
from epdg_client.ims.forks import MAX_DIALOGS
from tests.ims.harness import Scripted, sdp

HOST = "203.0.113.30"
UNMET = ("a=curr:qos local none", "a=des:qos mandatory local sendrecv")


def at(port, formats="0", *lines):
    return sdp(formats, *lines).replace(b"6000", b"%d" % port)


def early(direction):
    return "P-Early-Media", direction


class Ringing(Scripted):
    """The phone has sent its INVITE. The network has media ports 6000, 7000 and 8000."""

    def __init__(self, **settings):
        super().__init__(**settings)
        self.rtp, self.rseq, self.sockets = set(), 0, {}
        for port in (6000, 7000, 8000):
            self.sockets[port] = self.far.open_udp(
                Endpoint(HOST, port), lambda data, _, p=port: self.rtp.add((p, data[1] & 127))
            )
        self.dial(float("inf"))
        self.invite = self.expect("INVITE")

    def progress(self, *headers, body=b"", tag="far", status=183, prack=()):
        """Send a reliable response. Answer its PRACK with `prack`, unless that is None."""
        self.rseq += 1
        reliable = ("Require", "100rel"), ("RSeq", str(self.rseq))
        self.reply(self.invite, status, *reliable, *headers, body=body, tag=tag)
        request = self.expect("PRACK")
        if prack is not None:
            self.reply(request, 200, *prack, tag=tag)
        return request

    def update(self, *headers, body=b"", tag="far"):
        self.request(self.invite, "UPDATE", *headers, body=body, tag=tag)
        return self.expect(200)

    def answer(self, body=b"", tag="far"):
        self.reply(self.invite, 200, body=body, tag=tag)
        self.expect("ACK")

    def sending(self):
        """Return the port and payload type of what the phone now sends."""
        self.run(0.05)
        self.rtp.clear()
        self.run(0.05)
        return self.rtp

    def warnings(self):
        return [each.text for each in self.events if isinstance(each, Note) and each.warning]


def test_the_invite_says_what_the_phone_understands():
    invite = Ringing().invite
    assert invite.get("Supported") == "100rel, timer, precondition, 199"
    assert (invite.get("P-Early-Media"), invite.get("Require")) == ("supported", "")
    assert b"a=curr:qos local sendrecv\r\na=curr:qos remote none\r\n" in invite.body


@pytest.mark.parametrize("psap_first", [False, True])
def test_an_announcement_that_ends_inactive_does_not_mute_the_psap(psap_first):
    net = Ringing()
    if psap_first:
        net.progress(body=at(6000, "0"), tag="psap")
    net.progress(body=at(7000, "8"))
    assert b"a=inactive" in net.update(body=at(7000, "8", "a=inactive")).body
    net.answer(b"" if psap_first else at(6000, "0"), tag="psap")
    assert net.sending() == {(6000, 0)} and not net.warnings()
    # This dialog has seen only the INVITE's offer, so the next version is the second.
    net.request(net.invite, "INVITE", tag="psap")
    assert b" 2 IN IP4" in net.expect(200).body


@pytest.mark.parametrize(
    ("header", "lines", "sent"),
    [
        ("sendrecv", [], True),
        ("RecvOnly, gated", [], True),
        ("x, sendrecv, inactive", [], True),
        ("sendonly", [], False),
        ("inactive, sendrecv", [], False),
        ("gated", [], False),
        (None, [], False),
        ("sendrecv", ["a=sendonly"], False),
        ("sendrecv", UNMET, False),
    ],
)
def test_early_media_is_sent_only_where_all_allows_it(header, lines, sent):
    net = Ringing()
    net.progress(*[early(header)] if header else [], body=at(7000, "0", *lines))
    assert net.sending() == ({(7000, 0)} if sent else set())


def test_any_message_of_the_dialog_may_change_the_authorisation():
    net = Ringing()
    net.progress(body=at(7000), prack=[early("sendrecv")])
    assert net.sending()
    net.reply(net.invite, 180)
    assert net.sending()
    net.update(early("inactive"))
    assert not net.sending()
    net.reply(net.invite, 183, early("sendrecv"))
    assert net.sending()
    net.update(early("sendonly"))
    net.answer()
    assert net.sending() == {(7000, 0)}


@pytest.mark.parametrize("ending", ["199", "reliable 199", "inactive", "BYE"])
def test_early_media_goes_to_the_dialog_last_authorised_while_that_lasts(ending):
    net = Ringing()
    net.progress(early("sendrecv"), body=at(6000, "0"), tag="psap")
    net.progress(early("sendrecv"), body=at(7000, "8"))
    assert net.sending() == {(7000, 8)}
    if ending == "199":
        net.reply(net.invite, 199)
    elif ending == "reliable 199":
        net.progress(status=199)
    elif ending == "inactive":
        net.update(body=at(7000, "8", "a=inactive"))
    else:
        net.request(net.invite, "BYE")
    assert net.sending() == {(6000, 0)}
    net.reply(net.invite, 199, tag="psap")
    assert not net.sending() and net.client.in_call


@pytest.mark.parametrize("refused", [False, True])
def test_early_media_ends_with_the_invite(refused):
    net = Ringing()
    net.progress(early("sendrecv"), body=at(7000))
    if refused:
        net.reply(net.invite, 486)
    else:
        net.client.hang_up()
    assert not net.sending()


def test_dialogs_that_have_ended_make_room():
    net = Ringing()
    for number in range(2 * MAX_DIALOGS):
        assert net.progress(body=at(7000), tag=f"t{number}").tag("To") == f"t{number}"
        net.reply(net.invite, 199, tag=f"t{number}")


@pytest.mark.parametrize("status", [180, 200])
@pytest.mark.parametrize(
    ("first", "warning"),
    [
        (at(7000), f"moves the audio from {HOST}:7000 to {HOST}:6000"),
        (sdp().replace(b".30", b".21"), f"moves the audio from 203.0.113.21:6000 to {HOST}:6000"),
        (sdp("8"), "changes the audio"),
        (sdp("0", "a=inactive"), "changes the audio"),
        (sdp().replace(b"1 1", b"1 0"), None),
    ],
    ids=["port", "address", "codec", "direction", "version"],
)
def test_a_response_that_changes_a_reliable_answer_is_followed(status, first, warning):
    net = Ringing()
    net.progress(body=first)
    if status == 180:
        net.reply(net.invite, 180, body=sdp())
    net.answer(sdp())
    assert net.sending() == {(6000, 0)}
    assert [f"the {status} {warning}" in each for each in net.warnings()] == [True] * bool(warning)


@pytest.mark.parametrize("last", [at(7000), at(8000), b"v=0\r\nnonsense", sdp("18")], ids=range(4))
def test_a_200_with_a_stale_or_useless_sdp_does_not_undo_an_update(last):
    net = Ringing()
    net.progress(body=at(7000))
    net.update(body=at(8000))
    net.answer(last)
    assert net.sending() == {(8000, 0)} and not net.warnings()


@pytest.mark.parametrize("nowhere", [b"IP4 0.0.0.0", b"IP6 ::", b"IP6 hold.invalid"])
def test_an_answer_with_no_address_yet_waits_for_one(nowhere):
    net = Ringing()
    net.answer(sdp().replace(b"c=IN IP4 " + HOST.encode(), b"c=IN " + nowhere))
    assert not net.sending() and not net.inbox
    net.update(body=at(7000))
    assert net.sending() == {(7000, 0)}


@pytest.mark.parametrize("useless", [at(0), sdp("18")], ids=["port 0", "G.729"])
@pytest.mark.parametrize("repeated", [False, True])
def test_an_update_may_mend_a_reliable_answer_that_was_of_no_use(useless, repeated):
    net = Ringing()
    net.progress(body=useless)
    net.update(body=at(7000))
    net.answer(useless if repeated else b"")
    assert net.sending() == {(7000, 0)} and not net.inbox


def test_a_reliable_answer_of_no_use_that_nothing_mends_ends_the_call():
    net = Ringing()
    net.progress(body=sdp("18"))
    net.answer(sdp("18"))
    net.expect("BYE")
    assert net.result().error.code == "no-common-codec"
