"""Each branch of TS 24.302 7.2.1.2 to 7.2.1.4, and of 7.2.1A."""

import pytest

from epdg_client.base.identities import Plmn, SelectionEntry
from epdg_client.selection.rules import MAX_LISTED_PLMNS
from tests.selection.harness import NXDOMAIN, SERVFAIL, Phone, card, country, operator, records

HOME = operator("001-01")
TAC = "tac-lb21.tac-hb00.tac."
HOME_ENTRY = (SelectionEntry(Plmn("001", "01")),)
both_kinds = pytest.mark.parametrize(("emergency", "sos"), [(True, "sos."), (False, "")])


def listing(*plmns, sos="sos."):
    return {country("002", sos): records(*(operator(plmn, sos) for plmn in plmns))}


@both_kinds
@pytest.mark.parametrize("options", [{}, {"epdg": "a.test"}, {"card": None}])
@pytest.mark.parametrize("plmn", ["001-01", None])
def test_an_unknown_country_stops_even_an_emergency(emergency, sos, options, plmn):
    phone = Phone(country="unknown", emergency=emergency, plmn=plmn, **options)
    assert (phone.hosts(), phone.asked, phone.stop) == ([], [], "country-unknown")


# At home.


@both_kinds
def test_at_home_the_operator_name_is_all_there_is(emergency, sos):
    phone = Phone(emergency=emergency)
    (only,) = phone.candidates()
    name = operator("001-01", sos)
    assert only == (name, ("001", "01"), ("198.51.100.1",), "operator name of the home PLMN", "")
    assert phone.asked == [(name, "A"), (name, "AAAA")]
    assert (phone.search.country, phone.stop) == ("001", "epdg-list-exhausted")


def test_another_mcc_of_the_same_country_is_home():
    phone = Phone(plmn="310-150", country="311")
    assert phone.hosts() == [operator("310-150")]
    assert "NAPTR" not in dict(phone.asked).values()


def test_configured_epdgs_go_in_order_and_replace_the_operator_name():
    phone = Phone(epdg=["b.test", "192.0.2.1", "a.test", "B.test."])
    assert phone.hosts() == ["b.test", "192.0.2.1", "a.test"]
    assert {name for name, _ in phone.asked} == {"a.test", "b.test"}


def test_each_kind_of_attach_uses_its_own_identifiers_of_the_card():
    both = card(epdg_ids=("normal.test",), emergency_epdg_ids=("SOS.test.", "2001:DB8::1"))
    assert Phone(card=both).hosts() == ["sos.test", "2001:db8::1"]
    assert Phone(card=both, emergency=False).hosts() == ["normal.test"]
    assert Phone(card=card(epdg_ids=("normal.test",))).hosts() == [HOME]


def test_a_home_entry_outranks_an_identifier():
    usim = card(emergency_epdg_ids=("a.test",), epdg_selection=HOME_ENTRY)
    assert Phone(card=usim).hosts() == [HOME]
    assert Phone(epdg="a.test", epdg_selection="001-01").hosts() == [HOME]


def test_the_users_epdg_outranks_all_that_the_card_says():
    usim = card(emergency_epdg_ids=("a.test",), epdg_selection=HOME_ENTRY)
    assert Phone(card=usim, epdg="mine.test").hosts() == ["mine.test"]


def test_any_plmn_never_matches_the_home_plmn():
    phone = Phone(epdg="a.test", epdg_selection="any:area", vplmn="001-01", tac=0x21)
    assert phone.hosts() == ["a.test"]


def test_an_area_name_falls_back_only_if_it_does_not_resolve():
    options = {"epdg_selection": "001-01:area", "tac": 0x21}
    assert Phone(**options).hosts() == [TAC + HOME]
    for failure in NXDOMAIN, SERVFAIL:
        first, second = Phone({TAC + HOME: failure}, **options).candidates()
        assert (first.name, first.addresses, second.name) == (TAC + HOME, (), HOME)
        assert "did not resolve" in second.reason


def test_an_area_name_needs_its_format_and_registration_in_that_plmn():
    assert Phone(epdg_selection="001-01", tac=0x21).hosts() == [HOME]
    assert Phone(epdg_selection="001-01:area", tac=0x21, vplmn="001-02").hosts() == [HOME]


# Abroad.


@both_kinds
@pytest.mark.parametrize("entry", ["002-02", "any"])
def test_the_attached_plmn_comes_before_the_country_is_asked(emergency, sos, entry):
    dns = listing("002-03", "002-02", sos=sos)
    phone = Phone(dns, emergency=emergency, vplmn="002-02", epdg_selection=entry)
    assert phone.next().name == operator("002-02", sos)
    assert len(phone.asked) == 2
    assert phone.hosts() == [operator("002-03", sos)]


def test_an_exact_entry_beats_any_plmn():
    visited = operator("002-02")
    for entries, name in ("any:area,002-02", visited), ("any,002-02:area", TAC + visited):
        assert Phone(vplmn="002-02", tac=0x21, epdg_selection=entries).next().name == name


def test_the_home_plmn_heard_across_a_border_is_no_visited_plmn():
    phone = Phone(listing("002-02"), country="002", vplmn="001-01", epdg_selection="001-01")
    assert phone.hosts() == [operator("002-02")]


@both_kinds
def test_listed_plmns_go_attached_then_preferred_then_the_rest_and_never_home(emergency, sos):
    phone = Phone(
        listing("002-01", "002-02", "002-03", "002-04", "003-05", sos=sos),
        emergency=emergency,
        vplmn="002-04",
        epdg="home.test",
        epdg_selection="002-09,002-03,002-02",
    )
    order = ["002-04", "002-03", "002-02", "002-01", "003-05"]
    found = phone.candidates()
    assert [(c.name, str(c.plmn)) for c in found] == [(operator(p, sos), p) for p in order]
    assert [c.reason.removeprefix("listed by country 002") for c in found] == [
        ", and the attached PLMN",
        *[", and in the selection information"] * 2,
        *[""] * 2,
    ]


def test_a_listed_attached_plmn_gets_its_operator_name_after_its_area_name():
    phone = Phone(listing("002-02"), vplmn="002-02", tac=0x21, epdg_selection="any:area")
    assert phone.hosts() == [TAC + operator("002-02"), operator("002-02")]


def test_only_operator_names_count_in_either_form_and_once():
    answer = records("other.test", operator("002-02", ""), operator("002-02"), operator("002-03"))
    phone = Phone({country("002"): answer}, country="002")
    assert phone.hosts() == [operator("002-02"), operator("002-03")]


def test_a_long_list_is_cut():
    phone = Phone(listing(*(f"002-{mnc}" for mnc in range(100, 200))), country="002")
    assert len(phone.hosts()) == MAX_LISTED_PLMNS


@pytest.mark.parametrize("answer", [NXDOMAIN, records("other.test")])
def test_with_no_listed_plmn_preferred_ones_of_that_country_precede_home(answer):
    dns, entries = {country("310"): answer}, "311-480,002-02,any,310-150"
    local = [operator("311-480"), operator("310-150")]
    assert Phone(dns, country="310", epdg_selection=entries).hosts() == [*local, HOME]
    phone = Phone(dns, country="310", epdg_selection=entries, epdg="a.test")
    assert phone.hosts() == [*local, "a.test"]
    assert Phone(dns, country="310").hosts() == [HOME]


def test_an_unanswered_country_query_stops():
    phone = Phone({country("002"): SERVFAIL}, country="002", epdg="192.0.2.1")
    assert (phone.hosts(), phone.stop) == ([], "naptr-unanswered")
    assert "SERVFAIL" in phone.search.stop_reason.message
    assert phone.warnings == []


def test_an_unanswered_country_query_after_a_usable_candidate_is_a_warning():
    phone = Phone({country("002"): SERVFAIL}, vplmn="002-02", epdg_selection="002-02")
    assert (phone.hosts(), phone.next()) == ([operator("002-02")], None)
    (warning,) = phone.warnings
    assert f"The NAPTR query for {country('002')} failed (SERVFAIL)" in warning


def test_the_cards_emergency_selection_file_precedes_its_normal_one():
    normal, urgent = ((SelectionEntry(Plmn("002", mnc)),) for mnc in ("02", "03"))
    both = card(epdg_selection=normal, emergency_epdg_selection=urgent)
    assert Phone(card=both, country="002").next().plmn == ("002", "03")
    assert Phone(card=both, country="002", emergency=False).next().plmn == ("002", "02")
    assert Phone(card=card(epdg_selection=normal), country="002").next().plmn == ("002", "02")
    assert Phone(card=both, country="002", epdg_selection="002-04").next().plmn == ("002", "04")


# No UICC.


def test_with_no_card_the_given_plmn_stands_for_home():
    assert Phone(card=None).hosts() == [HOME]
    assert Phone(card=None, country="002").hosts() == [HOME]
    assert Phone(listing("002-02"), card=None, country="002").hosts() == [operator("002-02")]


def test_with_no_card_and_no_plmn():
    bare = {"card": None, "plmn": None}
    assert Phone(listing("002-02"), country="002", **bare).hosts() == [operator("002-02")]
    assert Phone(vplmn="002-03", **bare).hosts() == [operator("002-03")]
    assert Phone(epdg="192.0.2.1", **bare).hosts() == ["192.0.2.1"]
    phone = Phone(country="002", **bare)
    assert (phone.hosts(), phone.stop) == ([], "no-epdg-known")
    phone = Phone(**bare)
    assert (phone.hosts(), phone.stop) == ([], "country-unknown")


def test_with_no_card_selection_information_is_ignored_with_a_warning():
    phone = Phone(card=None, country="002", epdg_selection="002-02")
    assert phone.hosts() == [HOME]
    assert ["is ignored" in text for text in phone.warnings] == [True]


# Plain names.


def test_a_plain_name_is_tried_only_on_request():
    phone = Phone({HOME: NXDOMAIN})
    assert (phone.hosts(), phone.stop) == ([HOME], "epdg-name-not-found")
    assert "--plain-names" in phone.search.stop_reason.hint
    assert Phone(plain_names=True).hosts() == [HOME, operator("001-01", "")]
    assert Phone(plain_names=True, emergency=False).hosts() == [operator("001-01", "")]


def test_plain_names_extend_to_the_country_query():
    phone = Phone(listing("002-02", sos=""), country="002", plain_names=True)
    assert phone.hosts() == [operator("002-02"), operator("002-02", "")]
    assert phone.asked[:2] == [(country("002"), "NAPTR"), (country("002", ""), "NAPTR")]
