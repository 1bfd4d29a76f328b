"""Runs PyPI's `cm-ethernetip` as a peer: `cm_ethernetip_peer.py adapter|target|originator OWN [OTHER]`.

It serves until standard input ends. The assemblies are those of fixtures/cip-safety-peer.yaml.
"""

import asyncio
import contextlib
import ipaddress
import sys

from ethernetip import safety
from ethernetip.cip.identity_info import IdentityInfo
from ethernetip.device.virtual_device import VirtualDevice
from ethernetip.protocol.eip_scanner import EipScanner
from ethernetip.protocol.eip_udp_transport import EipUdpTransport

SNN = safety.SafetyNetworkNumber(bytes.fromhex("c912b4008d4d"))
CONFIGURATION, NONE, OUTPUT, INPUT, CLASS_1_OUTPUT, CLASS_1_INPUT = (
    0x97,
    0xC7,
    0x11,
    0x21,
    0x96,
    0x64,
)
SIZES = {CONFIGURATION: 0, NONE: 0, OUTPUT: 1, INPUT: 4, CLASS_1_OUTPUT: 4, CLASS_1_INPUT: 4}
EPI_US = 50_000
PINGS = 19
EXPECTATION_TICKS = 3125
GET_VENDOR = (0x0E, bytes.fromhex("200124013001"))


def unid(address: str) -> safety.UniqueNetworkId:
    return safety.UniqueNetworkId(SNN, int(ipaddress.IPv4Address(address)))


async def start_target(own: str, is_safety: bool) -> None:
    identity = IdentityInfo(1, 12, 26, 1, 1, 0xC0FFEE42, "peer")
    if is_safety:
        device = safety.SafetyDevice(identity, own, SNN, unid(own).node_address)
    else:
        device = VirtualDevice(identity, own)
    for instance, size in SIZES.items():
        device.add_assembly(instance, size)
    await device.start()


async def originate_once(udp: EipUdpTransport, own: str, target: str) -> None:
    """Opens both connections, and keeps them until the TCP connection fails."""
    common = {
        "config_assembly": CONFIGURATION,
        "format": safety.SafetyFormat.EXTENDED,
        "tunid": unid(target),
        "ounid": unid(own),
        "ping_interval_multiplier": PINGS,
        "time_coord_msg_min_multiplier": 0,
        "network_time_expectation_multiplier": EXPECTATION_TICKS,
        "initial_timestamp": 0,
        "initial_rollover_value": 0,
    }
    output = safety.SafetyForwardOpenConfig(
        OUTPUT,
        NONE,
        consumed_data_size=SIZES[OUTPUT],
        ot_rpi=EPI_US,
        to_rpi=EPI_US * PINGS,
        to_connection_size=6,
        **common,
    )
    inputs = safety.SafetyForwardOpenConfig(
        NONE,
        INPUT,
        produced_data_size=SIZES[INPUT],
        ot_rpi=EPI_US * PINGS,
        to_rpi=EPI_US,
        ot_connection_size=6,
        **common,
    )
    scanner = EipScanner()
    await scanner.connect(target)
    pair = await safety.SafetyScannerConnection.open(
        scanner, udp, output, inputs, 0x1234, 0x89ABCDEF
    )
    try:
        while True:
            await asyncio.sleep(0.1)
            await scanner.send_explicit(*GET_VENDOR)
    finally:
        await pair.close()


async def originate(own: str, target: str) -> None:
    udp = EipUdpTransport(own)
    await udp.start()
    while True:
        with contextlib.suppress(OSError, EOFError, RuntimeError):
            await originate_once(udp, own, target)
        await asyncio.sleep(0.1)


async def serve(kind: str, own: str, other: str = "") -> None:
    if kind == "originator":
        running = asyncio.create_task(originate(own, other))
    else:
        running = asyncio.create_task(start_target(own, kind == "target"))
        await running
    print("ready", flush=True)
    await asyncio.to_thread(sys.stdin.read)
    running.cancel()


if __name__ == "__main__":
    asyncio.run(serve(*sys.argv[1:]))
