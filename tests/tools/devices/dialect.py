"""What the two devices' handshakes have in common: the words, and what each must supply."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import Enum, auto


class Kind(Enum):
    FIRST = auto()
    NEXT = auto()
    POLL = auto()
    ACK = auto()
    RESPONSE = auto()
    DATA = auto()
    CLOSE = auto()


@dataclass(frozen=True)
class Settings:
    id: int
    tsp2: bool
    input_bytes: int
    output_bytes: int
    active_wdt_ms: int
    open_tmo_s: int
    signature: int
    config: bytes | None
    refused_config: bytes | None

    def data_bytes(self, from_master: bool) -> int:
        return self.output_bytes if from_master else self.input_bytes

    def frame_bytes(self, from_master: bool) -> int:
        return self.data_bytes(from_master) + (12 if self.tsp2 else 6)


@dataclass(frozen=True)
class Frame:
    kind: Kind
    data: bytes = b""
    ok: bool = False
    last: bool = False


@dataclass(frozen=True)
class Indication:
    version: int
    active_wdt_ms: int
    open_tmo_s: int
    signature: int
    config_signature: int
    nonce: int
    config: bytes


class Dialect(ABC):
    """The bytes of one connection. It is told of each valid frame, in either direction."""

    VERSION: int
    PADDING: bytes
    CRC_BYTES: int
    POLLS_FOR_RESPONSE: bool
    ECHOES_PIECES: bool
    HAS_CLOSE: bool
    IDLE_RESETS: bool
    RESTARTS: bool
    STORES_CONFIG: bool
    PRELIMINARY_TIMEOUT_S: int

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        # The number of each side's next frame, by `from_master`.
        self.numbers = {True: 0, False: 0}

    @abstractmethod
    def encode(self, from_master: bool, frame: Frame, connection_id: int, skip: int) -> bytes:
        """The frame's bytes if it came next, or after `skip` other frames."""

    @abstractmethod
    def read(self, from_master: bool, kind: Kind, raw: bytes) -> Frame:
        """The fields of a frame, unchecked."""

    @abstractmethod
    def note(self, from_master: bool, kind: Kind, raw: bytes, skip: int) -> None:
        """Moves on past a valid frame."""

    @abstractmethod
    def begin_data(self, indication: Indication) -> None: ...

    @abstractmethod
    def idle(self, from_master: bool) -> bytes: ...

    @abstractmethod
    def pack_indication(self, indication: Indication) -> bytes: ...

    @abstractmethod
    def unpack_indication(self, pieces: bytes) -> tuple[Indication, int]:
        """The indication, with zeros for missing bytes, and the length that it should have."""

    @abstractmethod
    def pack_response(self, result: int, indication: Indication) -> bytes: ...

    @abstractmethod
    def unpack_response(self, pieces: bytes, indication: Indication) -> tuple[int, bool] | None:
        """The result and whether it answers this indication, once the response is whole."""

    @staticmethod
    @abstractmethod
    def config_signature(config: bytes) -> int: ...

    @staticmethod
    @abstractmethod
    def header(isote_id: int, number: int, fragments: int, resend: int) -> bytes: ...

    @staticmethod
    @abstractmethod
    def read_header(header: bytes) -> tuple[int, int, int]:
        """The IsoTE id, the message number and the count of resends."""

    @staticmethod
    @abstractmethod
    def fragment_byte(position: int, is_spc: bool) -> int: ...


def crc_table(polynomial: int, width: int, reflected: bool) -> list[int]:
    """The table for a bytewise CRC. A reflected one takes its polynomial reflected."""
    table = []
    for byte in range(256):
        value = byte if reflected else byte << (width - 8)
        for _ in range(8):
            if reflected:
                value = value >> 1 ^ (polynomial if value & 1 else 0)
            else:
                value = (value << 1 ^ (polynomial if value >> (width - 1) else 0)) % (1 << width)
        table.append(value)
    return table
