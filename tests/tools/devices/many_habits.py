"""A device with many habits of real safety protocols: fixtures/profiles/many-habits.yaml."""

import struct
import zlib

from device import main
from dialect import Dialect, Frame, Indication, Kind, Settings, crc_table

CODES = {
    Kind.FIRST: 1,
    Kind.NEXT: 2,
    Kind.ACK: 2,
    Kind.POLL: 3,
    Kind.RESPONSE: 3,
    Kind.DATA: 4,
    Kind.CLOSE: 5,
}
RESET = 7
DATA_SEED = 0x1F2E3D4C
FIELDS = struct.Struct("<BIHIIH")
TABLE_24 = crc_table(0x5D6DCB, 24, reflected=False)
TABLE_16 = crc_table(0xA001, 16, reflected=True)


def crc24(data: bytes, register: int) -> int:
    for byte in data:
        register = (register << 8 & 0xFFFFFF) ^ TABLE_24[register >> 16 ^ byte]
    return register


def crc16(data: bytes) -> int:
    register = 0xFFFF
    for byte in data:
        register = register >> 8 ^ TABLE_16[(register ^ byte) & 0xFF]
    return register


class ManyHabits(Dialect):
    VERSION = 3
    PADDING = b"\xff"
    CRC_BYTES = 5
    POLLS_FOR_RESPONSE = True
    ECHOES_PIECES = True
    HAS_CLOSE = True
    IDLE_RESETS = True
    RESTARTS = True
    STORES_CONFIG = False
    PRELIMINARY_TIMEOUT_S = 32

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.reset()

    def reset(self) -> None:
        self.numbers = {True: 1, False: 1}
        self.toggles = {True: 1, False: 1}
        self.crcs = {True: bytes(3), False: bytes(3)}
        self.in_data = False

    def number(self, from_master: bool, skip: int) -> int:
        number = self.numbers[from_master]
        for _ in range(skip):
            number = (number * 1664525 + 1013904223 if self.in_data else number + 1) & 0xFFFFFFFF
        return number

    def seal(
        self, from_master: bool, flags: int, data: bytes, connection_id: int, number: int
    ) -> bytes:
        counter = struct.pack(">I", number)
        address = struct.pack(">H", connection_id) + counter if self.settings.tsp2 else b""
        body = bytes([flags]) + address + data
        direction = b"M" if from_master else b"S"
        covered = self.crcs[not from_master] + direction + counter + body
        signature = struct.pack(">I", self.settings.signature if self.in_data else 0)
        second = crc16(signature + bytes(byte ^ 0xFF for byte in data) + counter)
        first = crc24(covered, 0xFEDCBA ^ connection_id)
        return body + first.to_bytes(3, "big") + second.to_bytes(2, "little")

    def encode(self, from_master: bool, frame: Frame, connection_id: int, skip: int) -> bytes:
        state = ManyHabits(self.settings) if frame.kind is Kind.FIRST else self
        toggle = (state.toggles[from_master] + skip) % 2
        flags = CODES[frame.kind] << 5 | toggle << 4 | frame.ok << 3
        number = state.number(from_master, skip)
        return state.seal(from_master, flags, frame.data, connection_id, number)

    def read(self, from_master: bool, kind: Kind, raw: bytes) -> Frame:
        return Frame(kind, raw[7 if self.settings.tsp2 else 1 : -5], ok=bool(raw[0] & 8))

    def note(self, from_master: bool, kind: Kind, raw: bytes, skip: int) -> None:
        if kind is Kind.FIRST:
            self.reset()
        self.numbers[from_master] = self.number(from_master, 1 + skip)
        self.toggles[from_master] += 1 + skip
        self.crcs[from_master] = raw[-5:-2]

    def begin_data(self, indication: Indication) -> None:
        self.numbers = {True: DATA_SEED, False: DATA_SEED}
        self.in_data = True

    def idle(self, from_master: bool) -> bytes:
        data = bytes(self.settings.data_bytes(from_master))
        blank = ManyHabits(self.settings)
        return blank.seal(from_master, RESET << 5 | 1 << 4, data, self.settings.id, 0)

    def pack_indication(self, indication: Indication) -> bytes:
        unused = self.settings.config is None
        fields = FIELDS.pack(
            indication.version,
            indication.active_wdt_ms,
            indication.open_tmo_s,
            indication.signature,
            0xFFFFFFFF if unused else indication.config_signature,
            len(indication.config),
        )
        return fields + indication.config

    def unpack_indication(self, pieces: bytes) -> tuple[Indication, int]:
        *fields, length = FIELDS.unpack_from(pieces.ljust(FIELDS.size, b"\0"))
        version, wdt, tmo, signature, config_signature = fields
        config = pieces[FIELDS.size : FIELDS.size + length]
        indication = Indication(version, wdt, tmo, signature, config_signature, 0, config)
        return indication, FIELDS.size + length

    def pack_response(self, result: int, indication: Indication) -> bytes:
        return b"RESP" + bytes([result])

    def unpack_response(self, pieces: bytes, indication: Indication) -> tuple[int, bool] | None:
        return (pieces[4], True) if len(pieces) >= 5 else None

    @staticmethod
    def config_signature(config: bytes) -> int:
        return zlib.crc32(config)

    @staticmethod
    def header(isote_id: int, number: int, fragments: int, resend: int) -> bytes:
        word = 2 << 14 | min(resend, 3) << 12 | number % 4096
        return struct.pack("<HB", isote_id, fragments % 256) + struct.pack(">H", word)

    @staticmethod
    def read_header(header: bytes) -> tuple[int, int, int]:
        word = int.from_bytes(header[3:5], "big")
        return int.from_bytes(header[:2], "little"), word % 4096, word >> 12 & 3

    @staticmethod
    def fragment_byte(position: int, is_spc: bool) -> int:
        return (position + 0x80 * is_spc) % 256


if __name__ == "__main__":
    main(ManyHabits)
