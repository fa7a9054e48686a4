"""A real interface as 3GPP access: calls between it and strongSwan, by Kamailio to SIPp."""

import json
import re
import sys
import textwrap

import pytest

import epdg_client
from tests.interop.peerlab.cellular import HELD, INTERFACE, POOLS, CellularLink
from tests.interop.peerlab.handle import PeerLab
from tests.interop.peerlab.system import wait_for

REFUSALS = ["IcmpOutDestUnreachs", "Icmp6OutDestUnreachs", "Icmp6OutParmProblems", "TcpOutRsts"]
THERE_AND_BACK = """
    expect = { call_kept = true, address_kept = true }
    step = [
        { do = "attach-3gpp" },
        { do = "call", over = "3gpp", duration = 3, background = true },
        { do = "wait", seconds = 1 },
        { do = "handover", to = "wlan" },
        { do = "wait", seconds = 0.5 },
        { do = "handover", to = "3gpp" },
    ]"""


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with PeerLab(tmp_path_factory.mktemp("lab"), *POOLS) as started:
        yield started


def flags(lab, ip="4"):
    return (
        *("--no-lab", "--repeat", 1, "--cellular", INTERFACE, "--allow-live-call", "--ip", ip),
        *("--pcscf", lab.env["pcscf4" if ip == "4" else "pcscf6"]),
    )


def refusals(lab):
    """Count the resets and ICMP errors that the UE's kernel has sent."""
    text = lab.run(["nstat", "--ignore", "--noupdate", "--zeros", *REFUSALS]).stdout
    counts = re.findall(r"^\w+ +(\d+)", text, re.MULTILINE)
    assert len(counts) == len(REFUSALS), text
    return sum(map(int, counts))


def python(lab, code, *arguments, role="ue"):
    done = lab.run([sys.executable, "-c", textwrap.dedent(code), *arguments], role=role)
    assert done.returncode == 0, done.stderr
    return done.stdout


def figures_of(result):
    run = result["variants"][0]["runs"][0]
    return run["figures"], [each["figures"] for each in run["steps"]]


def test_the_shipped_scenario_loses_at_most_8_packets(lab, tmp_path):
    with CellularLink(lab.env, delay=0.02):
        before = refusals(lab)
        _, result, err = lab.client("run", "call-handover", *flags(lab), "--record", tmp_path)
        assert refusals(lab) == before
    assert "variants" in result, err
    # A loaded machine may exceed the scenario's bound on time, but nothing else.
    failures = result["variants"][0]["runs"][0]["failures"]
    assert {each["figure"] for each in failures} <= {"audio_gap_ms"}, failures
    whole, steps = figures_of(result)
    assert (whole["mode"], whole["call_kept"]) == ("registered", True)
    assert whole["rtp_lost"] <= 8 and whole["rtp_received"] >= 250
    assert [each["access"] for each in steps[2:]] == ["3gpp", "wlan", "wlan", "3gpp"]
    assert all(None not in (each["audio_gap_ms"], each["mos"]) for each in steps[1:])
    assert "ESTABLISHED" not in lab.swanctl("--list-sas")
    assert epdg_client.replay(tmp_path)["result"]["call"]["answered"]


@pytest.mark.parametrize(
    ("ethernet", "ip", "more"),
    [
        (False, "6", ["--sip-transport", "tcp"]),
        (True, "4", ["--sip-transport", "tcp"]),
        (True, "both", ["--sip-transport", "udp", "--anonymous"]),
    ],
)
def test_the_kernel_refuses_nothing_of_the_call(lab, tmp_path, ethernet, ip, more):
    (tmp_path / "s.toml").write_text(THERE_AND_BACK)
    with CellularLink(lab.env, delay=0.02, ethernet=ethernet):
        before = refusals(lab)
        status, result, _ = lab.client("run", tmp_path / "s.toml", *flags(lab, ip), *more)
        assert (status, refusals(lab)) == (0, before), result["error"]
    whole, steps = figures_of(result)
    assert whole["rtp_lost"] <= 8
    held = (None if ip == "6" else HELD.v4), (None if ip == "4" else f"{HELD.v6}/64")
    assert (steps[0]["ip4"], steps[0]["ip6"]) == held


def test_other_programs_go_on_and_a_kill_leaves_nothing_behind(lab, tmp_path):
    def machine():
        script = """ip -brief address; ip route show table all; ip -6 route show table all
            ip rule; ip xfrm policy; nft list ruleset; tc qdisc; ss --all --numeric -tuw0
            grep -r . /proc/sys/net/ipv4/conf /proc/sys/net/ipv4/icmp_*"""
        return lab.run(["sh", "-ec", script]).stdout

    step = '{ do = "call", over = "3gpp", duration = 60 }'
    (tmp_path / "s.toml").write_text(f'step = [{{ do = "attach-3gpp" }}, {step}]')
    with CellularLink(lab.env) as link:
        before, refused = machine(), refusals(lab)
        client = lab.popen(lab.client_argv("run", tmp_path / "s.toml", *flags(lab)))
        assert wait_for(lambda: sum(len(each) == 200 for each in link.sent) > 10, 20)  # RTP.
        assert machine() != before and "icmp_ratelimit" in before
        other = """
            import socket, sys
            other = socket.socket(type=socket.SOCK_DGRAM)
            other.settimeout(10)
            for size in 10, 4000:
                other.sendto(bytes(size), (sys.argv[1], 7))
                assert len(other.recv(5000)) == size"""
        python(lab, other, lab.env["host4"])
        assert refusals(lab) == refused
        assert [each for each in link.sent if each[0] >> 4 == 4 and each[9] == 1] == []  # ICMP.

        client.kill()
        client.wait()
        assert machine() == before
        # The kernel speaks for the call's port again.
        port = next(int.from_bytes(each[20:22]) for each in link.sent if len(each) == 200)
        knock = """
            import socket, sys
            socket.socket(type=socket.SOCK_DGRAM).sendto(b"?", (sys.argv[1], int(sys.argv[2])))"""
        python(lab, knock, HELD.v4, port, role="core")
        assert wait_for(lambda: refusals(lab) > refused, 10)


def test_a_call_outlives_a_tunnel_that_ends_before_the_hook_does(lab, tmp_path):
    """As with a modem, the interface has its address only between `up` and `down`."""
    told, go = tmp_path / "told", tmp_path / "go"
    (tmp_path / "hook.sh").write_text(f"""
        echo "$@" >> {told}
        if [ $2 = down ]; then ip address delete {HELD.v4}/32 dev {INTERFACE}; exit; fi
        until [ -e {go} ]; do sleep 0.01; done
        ip address add {HELD.v4}/32 dev {INTERFACE}""")
    (tmp_path / "s.toml").write_text("""step = [
        { do = "attach" },
        { do = "call", duration = 3, background = true },
        { do = "wait", seconds = 1 },
        { do = "handover", to = "3gpp", expect = { call_kept = true, address_kept = true } },
    ]""")
    hook = "--cellular-hook", f"sh {tmp_path}/hook.sh '$HOME;'"
    with CellularLink(lab.env):
        lab.run(["ip", "-4", "address", "flush", "dev", INTERFACE]).check_returncode()
        client = lab.popen(lab.client_argv("run", tmp_path / "s.toml", *flags(lab), *hook))
        assert wait_for(told.exists, 20)
        (number,) = re.findall(r"#(\d+), ESTABLISHED", lab.swanctl("--list-sas"))
        lab.swanctl("--terminate", "--ike-id", number)
        go.touch()
        result = json.loads(client.communicate(timeout=30)[0])
    assert result["ok"], result["error"]
    assert told.read_text() == "$HOME; up\n$HOME; down\n"


def test_the_library_and_what_the_psap_is_told(lab):
    program = """
        import asyncio, json, os, sys
        from epdg_client import AsyncPhone, EpdgError

        def phone(**more):
            env = {key: os.environ[f"PEERLAB_{key.upper()}"] for key in ("imsi", "k", "opc")}
            where = {"ca": os.environ["PEERLAB_CA_FILE"], "pcscf": os.environ["PEERLAB_PCSCF4"]}
            return AsyncPhone(**env, **where, plmn="001-01", ip="4", cellular="cell0", **more)

        async def code(work):
            try:
                await work
            except EpdgError as error:
                return error.code

        async def main():
            async with phone(allow_live_call=True) as one:
                said = [await one.attach_3gpp()]
                call = asyncio.create_task(one.call(over="3gpp", duration=30))
                while "ACK sip" not in open(sys.argv[1]).read()[int(sys.argv[2]):]:
                    await asyncio.sleep(0.02)
                said.append(await one.hand_over("wlan"))
                await one.hang_up()
                said.append((await call)["ended_by"])
            async with phone() as one:
                await one.attach_3gpp()
                said.append(await code(one.call(over="3gpp")))
                await one.hand_over("wlan")
                call = asyncio.create_task(one.call(duration=0.3))
                await asyncio.sleep(0)
                said += [await code(one.hand_over("3gpp")), await code(call)]
            async with phone(cellular_hook="false") as one:
                await one.attach()
                said += [await code(one.hand_over("3gpp")), one.tunnel is not None]
            print(json.dumps(said))

        asyncio.run(main())"""
    log, known = lab.env["log_psap4_sip"], len(lab.log("psap4_sip"))
    with CellularLink(lab.env):
        said = json.loads(python(lab, program, log, known))
    held = {"ip4": HELD.v4, "ip6": None}
    assert said == [
        {"access": "3gpp", **held, "address_kept": None},
        {"access": "wlan", **held, "address_kept": True},
        *("phone", "live-call", "live-call", None, "cellular-hook-failed", True),
    ]
    requests = r"^(INVITE|BYE) .*?^P-Access-Network-Info: ([^;\s]+)"
    named = re.findall(requests, lab.log("psap4_sip")[known:], re.MULTILINE | re.DOTALL)
    assert list(dict.fromkeys(named))[:2] == [
        ("INVITE", "3GPP-E-UTRAN-FDD"),
        ("BYE", "IEEE-802.11"),
    ]


def test_one_privilege_is_needed_and_named(lab, tmp_path):
    def error_with(capabilities):
        done = lab.run(["setpriv", "--bounding-set", capabilities, *argv])
        return json.loads(done.stdout)["error"]

    step = '{ do = "call", over = "3gpp", duration = 0.2 }'
    (tmp_path / "s.toml").write_text(f'step = [{{ do = "attach-3gpp" }}, {step}]')
    argv = lab.client_argv("run", tmp_path / "s.toml", *flags(lab))
    with CellularLink(lab.env):
        assert "needs CAP_NET_RAW" in error_with("-net_raw")["message"]
        assert error_with("-all,+net_raw,+dac_override") is None
