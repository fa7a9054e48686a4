"""Run by test_dns.py inside a namespace: `dns_probe.py FUNCTION JSON` prints the JSON result."""

import asyncio
import json
import socket
import subprocess
import sys

from epdg_client.base.context import Ask, Context
from epdg_client.base.net import Endpoint
from epdg_client.config.load import load_settings
from epdg_client.lab.dns.server import DnsServer
from epdg_client.runtime.resolver import Resolver
from epdg_client.runtime.system_network import SystemNetwork
from epdg_client.selection.search import Search


async def select(**options):
    settings = load_settings(options, need_identity=False).settings
    ctx, rungs, found = Context(b"seed", 0.0), [], []
    resolver = Resolver(
        SystemNetwork(), settings.selection.dns, trace=lambda *rung: rungs.append(rung[2])
    )
    search = Search(
        ctx,
        settings.selection,
        None,
        settings.identity.plmn,
        emergency=settings.request.apn is None,
    )
    while None not in found:
        ctx.start(search.next()).then(found.append)
        while asks := [each for each in ctx.drain() if isinstance(each, Ask)]:
            for ask in asks:
                ctx.answer(ask.id, await resolver.resolve(ask.question))
    candidates = {each.name: each.addresses for each in found[:-1]}
    return {"candidates": candidates, "stop": search.stop_reason.code, "rungs": rungs}


async def ask_glibc(count):
    """Have the C library resolve an alias at our server, which resolv.conf must name."""
    server = DnsServer()
    server.add_cname("alias.test", "big.test")
    for n in range(count):
        server.add_address("big.test", f"198.51.100.{n + 1}")
    server.add_address("big.test", "2001:db8::1")
    await server.start(SystemNetwork(), Endpoint("127.0.0.1", 53))
    found = await asyncio.to_thread(socket.getaddrinfo, "alias.test.", None)
    server.close()
    transports = {query.transport for query in server.queries}
    return sorted({each[4][0] for each in found}), sorted(transports)


async def move():
    """Add an address to loopback, send bare ESP from it, and take it away."""
    network, changed, heard = SystemNetwork(), asyncio.Event(), asyncio.Queue()
    stop, ip = network.watch(changed.set), "192.0.2.7"

    async def change(verb):
        changed.clear()
        subprocess.run(["ip", "address", verb, f"{ip}/32", "dev", "lo"], check=True)
        await changed.wait()
        return network.has_address(ip), network.source_for(ip)

    result = {"added": await change("add")}
    for address in ip, "::1":
        esp = network.open_esp(address, heard.put_nowait)
        esp.send(b"spi.seq.", esp.local)
        result[address] = (await heard.get()).data.decode()
        esp.close()
    udp = network.open_udp(Endpoint(ip, 0), print)
    result["removed"] = await change("del")
    try:
        udp.send(b"", Endpoint("127.0.0.1", 9))
    except OSError:
        result["send"] = "fails"
    udp.close()
    stop()
    return result


if __name__ == "__main__":
    job = globals()[sys.argv[1]](**json.loads(sys.argv[2]))
    print(json.dumps(asyncio.run(asyncio.wait_for(job, 20))))
