"""Runs a dialect as a whole device on UDP: IsoTE, variables, reset and reload.

It shares no code with isotest. Hooks reach it through two named pipes in its working folder: a
line `read VARIABLE ID`, `write VARIABLE ID VALUE`, `reset` or `reload FILE` goes into `requests`,
and a line with an exit code and a value comes out of `replies`.
"""

import argparse
import math
import os
import select
import socket
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from configuration import Address, IsoteSettings, SpcSettings, read_bench
from connection import FAULTS, Connection, Master, Slave
from dialect import Dialect, Settings

REJECTED, UNSUPPORTED = 10, 11


@dataclass
class Spc:
    settings: SpcSettings
    isote_id: int
    sending: bytes
    received: bytes


@dataclass
class Isote:
    settings: IsoteSettings
    modules: list[Connection | Spc]
    talks: bool
    number: int = 0
    last_number: int | None = None
    body: bytes = b""
    produced: float = -math.inf
    sent: float = -math.inf
    resent: int = 0
    deactivated: bool = False
    sent_count: int = 0
    receive_count: int = 0
    dropped: int = 0

    def due(self) -> float:
        if self.deactivated or not self.talks:
            return math.inf
        resend = self.sent + self.settings.rate if self.resent < self.settings.resends else math.inf
        return min(self.produced + self.settings.production_rate, resend)


class Device:
    def __init__(self, dialect: type[Dialect], bench: Path, fault: str | None) -> None:
        self.dialect, self.fault = dialect, fault
        self.is_master, self.baseline = read_bench(bench)
        self.sockets: dict[Address, socket.socket] = {}
        self.reset()

    def reset(self) -> None:
        self.isotes: dict[int, Isote] = {}
        self.connections: dict[int, Connection] = {}
        self.spcs: dict[int, Spc] = {}
        self.statistics_reset = 0
        self.load(self.baseline)

    def load(self, configuration: list[IsoteSettings]) -> bool:
        """Goes over to a configuration, unless it changes more of a connection than its timers."""
        for new in (module for isote in configuration for module in isote.modules):
            if isinstance(new, Settings) and new.id in self.connections:
                old = self.connections[new.id].settings
                if replace(old, active_wdt_ms=new.active_wdt_ms, open_tmo_s=new.open_tmo_s) != new:
                    return False
        isotes = {}
        for settings in configuration:
            modules = [self.module(module, settings.id) for module in settings.modules]
            isote = self.isotes.get(settings.id) or Isote(settings, modules, self.is_master)
            isotes[settings.id] = replace(isote, settings=settings, modules=modules, resent=2**32)
            if settings.local not in self.sockets:
                self.sockets[settings.local] = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
                self.sockets[settings.local].bind(settings.local)
        self.isotes = isotes
        modules = [module for isote in isotes.values() for module in isote.modules]
        self.connections = {it.settings.id: it for it in modules if isinstance(it, Connection)}
        self.spcs = {it.settings.id: it for it in modules if isinstance(it, Spc)}
        return True

    def module(self, settings: Settings | SpcSettings, isote_id: int) -> Connection | Spc:
        if isinstance(settings, SpcSettings):
            spc = self.spcs.get(settings.id)
            if spc and (spc.settings, spc.isote_id) == (settings, isote_id):
                return spc
            outputs, inputs = bytes(settings.output_bytes), bytes(settings.input_bytes)
            sending, received = (outputs, inputs) if self.is_master else (inputs, outputs)
            return Spc(settings, isote_id, sending, received)
        role = Master if self.is_master else Slave
        connection = self.connections.get(settings.id) or role(self.dialect(settings), self.fault)
        if connection.settings != settings:
            connection.dialect.settings = settings
            connection.interrupt(time.monotonic())
        return connection

    def transmit(self, isote: Isote, now: float) -> None:
        if now >= isote.produced + isote.settings.production_rate:
            isote.number, isote.produced, isote.resent, isote.body = isote.number + 1, now, 0, b""
            for position, module in enumerate(isote.modules):
                isote.body += bytes([self.dialect.fragment_byte(position, isinstance(module, Spc))])
                isote.body += module.sending if isinstance(module, Spc) else module.frame
                if isinstance(module, Connection) and module.dispatched is None:
                    module.dispatched = now
        else:
            isote.resent += 1
        settings = isote.settings
        header = self.dialect.header(settings.id, isote.number, len(isote.modules), isote.resent)
        with suppress(OSError):
            self.sockets[settings.local].sendto(header + isote.body, settings.remote)
        isote.sent, isote.sent_count = time.monotonic(), isote.sent_count + 1

    def receive(self, message: bytes, local: Address, now: float) -> None:
        here = [isote for isote in self.isotes.values() if isote.settings.local == local]
        isote_id, number, resend = self.dialect.read_header(message[:5].ljust(5, b"\0"))
        isote = next((it for it in here if it.settings.id == isote_id), None)
        if self.fault == "isote-id-unchecked" or len(message) < 5:
            isote = isote or next(iter(here), None)
        if not isote or isote.deactivated:
            return
        fits = message[:5] == self.dialect.header(isote_id, number, len(isote.modules), resend)
        frames, at = [], 5
        for position, module in enumerate(isote.modules):
            is_spc = isinstance(module, Spc)
            size = len(module.received if isinstance(module, Spc) else module.partner_idle)
            fits &= message[at : at + 1] == bytes([self.dialect.fragment_byte(position, is_spc)])
            frames.append(message[at + 1 : at + 1 + size])
            at += 1 + size
        if not fits or at != len(message):
            isote.dropped += 1
        elif number != isote.last_number:
            isote.last_number, isote.talks = number, True
            isote.receive_count += 1
            for module, frame in zip(isote.modules, frames, strict=True):
                if isinstance(module, Spc):
                    module.received = frame
                else:
                    module.receive(frame, now)

    def read(self, variable: str, key: int) -> int | str | None:
        if variable.startswith("isote_"):
            count: int = getattr(self.isotes[key], variable.removeprefix("isote_"))
            return count
        if variable.startswith("spc_"):
            return self.spcs[key].received.hex()
        connection = self.connections[key]
        values: dict[str, int | str] = {
            "inputs" if self.is_master else "outputs": connection.received.hex(),
            "ok_bit_slave" if self.is_master else "ok_bit_master": int(connection.received_ok),
            "bad_receive_count": connection.bad_count,
            "connected_count": connection.connected_count,
        }
        if isinstance(connection, Master):
            times = connection.response_times or [0]
            values |= {
                "state": connection.state,
                "last_diag": connection.last_diag,
                "sequence_no": connection.dialect.numbers[False] % 2**32,
                "response_time": times[-1],
                "response_time_min": min(times),
                "response_time_max": max(times),
                "response_time_average": sum(times) // len(times),
            }
        return values.get(variable)

    def write(self, variable: str, key: int, value: str, now: float) -> None:
        if variable == "statistics_reset":
            if int(value) and not self.statistics_reset:
                self.reset_statistics()
            self.statistics_reset = int(value)
        elif variable == "isote_control":
            self.deactivate(self.isotes[key], bool(int(value)), now)
        elif variable.startswith("spc_"):
            self.spcs[key].sending = bytes.fromhex(value)
        elif variable.startswith("ok_bit"):
            self.connections[key].sending_ok = bool(int(value))
        elif variable == "control" and isinstance(master := self.connections[key], Master):
            master.set_control(int(value), now)
        else:
            self.connections[key].sending = bytes.fromhex(value)

    def reset_statistics(self) -> None:
        for isote in self.isotes.values():
            isote.sent_count = isote.receive_count = isote.dropped = 0
        for connection in self.connections.values():
            connection.bad_count = connection.connected_count = 0
            if isinstance(connection, Master):
                del connection.response_times[:-1]

    def deactivate(self, isote: Isote, deactivated: bool, now: float) -> None:
        isote.deactivated = deactivated
        for module in isote.modules:
            if isinstance(module, Master):
                module.suspended = deactivated
            if deactivated and isinstance(module, Connection):
                module.interrupt(now)
            elif deactivated:
                module.received = bytes(len(module.received))

    def serve(self, request: str, now: float) -> str:
        """The exit code and the output of one hook."""
        match request.split():
            case ["read", variable, key]:
                value = self.read(variable, int(key))
                return f"{UNSUPPORTED}" if value is None else f"0 {value}"
            case ["write", variable, *key, text]:
                self.write(variable, int(key[0]) if key else 0, text, now)
            case ["reset"]:
                self.reset()
            case ["reload", path]:
                return "0" if self.load(read_bench(Path(path))[1]) else f"{REJECTED}"
        return "0"

    def run(self, requests: int, replies: int) -> None:
        while True:
            due = min((isote.due() for isote in self.isotes.values()), default=math.inf)
            timeout = max(0, min(due - time.monotonic(), 1))
            watched = [requests, *(it.fileno() for it in self.sockets.values())]
            ready, _, _ = select.select(watched, [], [], timeout)
            for local, listener in list(self.sockets.items()):
                with suppress(OSError):
                    while listener.fileno() in ready:
                        message = listener.recv(2048, socket.MSG_DONTWAIT)
                        self.receive(message, local, time.monotonic())
            now = time.monotonic()
            for connection in self.connections.values():
                connection.tick(now)
            if requests in ready:
                try:
                    reply = self.serve(os.read(requests, 8192).decode(), now)
                except KeyError:
                    reply = f"{UNSUPPORTED}"
                os.write(replies, f"{reply}\n".encode())
            for isote in self.isotes.values():
                if now >= isote.due():
                    self.transmit(isote, time.monotonic())


def main(dialect: type[Dialect]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bench", type=Path, help="the bench file whose device to play")
    about = "; ".join(f"{name} {does}" for name, does in FAULTS.items())
    parser.add_argument("--fault", choices=FAULTS, metavar="NAME", help=about)
    arguments = parser.parse_args()
    device = Device(dialect, arguments.bench, arguments.fault)
    for name in ("requests", "replies"):
        Path(name).unlink(missing_ok=True)
        os.mkfifo(name)
    requests, replies = (os.open(name, os.O_RDWR) for name in ("requests", "replies"))
    print("ready", flush=True)
    device.run(requests, replies)
