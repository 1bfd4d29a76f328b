"""A device whose opening has a last-piece flag and no polls: fixtures/profiles/last-piece.yaml."""

import struct

from device import main
from dialect import Dialect, Frame, Indication, Kind, Settings, crc_table

CODES = {Kind.FIRST: 0, Kind.NEXT: 1, Kind.RESPONSE: 1, Kind.ACK: 2, Kind.POLL: 2, Kind.DATA: 3}
ACCEPTED = 0xAF
HEAD = struct.Struct("<BIIIH")
TAIL = struct.Struct("<HI")
TABLE = crc_table(0x82F63B78, 32, reflected=True)


def crc32c(data: bytes) -> int:
    register = 0xFFFFFFFF
    for byte in data:
        register = register >> 8 ^ TABLE[(register ^ byte) & 0xFF]
    return register ^ 0xFFFFFFFF


class LastPiece(Dialect):
    VERSION = 2
    PADDING = b"\0"
    CRC_BYTES = 4
    POLLS_FOR_RESPONSE = False
    ECHOES_PIECES = False
    HAS_CLOSE = False
    IDLE_RESETS = False
    RESTARTS = False
    STORES_CONFIG = True
    PRELIMINARY_TIMEOUT_S = 3

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.reset()

    def reset(self) -> None:
        self.numbers = {True: 0, False: 0}
        self.crcs = {True: bytes(4), False: bytes(4)}

    def encode(self, from_master: bool, frame: Frame, connection_id: int, skip: int) -> bytes:
        state = LastPiece(self.settings) if frame.kind is Kind.FIRST else self
        number = struct.pack("<I", (state.numbers[from_master] + skip) % 2**32)
        flags = (not from_master) << 4 | frame.last << 3 | frame.ok << 2 | CODES[frame.kind]
        body = struct.pack("<H", connection_id % 2048 << 5 | flags) + frame.data
        if self.settings.tsp2:
            body += struct.pack("<H", connection_id) + number
        return body + struct.pack("<I", crc32c(state.crcs[from_master] + number + body))

    def read(self, from_master: bool, kind: Kind, raw: bytes) -> Frame:
        data = raw[2 : 2 + self.settings.data_bytes(from_master)]
        return Frame(kind, data, ok=bool(raw[0] & 4), last=bool(raw[0] & 8))

    def note(self, from_master: bool, kind: Kind, raw: bytes, skip: int) -> None:
        if kind is Kind.FIRST:
            self.reset()
        self.numbers[from_master] += 1 + skip
        self.crcs[from_master] = raw[-4:]

    def begin_data(self, indication: Indication) -> None:
        self.numbers = {True: indication.nonce, False: indication.nonce}

    def idle(self, from_master: bool) -> bytes:
        return b"\xff" * self.settings.frame_bytes(from_master)

    def pack_indication(self, indication: Indication) -> bytes:
        head = HEAD.pack(
            indication.version,
            indication.nonce,
            indication.signature,
            indication.config_signature,
            len(indication.config),
        )
        tail = TAIL.pack(indication.open_tmo_s, indication.active_wdt_ms)
        whole = head + indication.config + tail
        return whole + bytes([sum(whole) % 256])

    def unpack_indication(self, pieces: bytes) -> tuple[Indication, int]:
        head = HEAD.unpack_from(pieces.ljust(HEAD.size, b"\0"))
        version, nonce, signature, config_signature, length = head
        end = HEAD.size + length + TAIL.size
        whole = pieces.ljust(end + 1, b"\0")
        tmo, wdt = TAIL.unpack_from(whole, HEAD.size + length)
        if sum(whole[:end]) % 256 != whole[end]:
            # Timers of zero get a general abort.
            tmo = wdt = 0
        config = whole[HEAD.size : HEAD.size + length]
        return Indication(version, wdt, tmo, signature, config_signature, nonce, config), end + 1

    def pack_response(self, result: int, indication: Indication) -> bytes:
        echo = struct.pack("<I", indication.nonce) if result == ACCEPTED else b""
        return bytes([result]) + echo

    def unpack_response(self, pieces: bytes, indication: Indication) -> tuple[int, bool] | None:
        if pieces[0] != ACCEPTED:
            return pieces[0], True
        if len(pieces) < 5:
            return None
        return ACCEPTED, pieces[1:5] == struct.pack("<I", indication.nonce)

    @staticmethod
    def config_signature(config: bytes) -> int:
        return crc32c(config)

    @staticmethod
    def header(isote_id: int, number: int, fragments: int, resend: int) -> bytes:
        return struct.pack(">BHH", 0x49, number % 65536, isote_id)

    @staticmethod
    def read_header(header: bytes) -> tuple[int, int, int]:
        _, number, isote_id = struct.unpack(">BHH", header)
        return isote_id, number, 0

    @staticmethod
    def fragment_byte(position: int, is_spc: bool) -> int:
        return 0x0F if is_spc else 0xF0


if __name__ == "__main__":
    main(LastPiece)
