<?xml version="1.0" encoding="UTF-8"?>
<testsuites name="isotest" tests="7" failures="4" errors="0" time="26.869">
  <testsuite name="suites&#x2f;isofast&#x2f;common&#x2f;10-data.yaml" tests="1" failures="0" errors="0" skipped="0" time="0.656" timestamp="2026-01-01T00:00:00">
    <properties>
      <property name="isotest" value="0.1.0"/>
      <property name="protocol" value="isofast"/>
      <property name="profile" value="reference"/>
      <property name="profile_standing" value="HIMA publishes neither the bytes nor the handshake, so both are the isotest project&#x27;s own assumption. They fit every published size, and have never been compared with a HIMA device."/>
      <property name="seed" value="1"/>
      <property name="firmware" value="isotest simulator 0.1.0 (standard, fault watchdog-late)"/>
    </properties>
    <testcase name="slave.seq.wrong-number.one-ahead@17" classname="suites.isofast.common.10-data" time="0.656">
      <system-out>A data frame with another number than the expected one is rejected (one-ahead)
requirements: FAULT-4, SEQ-1, FAULT-3
capture: captures&#x2f;slave.seq.wrong-number.one-ahead@17.pcapng
rerun: isotest run --bench fixtures&#x2f;benches&#x2f;sample.yaml --seed 1 --simulated --fault watchdog-late --filter slave.seq.wrong-number.one-ahead@17
reset: done
</system-out>
    </testcase>
  </testsuite>
  <testsuite name="suites&#x2f;isofast&#x2f;common&#x2f;25-isote.yaml" tests="1" failures="1" errors="0" skipped="0" time="4.090" timestamp="2026-01-01T00:00:00">
    <properties>
      <property name="isotest" value="0.1.0"/>
      <property name="protocol" value="isofast"/>
      <property name="profile" value="reference"/>
      <property name="profile_standing" value="HIMA publishes neither the bytes nor the handshake, so both are the isotest project&#x27;s own assumption. They fit every published size, and have never been compared with a HIMA device."/>
      <property name="seed" value="1"/>
      <property name="firmware" value="isotest simulator 0.1.0 (standard, fault watchdog-late)"/>
    </properties>
    <testcase name="slave.isote.neighbours.expiry@17" classname="suites.isofast.common.25-isote" time="4.090">
      <failure type="TE-7" message="TE-7: expected the connection to be closed 220 ms after the last valid frame, but the device accepted a frame after 222.5 ms">cause: ActiveWDT expires late: at 232.812 ms ± 3.438 ms, not 200 ms (WDT-1); 4 tests fail from it
requirement: WDT-1: An open connection closes when ActiveWDT passes without a valid message. (HI 801 465 E, 5.1)
not decided: TE-7
basis: manual: a published rule
expected: the connection to be closed 220 ms after the last valid frame
actual: the device accepted a frame after 222.5 ms
frames: 188, 277, 279
step: suites&#x2f;isofast&#x2f;common&#x2f;25-isote.yaml:256
</failure>
      <system-out>One connection&#x27;s expiry and reopening leave the others alone
requirements: TE-7
capture: captures&#x2f;slave.isote.neighbours.expiry@17.pcapng
rerun: isotest run --bench fixtures&#x2f;benches&#x2f;sample.yaml --seed 1 --simulated --fault watchdog-late --filter slave.isote.neighbours.expiry@17
note: attempt 1: TE-7: expected the connection to be closed 220 ms after the last valid frame, but the device accepted a frame after 222.5 ms (frame 93)
note: attempt 2: TE-7: expected the connection to be closed 220 ms after the last valid frame, but the device accepted a frame after 222.5 ms (frame 186)
note: attempt 3: TE-7: expected the connection to be closed 220 ms after the last valid frame, but the device accepted a frame after 222.5 ms (frame 279)
still_open_after: 222.5 ms (allowed: at most 220 ms)
read bad_receive_count 17: done: 5
read bad_receive_count 17: done: 5
read bad_receive_count 17: done: 5
read bad_receive_count 17: done: 5
</system-out>
    </testcase>
  </testsuite>
  <testsuite name="suites&#x2f;isofast&#x2f;common&#x2f;30-watchdog.yaml" tests="3" failures="3" errors="0" skipped="0" time="21.770" timestamp="2026-01-01T00:00:00">
    <properties>
      <property name="isotest" value="0.1.0"/>
      <property name="protocol" value="isofast"/>
      <property name="profile" value="reference"/>
      <property name="profile_standing" value="HIMA publishes neither the bytes nor the handshake, so both are the isotest project&#x27;s own assumption. They fit every published size, and have never been compared with a HIMA device."/>
      <property name="seed" value="1"/>
      <property name="firmware" value="isotest simulator 0.1.0 (standard, fault watchdog-late)"/>
    </properties>
    <testcase name="slave.wdt.long-gap@17" classname="suites.isofast.common.30-watchdog" time="7.520">
      <failure type="WDT-1" message="WDT-1: expected the connection to be closed 220 ms after the last valid frame, but the device accepted a frame after 222.5 ms">cause: ActiveWDT expires late: at 232.812 ms ± 3.438 ms, not 200 ms (WDT-1); 4 tests fail from it
requirement: WDT-1: An open connection closes when ActiveWDT passes without a valid message. (HI 801 465 E, 5.1)
basis: manual: a published rule
expected: the connection to be closed 220 ms after the last valid frame
actual: the device accepted a frame after 222.5 ms
frames: 379, 468, 471
step: suites&#x2f;isofast&#x2f;common&#x2f;30-watchdog.yaml:38
</failure>
      <system-out>A gap just longer than ActiveWDT closes the connection
requirements: WDT-1, FAULT-5, WDT-3, TE-7
capture: captures&#x2f;slave.wdt.long-gap@17.pcapng
rerun: isotest run --bench fixtures&#x2f;benches&#x2f;sample.yaml --seed 1 --simulated --fault watchdog-late --filter slave.wdt.long-gap@17
note: attempt 1: WDT-1: expected the connection to be closed 220 ms after the last valid frame, but the device accepted a frame after 222.5 ms (frame 157)
note: attempt 2: WDT-1: expected the connection to be closed 220 ms after the last valid frame, but the device accepted a frame after 222.5 ms (frame 314)
note: attempt 3: WDT-1: expected the connection to be closed 220 ms after the last valid frame, but the device accepted a frame after 222.5 ms (frame 471)
still_open_after: 222.5 ms (allowed: at most 220 ms)
read bad_receive_count 17: done: 5
read bad_receive_count 17: done: 5
read bad_receive_count 17: done: 5
read bad_receive_count 17: done: 5
read bad_receive_count 17: done: 5
read bad_receive_count 17: done: 5
</system-out>
    </testcase>
    <testcase name="slave.wdt.not-fed.idle@17" classname="suites.isofast.common.30-watchdog" time="1.170">
      <failure type="WDT-3" message="WDT-3: expected the connection to be closed 220 ms after the last valid frame, but the device accepted a frame after 222.5 ms">cause: ActiveWDT expires late: at 232.812 ms ± 3.438 ms, not 200 ms (WDT-1); 4 tests fail from it
requirement: WDT-1: An open connection closes when ActiveWDT passes without a valid message. (HI 801 465 E, 5.1)
not decided: WDT-3
basis: manual: a published rule
expected: the connection to be closed 220 ms after the last valid frame
actual: the device accepted a frame after 222.5 ms
frames: 379, 468, 471
step: suites&#x2f;isofast&#x2f;common&#x2f;30-watchdog.yaml:93
</failure>
      <system-out>IDLE frames do not keep the connection open
requirements: WDT-3
capture: captures&#x2f;slave.wdt.not-fed.idle@17.pcapng
rerun: isotest run --bench fixtures&#x2f;benches&#x2f;sample.yaml --seed 1 --simulated --fault watchdog-late --filter slave.wdt.not-fed.idle@17
note: attempt 1: WDT-3: expected the connection to be closed 220 ms after the last valid frame, but the device accepted a frame after 222.5 ms (frame 157)
note: attempt 2: WDT-3: expected the connection to be closed 220 ms after the last valid frame, but the device accepted a frame after 222.5 ms (frame 314)
note: attempt 3: WDT-3: expected the connection to be closed 220 ms after the last valid frame, but the device accepted a frame after 222.5 ms (frame 471)
still_open_after: 222.5 ms (allowed: at most 220 ms)
</system-out>
    </testcase>
    <testcase name="slave.wdt.measure@17" classname="suites.isofast.common.30-watchdog" time="13.080">
      <failure type="WDT-1" message="WDT-1: expected expiry after 188.75 ms to 221.25 ms, but the connection was still open after a gap of 229.375 ms">cause: ActiveWDT expires late: at 232.812 ms ± 3.438 ms, not 200 ms (WDT-1); 4 tests fail from it
requirement: WDT-1: An open connection closes when ActiveWDT passes without a valid message. (HI 801 465 E, 5.1)
basis: manual: a published rule
expected: expiry after 188.75 ms to 221.25 ms
actual: the connection was still open after a gap of 229.375 ms
frames: 551, 643, 646
step: suites&#x2f;isofast&#x2f;common&#x2f;30-watchdog.yaml:189
</failure>
      <system-out>ActiveWDT, measured by bisection
requirements: WDT-1, WDT-2
capture: captures&#x2f;slave.wdt.measure@17.pcapng
rerun: isotest run --bench fixtures&#x2f;benches&#x2f;sample.yaml --seed 1 --simulated --fault watchdog-late --filter slave.wdt.measure@17
active_wdt: 232.812 ms (allowed: 188.75 ms to 221.25 ms)
read bad_receive_count 17: done: 18
read bad_receive_count 17: done: 18
read bad_receive_count 17: done: 18
read bad_receive_count 17: done: 18
read bad_receive_count 17: done: 18
read bad_receive_count 17: done: 18
read bad_receive_count 17: done: 18
read bad_receive_count 17: done: 18
</system-out>
    </testcase>
  </testsuite>
  <testsuite name="suites&#x2f;isofast&#x2f;slave&#x2f;40-results.yaml" tests="1" failures="0" errors="0" skipped="1" time="0.000" timestamp="2026-01-01T00:00:00">
    <properties>
      <property name="isotest" value="0.1.0"/>
      <property name="protocol" value="isofast"/>
      <property name="profile" value="reference"/>
      <property name="profile_standing" value="HIMA publishes neither the bytes nor the handshake, so both are the isotest project&#x27;s own assumption. They fit every published size, and have never been compared with a HIMA device."/>
      <property name="seed" value="1"/>
      <property name="firmware" value="isotest simulator 0.1.0 (standard, fault watchdog-late)"/>
    </properties>
    <testcase name="slave.result.cannot-handle" classname="suites.isofast.slave.40-results" time="0.000">
      <skipped>add `slave_config.refused`, a configuration that the application turns down</skipped>
      <system-out>A configuration that the application refuses gets CONFIG_CANNOT_HANDLE, and is not stored
requirements: RESULT-08, OPEN-5
rerun: isotest run --bench fixtures&#x2f;benches&#x2f;sample.yaml --seed 1 --simulated --fault watchdog-late --filter slave.result.cannot-handle
</system-out>
    </testcase>
  </testsuite>
  <testsuite name="suites&#x2f;isofast&#x2f;slave&#x2f;75-process-data.yaml" tests="1" failures="0" errors="0" skipped="0" time="0.352" timestamp="2026-01-01T00:00:00">
    <properties>
      <property name="isotest" value="0.1.0"/>
      <property name="protocol" value="isofast"/>
      <property name="profile" value="reference"/>
      <property name="profile_standing" value="HIMA publishes neither the bytes nor the handshake, so both are the isotest project&#x27;s own assumption. They fit every published size, and have never been compared with a HIMA device."/>
      <property name="seed" value="1"/>
      <property name="firmware" value="isotest simulator 0.1.0 (standard, fault watchdog-late)"/>
    </properties>
    <testcase name="slave.data.outputs@17" classname="suites.isofast.slave.75-process-data" time="0.352">
      <system-out>Outputs reach the application unchanged
requirements: DATA-1
capture: captures&#x2f;slave.data.outputs@17.pcapng
rerun: isotest run --bench fixtures&#x2f;benches&#x2f;sample.yaml --seed 1 --simulated --fault watchdog-late --filter slave.data.outputs@17
read outputs 17: done: 0126
read outputs 17: done: 668b
read outputs 17: done: ffff
</system-out>
    </testcase>
  </testsuite>
</testsuites>
