<?xml version="1.0" encoding="UTF-8"?>
<testsuites name="isotest" tests="4" failures="1" errors="0" time="4.159">
  <testsuite name="suites&#x2f;common&#x2f;10-data.yaml" tests="1" failures="1" errors="0" skipped="0" time="0.376" timestamp="2026-01-01T00:00:00">
    <properties>
      <property name="isotest" value="0.1.0"/>
      <property name="profile" value="reference"/>
      <property name="profile_standing" value="This layout is the isotest project&#x27;s own assumption: it fits every size that HIMA publishes, and has never been compared with a HIMA device."/>
      <property name="seed" value="1"/>
      <property name="firmware" value="isotest simulator 0.1.0 (standard, fault sequence-window-of-two)"/>
    </properties>
    <testcase name="slave.seq.wrong-number.one-ahead@17" classname="suites&#x2f;common&#x2f;10-data.yaml" time="0.376">
      <failure type="FAULT-4" message="FAULT-4: expected no answer to DATA_OUT with sequence number 2829967990 in place of 2829967989, but the device answered it with DATA_IN">requirement: FAULT-4: Loss is detected (IEC 61784-3). (HI 801 465 E, 3)
expected: no answer to DATA_OUT with sequence number 2829967990 in place of 2829967989
actual: the device answered it with DATA_IN
frames: 149, 152
step: suites&#x2f;common&#x2f;10-data.yaml:78
</failure>
      <system-out>A data frame with another number than the expected one is rejected (one-ahead)
requirements: FAULT-4, SEQ-1, FAULT-3
capture: captures&#x2f;slave.seq.wrong-number.one-ahead@17.pcapng
rerun: isotest run --bench fixtures&#x2f;benches&#x2f;sample.yaml --seed 1 --simulated --fault sequence-window-of-two --filter slave.seq.wrong-number.one-ahead@17
reset: done
</system-out>
    </testcase>
  </testsuite>
  <testsuite name="suites&#x2f;common&#x2f;30-watchdog.yaml" tests="1" failures="0" errors="0" skipped="0" time="3.430" timestamp="2026-01-01T00:00:00">
    <properties>
      <property name="isotest" value="0.1.0"/>
      <property name="profile" value="reference"/>
      <property name="profile_standing" value="This layout is the isotest project&#x27;s own assumption: it fits every size that HIMA publishes, and has never been compared with a HIMA device."/>
      <property name="seed" value="1"/>
      <property name="firmware" value="isotest simulator 0.1.0 (standard, fault sequence-window-of-two)"/>
    </properties>
    <testcase name="slave.wdt.measure@17" classname="suites&#x2f;common&#x2f;30-watchdog.yaml" time="3.430">
      <system-out>ActiveWDT, measured by bisection
requirements: WDT-1, WDT-2
capture: captures&#x2f;slave.wdt.measure@17.pcapng
rerun: isotest run --bench fixtures&#x2f;benches&#x2f;sample.yaml --seed 1 --simulated --fault sequence-window-of-two --filter slave.wdt.measure@17
active_wdt: 200.075 ms (allowed: 188.75 ms to 221.25 ms)
</system-out>
    </testcase>
  </testsuite>
  <testsuite name="suites&#x2f;slave&#x2f;40-results.yaml" tests="1" failures="0" errors="0" skipped="1" time="0.000" timestamp="2026-01-01T00:00:00">
    <properties>
      <property name="isotest" value="0.1.0"/>
      <property name="profile" value="reference"/>
      <property name="profile_standing" value="This layout is the isotest project&#x27;s own assumption: it fits every size that HIMA publishes, and has never been compared with a HIMA device."/>
      <property name="seed" value="1"/>
      <property name="firmware" value="isotest simulator 0.1.0 (standard, fault sequence-window-of-two)"/>
    </properties>
    <testcase name="slave.result.cannot-handle" classname="suites&#x2f;slave&#x2f;40-results.yaml" time="0.000">
      <skipped>add `slave_config.refused`, a configuration that the application turns down</skipped>
      <system-out>A configuration that the application refuses gets CONFIG_CANNOT_HANDLE, and is not stored
requirements: RESULT-08, OPEN-5
rerun: isotest run --bench fixtures&#x2f;benches&#x2f;sample.yaml --seed 1 --simulated --fault sequence-window-of-two --filter slave.result.cannot-handle
</system-out>
    </testcase>
  </testsuite>
  <testsuite name="suites&#x2f;slave&#x2f;75-process-data.yaml" tests="1" failures="0" errors="0" skipped="0" time="0.352" timestamp="2026-01-01T00:00:00">
    <properties>
      <property name="isotest" value="0.1.0"/>
      <property name="profile" value="reference"/>
      <property name="profile_standing" value="This layout is the isotest project&#x27;s own assumption: it fits every size that HIMA publishes, and has never been compared with a HIMA device."/>
      <property name="seed" value="1"/>
      <property name="firmware" value="isotest simulator 0.1.0 (standard, fault sequence-window-of-two)"/>
    </properties>
    <testcase name="slave.data.outputs@17" classname="suites&#x2f;slave&#x2f;75-process-data.yaml" time="0.352">
      <system-out>Outputs reach the application unchanged
requirements: DATA-1
capture: captures&#x2f;slave.data.outputs@17.pcapng
rerun: isotest run --bench fixtures&#x2f;benches&#x2f;sample.yaml --seed 1 --simulated --fault sequence-window-of-two --filter slave.data.outputs@17
read outputs 17: done: 0126
read outputs 17: done: 668b
read outputs 17: done: ffff
</system-out>
    </testcase>
  </testsuite>
</testsuites>
