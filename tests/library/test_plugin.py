"""The pytest plugin, in a pytest of its own. tests/interop/tools/test_install.py installs it."""

import os
import subprocess
import sys

from epdg_client import Lab

ELSEWHERE = """
import sys

def test_cost():
    ours = {name.removeprefix("epdg_client") for name in sys.modules if "epdg_client" in name}
    assert ours == {"", ".pytest_plugin", ".library", ".library.transcript"}
    assert not {"asyncio", "cryptography", "click"} & sys.modules.keys()
    import epdg_client.base.net
    assert "Rewriting" not in repr(epdg_client.base.net.__loader__)
"""
TESTS = """
import epdg_client

def test_attach(epdg_phone, epdg_lab):
    assert epdg_phone.attach().ip4
    print("Attaches in the lab:", epdg_lab.result()["epdgs"][0]["attaches"])

def test_refused():
    with epdg_client.Lab(epdg=[{"refuse": "NETWORK_FAILURE"}]) as lab, lab.phone() as phone:
        phone.attach()

def test_no_phone():
    assert False
"""


def pytest_in(folder, *arguments, tests=ELSEWHERE + TESTS, **variables):
    (folder / "test_user.py").write_text(tests)
    command = [sys.executable, "-m", "pytest", "-p", "epdg_client.pytest_plugin", "-rP", *arguments]
    env = {
        k: v for k, v in os.environ.items() if not k.startswith(("PYTEST_", "EPDG_"))
    } | variables
    env["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
    return subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True).stdout


def test_only_a_failed_test_shows_its_ladder(tmp_path):
    out = pytest_in(tmp_path)
    assert "2 failed, 2 passed" in out, out
    assert "Attaches in the lab: 1" in out
    assert "epdg_phone: 1 passed in the embedded lab" in out
    refused, _, rest = out.partition("_ test_no_phone _")
    assert refused.count("Message ladder") == 1
    ladder = refused.partition("Message ladder")[2]
    assert "IDr=EMERGENCY" in ladder
    assert "NETWORK_FAILURE" in ladder
    assert "Delete" not in ladder.partition("NETWORK_FAILURE")[0]  # Nothing of the test before.
    assert "Message ladder" not in rest
    assert "epdg_client/library" not in out  # The traceback ends at the test's own line.


def test_a_configuration_and_variables_lead_to_another_epdg(tmp_path):
    with Lab() as theirs:
        options = theirs.options
        (tmp_path / "ca.pem").write_bytes(options["ca"])
        written = options | {"ca": "ca.pem", "k": "00" * 16}
        lines = (f'{key} = "{value}"\n' for key, value in written.items())
        (tmp_path / "phone.toml").write_text("".join(lines))
        arguments = "-k", "test_attach", "--epdg-config", "phone.toml"
        out = pytest_in(tmp_path, *arguments, EPDG_K=options["k"], EPDG_OPC="")
    assert "Attaches in the lab: 0" in out, out
    assert "passed in the embedded lab" not in out
    assert theirs.result()["epdgs"][0]["attaches"] == 1


def test_a_missing_configuration_is_no_pass(tmp_path):
    out = pytest_in(tmp_path, "-k", "test_attach", "--epdg-config", "phone.toml")
    assert "1 error" in out
    assert "--epdg-config: The configuration file" in out


def test_a_variable_that_names_an_epdg_is_no_pass_in_the_lab(tmp_path):
    out = pytest_in(tmp_path, "-k", "test_attach", EPDG_CONFIG="phone.toml")
    assert "1 error" in out
    assert "EPDG_CONFIG is set, but epdg_phone would test the embedded lab" in out


def test_a_failed_test_shows_why_a_result_is_not_ok(tmp_path):
    tests = """
import epdg_client

def test_check(epdg_lab):
    options = epdg_lab.options | {"k": "00" * 16}
    assert epdg_client.check(only=["emergency-attach"], **options)["ok"]
"""
    shown = pytest_in(tmp_path, tests=tests).partition("Error in the result")[2]
    assert "checks-failed: 1 of 1 checks failed: emergency-attach. The USIM's K or OPc" in shown
    assert "against `k` and `opc`" in shown
