"""Runs PyPI's `ethernetip` scanner: `ethernetip_scanner.py TARGET`.

It opens the class 1 connection of fixtures/cip-safety-peer.yaml, sets bit 0 of its outputs, and
prints the first inputs that are not zero. It closes the connection when standard input ends.
"""

import sys
import time

import ethernetip

CONFIGURATION, OUTPUT, INPUT = 0x97, 0x96, 0x64
RPI_MS = 50


def main(target: str) -> None:
    scanner = ethernetip.EtherNetIP(target)
    session = scanner.explicit_conn(target)
    session.registerSession()
    inputs = scanner.registerAssembly(scanner.ENIP_IO_TYPE_INPUT, 4, INPUT, session)
    outputs = scanner.registerAssembly(scanner.ENIP_IO_TYPE_OUTPUT, 4, OUTPUT, session)
    outputs[0] = True
    scanner.startIO()
    try:
        status = session.sendFwdOpenReq(
            INPUT, OUTPUT, CONFIGURATION, multiplier=4, torpi=RPI_MS, otrpi=RPI_MS
        )
        if status != 0:
            sys.exit(f"the Forward_Open gave {status}")
        session.produce()
        deadline = time.monotonic() + 10
        while not any(inputs) and time.monotonic() < deadline:
            time.sleep(0.05)
        time.sleep(0.2)
        print([index for index, bit in enumerate(inputs) if bit], flush=True)
        sys.stdin.read()
        session.stopProduce()
        session.sendFwdCloseReq(INPUT, OUTPUT, CONFIGURATION)
    finally:
        scanner.stopIO()


if __name__ == "__main__":
    main(sys.argv[1])
