from tests.cli.run import run, run_json


def test_the_demo_of_a_handover_fits_one_screen(monkeypatch):
    monkeypatch.setenv("EPDG_IP", "not for the demo")
    status, out, _ = run("demo", "--handover")
    story = "INVITE urn:service:sos", "IKE_SA_INIT", "Delete(IKE)", "BYE", "handover to 3gpp"
    places = [out.index(each) for each in story]
    assert (status, places) == (0, sorted(places))
    assert len(out.splitlines()) <= 45


def test_the_demo_of_a_handover_as_json():
    result = run_json("demo", "--handover")[1]
    assert result["variants"][0]["runs"][0]["figures"]["call_kept"] is True
