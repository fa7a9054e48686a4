"""The least that calls can cost in Python: `bare_call ADDRESS CALLS`. With no CALLS it echoes.

Each call has a socket, and every 20 ms seals and sends an IPv4 packet of G.711. What comes back is
received and opened. The calls take turns evenly, as those of `load --rate` do.
"""

import itertools
import os
import select
import socket
import sys
import time

from cryptography.hazmat.primitives.ciphers.aead import AESGCM

PORT = 4510
INNER = bytes(20 + 8 + 12 + 160 + 4)  # IP, UDP, RTP, audio, and ESP's trailer.


def echo(address):
    server = socket.socket(type=socket.SOCK_DGRAM)
    server.bind((address, PORT))
    print("ready", flush=True)
    while True:
        server.sendto(*server.recvfrom(2048))


def talk(address, calls):
    """Print the CPU seconds and the packets opened, for 150 packets of each call."""
    sockets = [socket.socket(type=socket.SOCK_DGRAM) for _ in range(calls)]
    by_number, poller = {each.fileno(): each for each in sockets}, select.epoll()
    for each in sockets:
        poller.register(each, select.EPOLLIN)
    cipher, salt, opened = AESGCM(os.urandom(16)), bytes(4), 0
    start, before = time.monotonic(), time.process_time()
    for number, sender in zip(range(150 * calls), itertools.cycle(sockets)):
        head = number.to_bytes(8)
        sender.sendto(head + head + cipher.encrypt(salt + head, INNER, head), (address, PORT))
        while (wait := start + (number + 1) * 0.02 / calls - time.monotonic()) > 0:
            for ready, _ in poller.poll(wait):
                packet = by_number[ready].recv(2048)
                cipher.decrypt(salt + packet[8:16], packet[16:], packet[:8])
                opened += 1
    print(time.process_time() - before, opened)


if __name__ == "__main__":
    talk(sys.argv[1], int(sys.argv[2])) if sys.argv[2:] else echo(sys.argv[1])
