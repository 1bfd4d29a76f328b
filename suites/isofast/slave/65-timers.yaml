# A slave takes its timers from each indication. Values other than the bench's are tried within
# `device.active_wdt_range` and `device.open_tmo_range`. Where the bench states no range, a slave
# that refuses a value is skipped.
version: 1
device: slave
groups:
  probe_active_wdt:
    parameters: [value]
    steps:
      - open: { set: { active_wdt: value } }
      - exchange
      - expect_open: { just_before: value }
      - expect_closed: { just_after: value }
  probe_open_tmo:
    parameters: [value]
    steps:
      - open: { set: { open_tmo: value }, until: response }
      - expect_open: { just_before: value }
      - open: { set: { open_tmo: value }, until: response }
      - expect_closed: { just_after: value }
tests:
  - id: slave.wdt.values
    title: The ActiveWDT of the indication holds, from both sides
    requirements: [WDT-1, WDT-2]
    for_each: connection
    needs: [wdt >= min_active_wdt and wdt <= max_active_wdt]
    cases:
      least: { wdt: "max(least_wdt, min_active_wdt)" }
      odd: { wdt: "floor(active_wdt * 13 / 10, 1ms) + least_wdt" }
      above-8-bits: { wdt: "max(1031ms, least_wdt)" }
    steps:
      - do: { probe_active_wdt: { value: wdt } }

  - id: slave.wdt.long-values
    title: A long ActiveWDT holds, from both sides
    requirements: [WDT-1, WDT-2]
    tags: [long]
    for_each: connection
    needs: [wdt >= min_active_wdt and wdt <= max_active_wdt]
    cases:
      above-16-bits: { wdt: 66s }
      greatest: { wdt: max_active_wdt }
    steps:
      - do: { probe_active_wdt: { value: wdt } }

  - id: slave.wdt.not-truncated
    title: An ActiveWDT above 65 535 ms is not cut to 16 bits
    requirements: [WDT-2]
    for_each: connection
    needs: [least_wdt < 10s, 65536ms + least_wdt <= max_active_wdt]
    steps:
      - open: { set: { active_wdt: 65536ms + least_wdt } }
      - exchange
      - expect_open: { just_before: 3 * least_wdt }
      - if: { that: holds.close_frame, then: [close] }

  - id: slave.wdt.not-kept
    title: The ActiveWDT of the previous connection is forgotten
    requirements: [WDT-1, WDT-2]
    for_each: connection
    needs: [2 * active_wdt + least_wdt <= max_active_wdt]
    steps:
      - open: { set: { active_wdt: 2 * active_wdt + least_wdt } }
      - exchange
      - open
      - exchange
      - expect_closed: { just_after: active_wdt }

  - id: slave.tmo.until-first-data
    title: OpenTMO, and not ActiveWDT, limits the wait for the first data frame
    requirements: [TMO-2, TMO-1]
    assumes: [first-data-timer]
    for_each: connection
    steps:
      - connect
      - open: { until: accepted }
      - expect_open: { just_before: open_tmo }
      - open: { until: accepted }
      - expect_closed: { just_after: open_tmo }

  - id: slave.tmo.forgets-last-frame
    title: After OpenTMO the same first piece begins a new opening
    requirements: [OPEN-2, TMO-1]
    assumes: [forgets-last-frame, idle-ignored]
    for_each: connection
    needs: [pieces_to_open_tmo == 1]
    steps:
      - open: { until: indication, set: { first_sequence_no: 0x33333333 } }
      - stall: { for: open_tmo + answer_time }
      - open: { restart: true, set: { first_sequence_no: 0x33333333 } }
      - exchange

  - id: slave.tmo.values
    title: The OpenTMO of the indication holds, from both sides
    requirements: [TMO-1, TMO-2]
    for_each: connection
    needs: [tmo >= min_open_tmo and tmo <= max_open_tmo]
    cases:
      other: { tmo: "if(open_tmo == 3s, 2s, 3s)" }
    steps:
      - do: { probe_open_tmo: { value: tmo } }

  - id: slave.tmo.long-values
    title: A long OpenTMO holds, from both sides
    requirements: [TMO-1, TMO-2]
    tags: [long]
    for_each: connection
    needs: [tmo >= min_open_tmo and tmo <= max_open_tmo]
    cases:
      32s: { tmo: 32s }
      512s: { tmo: 512s }
    steps:
      - do: { probe_open_tmo: { value: tmo } }

  - id: slave.tmo.before-it-is-known
    title: Until the indication has brought OpenTMO, a slave waits 32 s
    requirements: [TMO-1, TMO-2]
    assumes: [preliminary-timeout, idle-ignored]
    tags: [long]
    for_each: connection
    needs: [pieces_to_open_tmo > 1]
    steps:
      - open: { until: indication }
      - expect_open: { just_before: 32s }
      - open: { until: indication }
      - expect_closed: { just_after: 32s }
