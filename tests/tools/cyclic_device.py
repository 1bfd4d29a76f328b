"""One end of an invented cyclic safety protocol, which shares no code with the crate.

Usage: cyclic_device.py NAME OWN_IP:PORT SEND_TO_IP:PORT PERIOD TIMEOUT [BUG] [join=GROUP] [tcp=IP]

A frame is a name, a state, a counter, four bytes of data and a CRC-32. A side goes to SAFE when
its timeout passes, and runs again after three valid frames in a row. The bugs are `no-crc`,
`no-sequence` and `long-timeout`.
"""

import contextlib
import select
import socket
import struct
import sys
import time
import zlib

RUN, SAFE = 0xA5, 0x5A
FRAME = struct.Struct("<cBI4s")
TCP_PORT = 502


def address(text: str) -> tuple[str, int]:
    ip, port = text.split(":")
    return ip, int(port)


def counter_of(datagram: bytes, own_name: bytes, bugs: list[str]) -> int | None:
    """Returns the counter of a frame that the partner has sent."""
    if len(datagram) != FRAME.size + 4:
        return None
    body, crc = datagram[:-4], int.from_bytes(datagram[-4:], "little")
    name, _, counter, _ = FRAME.unpack(body)
    is_intact = crc == zlib.crc32(body) or "no-crc" in bugs
    return counter if is_intact and name != own_name else None


def knock(ip: str) -> None:
    """Opens a TCP connection beside the flow. Whether the partner takes it does not matter."""
    with socket.socket() as tcp, contextlib.suppress(OSError):
        tcp.setblocking(False)
        tcp.connect((ip, TCP_PORT))


def main(name: str, own: str, partner: str, period: str, timeout: str, *bugs: str) -> None:
    options = dict(word.split("=") for word in bugs if "=" in word)
    limit = float(timeout) * (1.5 if "long-timeout" in bugs else 1)
    (own_ip, own_port), udp = address(own), socket.socket(type=socket.SOCK_DGRAM)
    udp.bind(("" if "join" in options else own_ip, own_port))
    udp.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton(own_ip))
    if "join" in options:
        membership = socket.inet_aton(options["join"]) + socket.inet_aton(own_ip)
        udp.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
    sent, received, in_a_row = 0, -1, 0
    last_valid = next_send = time.monotonic()
    while True:
        ready = select.select([udp], [], [], max(0, next_send - time.monotonic()))[0]
        now = time.monotonic()
        if now - last_valid > limit:
            in_a_row = 0
        if ready:
            counter = counter_of(udp.recv(2000), name.encode(), list(bugs))
            if counter is not None and (counter > received or "no-sequence" in bugs):
                received, last_valid, in_a_row = counter, now, in_a_row + 1
        if now >= next_send:
            sent, next_send = sent + 1, now + float(period)
            body = FRAME.pack(name.encode(), RUN if in_a_row >= 3 else SAFE, sent, b"data")
            with contextlib.suppress(OSError):
                udp.sendto(body + zlib.crc32(body).to_bytes(4, "little"), address(partner))
            if "tcp" in options and sent % 20 == 0:
                knock(options["tcp"])


if __name__ == "__main__":
    main(*sys.argv[1:])
