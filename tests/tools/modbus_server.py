"""A pymodbus server for the Modbus tests: `modbus_server.py PORT`, until standard input ends.

It is unit 7 on 127.0.0.1. Input register N holds 0x1000 + N, odd discrete inputs are set, and the
coils and holding registers start at zero. Each table has 400 entries.
"""

import asyncio
import sys

from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

UNIT = 7
SIZE = 400


async def serve(port: int) -> None:
    coils = SimData(0, values=[False] * SIZE, datatype=DataType.BITS)
    discrete = SimData(0, values=[n % 2 == 1 for n in range(SIZE)], datatype=DataType.BITS)
    holding = SimData(0, values=[0] * SIZE, datatype=DataType.REGISTERS)
    inputs = SimData(0, values=[0x1000 + n for n in range(SIZE)], datatype=DataType.REGISTERS)
    device = SimDevice(UNIT, simdata=([coils], [discrete], [holding], [inputs]))
    server = ModbusTcpServer(device, address=("127.0.0.1", port))
    await server.serve_forever(background=True)
    print("ready", flush=True)
    await asyncio.to_thread(sys.stdin.read)
    await server.shutdown()


if __name__ == "__main__":
    asyncio.run(serve(int(sys.argv[1])))
