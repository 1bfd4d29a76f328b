"""Runs pyprofibus on a serial port, as a master or as its dummy slave.

Usage: pyprofibus_peer.py master|slave PORT

The master is station 2, and its slave is station 8 with one byte each way.
"""

import contextlib
import os
import select
import signal
import sys
import time
import tty

from pyprofibus.dp import DpCfgDataElement
from pyprofibus.dp_master import DPM1, DpSlaveDesc
from pyprofibus.fdl import FdlTelegram
from pyprofibus.phy_dummy import CpPhyDummySlave
from pyprofibus.phy_serial import CpPhySerial
from pyprofibus.util import ProfibusError

IDLE_SECONDS = 0.03
# A test that waits for a line from this program must not wait for ever.
LIFE_SECONDS = 900


def be_master(path: str) -> None:
    port = CpPhySerial(port=path)
    port.setConfig(baudrate=19200)
    master, slave = DPM1(phy=port, masterAddr=2), DpSlaveDesc()
    slave.slaveAddr, slave.inputSize, slave.outputSize = 8, 1, 1
    slave.setPrmTelegram.da = slave.chkCfgTelegram.da = 8
    slave.setPrmTelegram.identNumber = slave.identNumber = 0x0005
    slave.setUserPrmData(bytes([5, 0]))
    slave.setCfgDataElements([DpCfgDataElement(0x10, b""), DpCfgDataElement(0x20, b"")])
    slave.setWatchdog(3000)
    master.addSlave(slave)
    master.initialize()
    announced = False
    while True:
        slave.setMasterOutData(bytearray(1))
        try:
            master.run()
        except ProfibusError as error:
            print(error, file=sys.stderr)
        if slave.getMasterInData() is not None and not announced:
            print("data exchange", flush=True)
            announced = True
        time.sleep(0.002)


def be_slave(path: str) -> None:
    """The dummy slave has no port of its own, so this frames the requests for it."""
    port, dummy = os.open(path, os.O_RDWR | os.O_NOCTTY), CpPhyDummySlave(echoDXSize=1)
    tty.setraw(port)
    print("ready", flush=True)
    heard = bytearray()
    while True:
        if not select.select([port], [], [], IDLE_SECONDS)[0]:
            heard.clear()
            continue
        heard += os.read(port, 4096)
        while heard and 0 < (size := FdlTelegram.getSizeFromRaw(heard)) <= len(heard):
            request, heard = heard[:size], heard[size:]
            with contextlib.suppress(ProfibusError):
                control = FdlTelegram.fromRawData(request).fc or 0
                is_sdn = control & 0x0F in (FdlTelegram.FC_SDN_LO, FdlTelegram.FC_SDN_HI)
                dummy.sendData(request, srd=bool(control & FdlTelegram.FC_REQ) and not is_sdn)
            os.write(port, dummy.pollData() or b"")


if __name__ == "__main__":
    signal.alarm(LIFE_SECONDS)
    {"master": be_master, "slave": be_slave}[sys.argv[1]](sys.argv[2])
