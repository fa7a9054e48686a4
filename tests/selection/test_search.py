import pytest

from epdg_client.selection.search import MAX_ADDRESSES, RESOLUTION_DELAY
from tests.selection.harness import NXDOMAIN, SERVFAIL, Phone, card, country, operator, records

HOME = operator("001-01")
V4, V6 = records("198.51.100.1"), records("2001:db8::1")


def started(**options):
    """Return a phone, and the ids of its pending A and AAAA questions."""
    phone = Phone(**options)
    phone.task = phone.start()
    return phone, *(ask.id for ask in phone.questions())


def test_both_families_are_asked_at_once_and_ipv4_leads():
    phone, a, aaaa = started()
    phone.ctx.answer(aaaa, V6)
    phone.ctx.answer(a, V4)
    assert [each.addresses for each in phone.given] == [V4.records + V6.records]
    assert phone.ctx.deadline() is None


def test_a_slow_family_is_not_waited_for():
    phone, a, aaaa = started()
    phone.ctx.answer(a, V4)
    assert (phone.given, phone.ctx.deadline()) == ([], RESOLUTION_DELAY)
    phone.ctx.advance(RESOLUTION_DELAY)
    phone.ctx.answer(aaaa, V6)
    assert [each.addresses for each in phone.given] == [V4.records]


@pytest.mark.parametrize("first", [NXDOMAIN, SERVFAIL, V6._replace(routable=False)])
def test_a_slow_family_is_waited_for_if_the_other_is_of_no_use(first):
    phone, a, aaaa = started()
    phone.ctx.answer(aaaa, first)
    phone.ctx.advance(4)
    assert phone.given == []
    phone.ctx.answer(a, V4)
    assert phone.given[0].addresses == V4.records + first.records


def test_addresses_are_bounded():
    many = records(*(f"198.51.100.{n}" for n in range(100)))
    assert Phone({HOME: many}).next().addresses == many.records[:MAX_ADDRESSES]


def test_candidates_come_in_order():
    phone, a, aaaa = started(epdg=["a.test", "192.0.2.1"])
    assert phone.given == []
    phone.ctx.answer(a, V4)
    phone.ctx.answer(aaaa, NXDOMAIN)
    later = [phone.next(), phone.next()]
    assert (phone.given[0].name, later[0].addresses, later[1]) == ("a.test", ("192.0.2.1",), None)


def test_a_long_list_needs_no_recursion():
    phone = Phone(epdg=[f"2001:db8::{n}" for n in range(1, 1500)])
    assert len(phone.candidates()) == 1499


def test_after_cancel_nothing_is_given_or_asked():
    phone, a, aaaa = started(epdg=["a.test", "b.test"])
    phone.ctx.answer(a, V4)
    phone.task.cancel()
    phone.ctx.answer(aaaa, V6)
    assert (phone.given, phone.questions(), phone.ctx.deadline()) == ([], [], None)
    phone, naptr = started(country="002")
    phone.task.cancel()
    phone.ctx.answer(naptr, NXDOMAIN)
    assert (phone.given, phone.questions()) == ([], [])


def test_a_barred_plmn_is_shown_but_not_even_resolved():
    first, second = operator("002-02"), operator("002-03")
    phone = Phone({country("002"): records(first, second)}, country="002")
    phone.search.skip = lambda plmn: plmn.mnc == "02"
    assert [(c.name, c.note) for c in phone.candidates()] == [(first, "barred"), (second, "")]
    assert first not in dict(phone.asked)


def test_a_bar_that_comes_during_the_search_holds_for_addresses_too():
    phone = Phone(epdg=["192.0.2.1", "192.0.2.2"])
    phone.next()
    phone.search.skip = lambda plmn: True
    (barred,) = phone.candidates()
    assert (barred.addresses, barred.reason) == ((), "configured ePDG at 192.0.2.2")


def test_why_the_search_ends():
    phone = Phone()
    phone.search.skip = lambda plmn: True
    assert (len(phone.candidates()), phone.asked, phone.stop) == (1, [], "all-plmns-barred")
    phone = Phone({HOME: SERVFAIL})
    assert phone.candidates()[0].note == "could not be resolved (SERVFAIL)"
    assert phone.stop == "dns-unreachable"
    names = [f"{letter}.test" for letter in "abcde"]
    phone = Phone(dict.fromkeys(names, NXDOMAIN), epdg=names)
    assert phone.candidates()[0].note == "has no address (NXDOMAIN)"
    error = phone.search.stop_reason
    assert error.message == "DNS has no address for a.test, b.test, c.test and 2 more."
    assert "--plain-names" not in error.hint


@pytest.mark.parametrize("resolver", [None, "192.0.2.53", "127.0.0.53"])
def test_a_loopback_answer_to_a_public_name_is_pointed_out(resolver):
    phone = Phone({HOME: records("127.0.0.1")}, dns=resolver)
    assert "loopback address 127.0.0.1" in phone.next().note
    assert ["2 or 3 digits" in text for text in phone.warnings] == [True]


def test_a_loopback_answer_is_normal_in_a_lab():
    zone = dict.fromkeys([HOME, "mine.test"], records("127.0.0.1"))
    for phone in Phone(zone, dns="127.0.0.1:5353"), Phone(zone, epdg="mine.test"):
        assert (phone.next().note, phone.warnings) == ("", [])


def test_a_name_from_the_card_cannot_drive_a_terminal():
    assert Phone(card=card(emergency_epdg_ids=("a\x1b.test",))).hosts() == ["a\\x1b.test"]
