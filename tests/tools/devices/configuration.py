"""Reads what a device needs from a bench file."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from dialect import Settings

Address = tuple[str, int]


@dataclass(frozen=True)
class SpcSettings:
    id: int
    input_bytes: int
    output_bytes: int


@dataclass(frozen=True)
class IsoteSettings:
    id: int
    local: Address
    remote: Address
    production_rate: float
    resends: int
    rate: float
    modules: tuple[Settings | SpcSettings, ...]


def seconds(text: object) -> float:
    match = re.fullmatch(r"([\d.]+)\s*(ms|s)?", str(text))
    if not match:
        raise ValueError(f"not a time: {text}")
    return float(match[1]) / (1000 if match[2] == "ms" else 1)


def address(text: str) -> Address:
    host, port = text.split(":")
    return host, int(port)


def read_module(module: dict[str, Any], folder: Path) -> Settings | SpcSettings:
    if module["type"] == "spc":
        return SpcSettings(module["id"], module["input_bytes"], module["output_bytes"])
    files = module.get("slave_config", {})
    config, refused = (
        (folder / files[key]).read_bytes() if key in files else None for key in ("file", "refused")
    )
    return Settings(
        id=module["id"],
        tsp2=module["format"] == "TSP2",
        input_bytes=module["input_bytes"],
        output_bytes=module["output_bytes"],
        active_wdt_ms=round(1000 * seconds(module["active_wdt"])),
        open_tmo_s=round(seconds(module["open_tmo"])),
        signature=module["slave_config_signature"],
        config=config,
        refused_config=refused,
    )


def read_bench(path: Path) -> tuple[bool, list[IsoteSettings]]:
    """Whether the device is the master, and its IsoTE connections."""
    bench = yaml.safe_load(path.read_text())
    device, harness = address(bench["device"]["address"]), address(bench["harness"]["address"])
    connections = [
        IsoteSettings(
            id=isote["id"],
            local=(device[0], isote.get("device_port", device[1])),
            remote=(isote.get("harness_ip", harness[0]), isote.get("harness_port", harness[1])),
            production_rate=seconds(isote["production_rate"]),
            resends=isote.get("resends", 0),
            rate=seconds(isote.get("rate", 0)),
            modules=tuple(
                read_module(module, path.parent)
                for module in sorted(isote["modules"], key=lambda module: module["index"])
            ),
        )
        for isote in bench["isote"]
    ]
    return bench["device"]["role"] == "master", connections
