"""One end of an ISOfast connection, as master or slave, with the faults that can be put into it."""

import math
import random
from abc import ABC, abstractmethod
from dataclasses import replace

from dialect import Dialect, Frame, Indication, Kind, Settings

FAULTS = {
    "crc-unchecked": "takes a data frame whatever its CRC",
    "number-may-skip": "also takes the frame after the one that is due",
    "id-low-bit-ignored": "takes the frames of a neighbouring ConnectionId",
    "watchdog-late": "lets ActiveWDT run half as long again",
    "watchdog-fed-by-repeats": "restarts ActiveWDT on a repeated frame",
    "open-tmo-late": "lets OpenTMO run half as long again",
    "data-held": "keeps the last process data when the connection ends",
    "isote-id-unchecked": "takes a message with any IsoTE-ConnectionId",
    "signature-unchecked": "as slave, takes any SlaveConfigSignature",
    "version-unchecked": "as slave, takes any protocol version",
    "reopens-early": "as master, waits only 2 s before it opens again",
    "refusal-ignored": "as master, takes any result for ACCEPTED",
}

ABORT, UNDERFLOW, OVERFLOW, MISMATCH, NOT_SUPPORTED = 0x00, 0x02, 0x03, 0x04, 0x05
DIFFER, CORRUPTED, CANNOT_HANDLE, WRONG_VERSION, EMPTY, ACCEPTED = 6, 7, 8, 9, 0x0A, 0xAF
IDLE, OPEN_IND, OPEN_RESP, CLOSING_OPEN, WAIT, CLOSING_DATA, SAFE_DATA, VALID_DATA = range(8)
TOGGLES, DISABLED = (0x10, 0x11), 0x80


class Connection(ABC):
    def __init__(self, dialect: Dialect, is_master: bool, fault: str | None) -> None:
        self.dialect, self.is_master, self.fault = dialect, is_master, fault
        self.frame = dialect.idle(is_master)
        self.partner_idle = dialect.idle(not is_master)
        self.dispatched: float | None = None
        self.last_accepted = b""
        self.takes: tuple[Kind, ...] = ()
        self.deadline = math.inf
        self.timer = 0.0
        self.sending, self.sending_ok = bytes(self.settings.data_bytes(is_master)), False
        self.received, self.received_ok = bytes(self.settings.data_bytes(not is_master)), False
        self.bad_count = self.connected_count = 0
        self.outgoing: list[bytes] = []
        self.incoming = b""
        self.indication = Indication(0, 0, 0, 0, 0, 0, b"")

    @property
    def settings(self) -> Settings:
        return self.dialect.settings

    @abstractmethod
    def take(self, frame: Frame, now: float) -> None: ...

    @abstractmethod
    def interrupt(self, now: float) -> None:
        """Ends whatever runs, as when its timer expires."""

    def tick(self, now: float) -> None:
        if now >= self.deadline:
            self.interrupt(self.deadline)

    def receive(self, raw: bytes, now: float) -> None:
        self.tick(now)
        if raw == self.partner_idle:
            if self.dialect.IDLE_RESETS and self.last_accepted:
                self.interrupt(now)
        elif raw == self.last_accepted:
            if self.fault == "watchdog-fed-by-repeats":
                self.deadline = now + self.timer
        elif frame := self.verify(raw):
            self.last_accepted = raw
            self.take(frame, now)
        elif self.takes:
            self.bad_count += 1

    def verify(self, raw: bytes) -> Frame | None:
        own_id, sender = self.settings.id, not self.is_master
        variants = {"number-may-skip": [(own_id, 1)], "id-low-bit-ignored": [(own_id ^ 1, 0)]}
        for kind in self.takes:
            frame = self.dialect.read(sender, kind, raw)
            unchecked = self.fault == "crc-unchecked" and kind is Kind.DATA
            compared = len(raw) - self.dialect.CRC_BYTES * unchecked
            for connection_id, skip in [(own_id, 0), *variants.get(self.fault or "", [])]:
                valid = self.dialect.encode(sender, frame, connection_id, skip)
                if valid[:compared] == raw[:compared]:
                    self.dialect.note(sender, kind, raw, skip)
                    return frame
        return None

    def send(self, frame: Frame) -> None:
        size = self.settings.data_bytes(self.is_master)
        padded = replace(frame, data=frame.data[:size].ljust(size, b"\0"))
        self.frame = self.dialect.encode(self.is_master, padded, self.settings.id, 0)
        self.dialect.note(self.is_master, frame.kind, self.frame, 0)
        self.dispatched = None

    def send_data(self) -> None:
        self.send(Frame(Kind.DATA, self.sending, self.sending_ok))

    def cut(self, whole: bytes) -> None:
        size = self.settings.data_bytes(self.is_master)
        pieces = (whole[at : at + size] for at in range(0, len(whole), size))
        self.outgoing = [piece.ljust(size, self.dialect.PADDING) for piece in pieces]

    def send_piece(self, kind: Kind) -> None:
        piece = self.outgoing.pop(0)
        self.send(Frame(kind, piece, last=not self.outgoing))

    def start_watchdog(self, now: float, milliseconds: int) -> None:
        self.timer = milliseconds / 1000 * (1.5 if self.fault == "watchdog-late" else 1)
        self.deadline = now + self.timer

    def start_open_tmo(self, now: float, seconds: int) -> None:
        self.timer = seconds * (1.5 if self.fault == "open-tmo-late" else 1)
        self.deadline = now + self.timer

    def make_safe(self) -> None:
        if self.fault != "data-held":
            self.received, self.received_ok = bytes(len(self.received)), False

    def close(self) -> None:
        self.make_safe()
        self.frame, self.last_accepted = self.dialect.idle(self.is_master), b""
        self.deadline = math.inf


class Slave(Connection):
    def __init__(self, dialect: Dialect, fault: str | None) -> None:
        super().__init__(dialect, False, fault)
        self.takes = (Kind.FIRST,)
        self.stored: int | None = None
        self.result: int | None = None

    def interrupt(self, now: float) -> None:
        self.close()
        self.takes = (Kind.FIRST,)

    def expect(self, *kinds: Kind) -> None:
        restart = (Kind.FIRST,) if self.dialect.RESTARTS else ()
        self.takes = kinds + restart + ((Kind.CLOSE,) if self.dialect.HAS_CLOSE else ())

    def take(self, frame: Frame, now: float) -> None:
        if frame.kind is Kind.CLOSE:
            self.interrupt(now)
        elif frame.kind is Kind.DATA:
            self.received, self.received_ok = frame.data, frame.ok
            self.send_data()
            self.takes = (Kind.DATA, Kind.CLOSE) if self.dialect.HAS_CLOSE else (Kind.DATA,)
            self.start_watchdog(now, self.indication.active_wdt_ms)
        else:
            self.take_opening(frame)
            seconds = self.indication.open_tmo_s
            is_known = 2 <= seconds <= 32 or seconds == 512
            self.start_open_tmo(now, seconds if is_known else self.dialect.PRELIMINARY_TIMEOUT_S)

    def take_opening(self, frame: Frame) -> None:
        if frame.kind is Kind.FIRST:
            self.incoming, self.result = b"", None
        if frame.kind is not Kind.POLL:
            self.incoming += frame.data
            self.indication = self.dialect.unpack_indication(self.incoming)[0]
        if frame.kind is Kind.POLL or frame.last:
            self.respond()
        else:
            self.send(Frame(Kind.ACK, frame.data if self.dialect.ECHOES_PIECES else b""))
            self.expect(Kind.NEXT, *([Kind.POLL] if self.dialect.POLLS_FOR_RESPONSE else []))

    def respond(self) -> None:
        if self.result is None:
            self.result = self.judge()
            self.cut(self.dialect.pack_response(self.result, self.indication))
        self.send_piece(Kind.RESPONSE)
        if self.outgoing:
            self.expect(Kind.POLL)
        elif self.result == ACCEPTED:
            if self.indication.config and self.dialect.STORES_CONFIG:
                self.stored = self.indication.config_signature
            self.dialect.begin_data(self.indication)
            self.connected_count += 1
            self.expect(Kind.DATA)
        else:
            self.takes = (Kind.FIRST,)

    def judge(self) -> int:
        sent, length = self.dialect.unpack_indication(self.incoming)
        own, spare = self.settings, len(self.incoming) - length
        timers_fit = 1 <= sent.active_wdt_ms <= 500_000 and sent.open_tmo_s in (*range(2, 33), 512)
        is_intact = self.dialect.config_signature(sent.config) == sent.config_signature
        is_stored = own.config is None or self.stored == sent.config_signature
        causes = [
            (
                sent.version != self.dialect.VERSION and self.fault != "version-unchecked",
                WRONG_VERSION,
            ),
            (spare < 0, UNDERFLOW),
            (spare >= own.output_bytes, OVERFLOW),
            (not timers_fit, ABORT),
            (sent.config and own.config is None, NOT_SUPPORTED),
            (sent.signature != own.signature and self.fault != "signature-unchecked", MISMATCH),
            (sent.config and not is_intact, CORRUPTED),
            (sent.config and sent.config == own.refused_config, CANNOT_HANDLE),
            (not sent.config and not is_stored, DIFFER),
        ]
        return next((result for applies, result in causes if applies), ACCEPTED)


class Master(Connection):
    def __init__(self, dialect: Dialect, fault: str | None) -> None:
        super().__init__(dialect, True, fault)
        self.state, self.control, self.last_diag = IDLE, 0, EMPTY
        self.awaits_toggle = self.suspended = False
        self.response_times: list[int] = []

    def tick(self, now: float) -> None:
        if now >= self.deadline and self.state == WAIT:
            self.state, self.deadline = IDLE, math.inf
        super().tick(now)
        may_open = self.control != DISABLED and not self.awaits_toggle and not self.suspended
        if self.state == IDLE and may_open:
            self.open(now, with_config=False)

    def interrupt(self, now: float) -> None:
        if self.state in (IDLE, WAIT):
            return
        self.close()
        self.takes = ()
        if self.state in (CLOSING_OPEN, CLOSING_DATA):
            self.state = IDLE
            return
        self.state, self.awaits_toggle = WAIT, self.control in TOGGLES
        longer = max(self.settings.open_tmo_s, self.settings.active_wdt_ms / 1000)
        self.deadline = now + 2 + (0 if self.fault == "reopens-early" else longer)

    def set_control(self, control: int, now: float) -> None:
        self.awaits_toggle &= control == self.control
        self.control = control
        if control == DISABLED and self.state in (OPEN_IND, OPEN_RESP, SAFE_DATA, VALID_DATA):
            self.state = CLOSING_DATA if self.state >= SAFE_DATA else CLOSING_OPEN
            self.make_safe()
            if not self.dialect.HAS_CLOSE:
                self.interrupt(now)

    def open(self, now: float, with_config: bool) -> None:
        own = self.settings
        self.indication = Indication(
            self.dialect.VERSION,
            own.active_wdt_ms,
            own.open_tmo_s,
            own.signature,
            self.dialect.config_signature(own.config) if own.config else 0,
            random.getrandbits(32),
            own.config if with_config and own.config else b"",
        )
        self.cut(self.dialect.pack_indication(self.indication))
        self.state, self.incoming = OPEN_IND, b""
        self.send_indication(Kind.FIRST, now)

    def send_indication(self, kind: Kind, now: float) -> None:
        self.send_piece(kind)
        is_acknowledged = self.outgoing or self.dialect.POLLS_FOR_RESPONSE
        self.takes = (Kind.ACK if is_acknowledged else Kind.RESPONSE,)
        self.start_open_tmo(now, self.settings.open_tmo_s)

    def take(self, frame: Frame, now: float) -> None:
        if self.dispatched is not None:
            self.response_times = [
                *self.response_times[-9999:],
                int(1000 * (now - self.dispatched)),
            ]
        response = None
        if frame.kind is Kind.RESPONSE:
            self.incoming += frame.data
            response = self.dialect.unpack_response(self.incoming, self.indication)
        if response:
            self.last_diag = response[0]
            self.dialect.begin_data(self.indication)
        if self.state in (CLOSING_OPEN, CLOSING_DATA):
            self.send(Frame(Kind.CLOSE))
            self.takes, self.deadline = (), now + self.timer
        elif response:
            self.act_on(*response, now)
        elif frame.kind is Kind.DATA:
            self.state, self.received, self.received_ok = VALID_DATA, frame.data, frame.ok
            self.go_on_with_data(now)
        elif self.outgoing:
            self.send_indication(Kind.NEXT, now)
        else:
            self.state, self.takes = OPEN_RESP, (Kind.RESPONSE,)
            self.send(Frame(Kind.POLL))
            self.start_open_tmo(now, self.settings.open_tmo_s)

    def act_on(self, result: int, is_echoed: bool, now: float) -> None:
        if result == DIFFER and self.settings.config and not self.indication.config:
            self.open(now, with_config=True)
        elif is_echoed and (result == ACCEPTED or self.fault == "refusal-ignored"):
            self.state = SAFE_DATA
            self.connected_count += 1
            self.go_on_with_data(now)
        else:
            self.interrupt(now)

    def go_on_with_data(self, now: float) -> None:
        self.send_data()
        self.takes = (Kind.DATA,)
        self.start_watchdog(now, self.settings.active_wdt_ms)
