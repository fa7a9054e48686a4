"""Our TCP against Linux's."""

import asyncio
import random
import socket
import struct

import pytest

from epdg_client.base.net import Endpoint
from tests.inner.link import Watched
from tests.interop.kernel_link import LINUX, OURS, KernelLink, until
from tests.interop.namespace import isolated

DATA = random.Random(0).randbytes(100_000)
families = pytest.mark.parametrize("version", [4, 6])
faulty = pytest.mark.parametrize(("version", "faults"), [(4, 0), (4, 0.1), (6, 0.05)])


def run(test, faults=0.0):
    async def main():
        with KernelLink(faults) as link:
            async with asyncio.timeout(90):
                await test(link)
            assert "inner-malformed" not in link.ctx.dropped
            assert link.lost or not faults

    with isolated():
        asyncio.run(main())


def connect(link, version=4):
    ends = Endpoint(OURS[version], 0), Endpoint(LINUX[version], 5060)
    return Watched(link.stack.connect_tcp(*ends))


async def echo(reader, writer):
    while data := await reader.read(65536):
        writer.write(data)
    writer.close()


@faulty
def test_we_connect_and_close_first(version, faults):
    async def test(link):
        async with await asyncio.start_server(echo, LINUX[version], 5060):
            client = connect(link, version)
            client.connection.send(DATA)
            client.connection.close()
            await until(lambda: len(client.events) == 2)
        assert (client.events, client.data) == (["connected", None], DATA)

    run(test, faults)


@faulty
def test_linux_connects_and_closes_first(version, faults):
    async def test(link):
        accepted = []
        local = Endpoint(OURS[version], 5060)
        link.stack.listen_tcp(local, lambda each: accepted.append(Watched(each, echo=True)))
        reader, writer = await asyncio.open_connection(*local)
        writer.write(DATA)
        writer.write_eof()
        assert await reader.read() == DATA
        writer.close()
        assert [each.events for each in accepted] == [["connected", None]]

    run(test, faults)


@families
def test_each_refuses_the_other_on_a_closed_port(version):
    async def test(link):
        client = connect(link, version)
        await until(lambda: client.events)
        assert client.events == ["refused"]
        with pytest.raises(ConnectionRefusedError):
            await asyncio.open_connection(OURS[version], 5060)

    run(test)


def test_each_takes_the_others_reset():
    async def test(link):
        accepted = []
        link.stack.listen_tcp(Endpoint(OURS[4], 5060), lambda each: accepted.append(Watched(each)))
        reader, writer = await asyncio.open_connection(OURS[4], 5060)
        await until(lambda: accepted)
        accepted.pop().connection.abort()
        with pytest.raises(ConnectionResetError):
            await reader.read()
        with socket.socket() as theirs:
            theirs.setblocking(False)
            theirs.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            await asyncio.get_running_loop().sock_connect(theirs, (OURS[4], 5060))
        await until(lambda: accepted and len(accepted[0].events) == 2)
        assert accepted[0].events == ["connected", "reset"]
        writer.close()

    run(test)


def test_a_reader_that_stalls_closes_its_window_and_loses_nothing():
    async def test(link):
        loop = asyncio.get_running_loop()
        with socket.create_server((LINUX[4], 5060)) as server:
            server.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
            server.setblocking(False)
            client = connect(link)
            client.connection.send(DATA)
            client.connection.close()
            await asyncio.sleep(1)
            got = b""
            with (await loop.sock_accept(server))[0] as theirs:
                while data := await loop.sock_recv(theirs, 65536):
                    got += data
        assert got == DATA

    run(test)


@families
def test_an_invite_crosses_a_path_that_silently_drops_large_packets(version):
    async def test(link):
        link.passes = lambda packet: len(packet) <= 1000
        got = asyncio.Queue()
        async with await asyncio.start_server(lambda *a: got.put_nowait(a), LINUX[version], 5060):
            connect(link, version).connection.send(DATA[:3000])
            reader, writer = await got.get()
            assert await reader.readexactly(3000) == DATA[:3000]
            writer.close()
        assert link.lost

    run(test)
