# ActiveWDT. A gap is timed from the harness's last valid frame, and the device is then sent the
# next one: whether it answers shows whether the connection was still open.
version: 1
device: both
groups:
  # Wrong frames start halfway, so that a timer which only the first of them restarts is late too.
  stall_half_the_wdt:
    steps:
      - stall: { for: "if(active_wdt >= least_wdt, active_wdt / 2, 0ms)" }
tests:
  - id: wdt.short-gap
    title: A gap just shorter than ActiveWDT leaves the connection open
    requirements: [WDT-2]
    for_each: connection
    steps:
      - connect
      - expect_open: { just_before: active_wdt }
      - expect_open: { just_before: active_wdt }
      - exchange

  - id: wdt.short-silence
    title: Losing every message for less than ActiveWDT leaves the connection open
    requirements: [WDT-2, FAULT-4]
    for_each: isote
    steps:
      - connect
      - stall: { silent: true }
      - expect_open: { just_before: active_wdt }

  - id: wdt.long-gap
    title: A gap just longer than ActiveWDT closes the connection
    purpose: The other connections keep running, and must not keep this one open.
    requirements: [WDT-1, FAULT-5, WDT-3, TE-7]
    for_each: connection
    alone: true
    steps:
      - connect
      - expect_closed: { just_after: active_wdt }

  - id: wdt.long-silence
    title: Losing every message for longer than ActiveWDT closes the connection
    requirements: [WDT-1, FAULT-4]
    tags: [control-case]
    for_each: isote
    steps:
      - connect
      - stall: { silent: true }
      - expect_closed: { just_after: active_wdt }

  - id: wdt.late-frame
    title: A frame that comes long after ActiveWDT does not revive the connection
    requirements: [FAULT-5, WDT-1]
    for_each: connection
    steps:
      - connect
      - expect_closed: { just_after: active_wdt + 300ms }

  - id: wdt.from-first-data
    title: ActiveWDT runs from the first data frame
    requirements: [WDT-1]
    for_each: connection
    steps:
      - open: { until: accepted }
      - expect_open
      - expect_closed: { just_after: active_wdt }

  - id: wdt.after-a-short-gap
    title: A gap that was survived does not lengthen the next
    requirements: [WDT-1]
    for_each: connection
    steps:
      - connect
      - expect_open: { just_before: active_wdt }
      - expect_closed: { just_after: active_wdt }

  - id: wdt.not-fed.repeats
    title: Repeating the last frame does not keep the connection open
    requirements: [WDT-3, FAULT-2]
    for_each: connection
    steps:
      - connect
      - keep_sending: { frame: last }
      - expect_closed: { just_after: active_wdt }

  - id: wdt.not-fed.idle
    title: IDLE frames do not keep the connection open
    requirements: [WDT-3]
    for_each: connection
    steps:
      - connect
      - do: stall_half_the_wdt
      - keep_sending: { frame: idle }
      - expect_closed: { just_after: active_wdt }

  - id: wdt.not-fed.bad-crc
    title: Frames with a wrong CRC do not keep the connection open
    requirements: [WDT-3, FAULT-1]
    for_each: connection
    steps:
      - connect
      - do: stall_half_the_wdt
      - keep_sending: { mutate: { flip: crc } }
      - expect_closed: { just_after: active_wdt }

  - id: wdt.not-fed.wrong-number
    title: Frames with a wrong sequence number do not keep the connection open
    requirements: [WDT-3, FAULT-3]
    for_each: connection
    cases:
      ahead: { offset: 1 }
      behind: { offset: -2 }
    steps:
      - connect
      - do: stall_half_the_wdt
      - keep_sending: { mutate: { sequence: sequence + offset } }
      - expect_closed: { just_after: active_wdt }

  - id: wdt.not-fed.wrong-id
    title: Frames of another connection do not keep the connection open
    requirements: [WDT-3, FAULT-8]
    for_each: connection
    steps:
      - connect
      - do: stall_half_the_wdt
      - keep_sending: { mutate: { connection_id: id ^ 1 } }
      - expect_closed: { just_after: active_wdt }

  - id: wdt.not-fed.wrong-type
    title: Frames of a wrong type do not keep the connection open
    requirements: [WDT-3, FAULT-6]
    assumes: [types-checked]
    for_each: connection
    steps:
      - connect
      - do: stall_half_the_wdt
      - keep_sending: { mutate: { type: "if(master, OPEN_ACK, OPEN_POLL)" } }
      - expect_closed: { just_after: active_wdt }

  - id: wdt.not-fed.constant-bits
    title: Frames with wrong constant bits do not keep the connection open
    requirements: [WDT-3, FAULT-7]
    assumes: [constants-checked]
    for_each: connection
    needs: [reserved_bits > 0]
    steps:
      - connect
      - do: stall_half_the_wdt
      - keep_sending: { mutate: { flip: reserved, reseal: true } }
      - expect_closed: { just_after: active_wdt }

  - id: wdt.not-fed.opening-frames
    title: Frames of an opening do not keep the connection open
    purpose: A device that ignores them, and one that closes on the first, are both closed in time.
    requirements: [WDT-3, FAULT-6]
    assumes: [types-checked]
    for_each: connection
    needs: [active_wdt >= least_wdt]
    steps:
      - connect
      - do: stall_half_the_wdt
      - send: { mutate: { type: "if(master, OPEN_ACK, OPEN_FIRST)", sequence: 0 }, once: true, for: period }
      - send: { mutate: { type: "if(master, OPEN_RESP, OPEN_NEXT)" }, for: period }
      - expect_closed: { just_after: active_wdt }

  - id: wdt.not-fed.spc
    title: Changing SPC data does not keep the connection open
    requirements: [WDT-3, TE-8]
    needs: [spc, allow_outputs]
    steps:
      - connect
      - offer: { spc_changing: true }
      - expect_closed: { just_after: active_wdt }

  - id: wdt.not-fed.dropped-messages
    title: A valid frame in a malformed message does not keep the connection open
    requirements: [WDT-3, TE-3]
    for_each: isote
    steps:
      - connect
      - do: stall_half_the_wdt
      - keep_sending: { message: { length: message_bytes + 1 } }
      - expect_closed: { just_after: active_wdt }

  - id: wdt.measure
    title: ActiveWDT, measured by bisection
    requirements: [WDT-1, WDT-2]
    for_each: connection
    steps:
      - measure_expiry:
          name: active_wdt
          nominal: active_wdt
          resolution: min(200us, cycle_time / 4)
          steps: [connect]
