# A slave takes its timers from each indication. Values other than the bench's are tried within
# `device.active_wdt_range` and `device.open_tmo_range`. Where the bench states no range, a slave
# that refuses a value is skipped.
version: 1
device: slave
tests:
  - id: slave.wdt.values
    title: The ActiveWDT of the indication holds, from both sides
    requirements: [WDT-1, WDT-2]
    for_each: connection
    needs: &in-range [wdt >= min_active_wdt and wdt <= max_active_wdt]
    cases:
      least: { wdt: "max(least_wdt, min_active_wdt)" }
      odd: { wdt: "floor(active_wdt * 13 / 10, 1ms) + least_wdt" }
      above-8-bits: { wdt: "max(1031ms, least_wdt)" }
    steps: &both-sides
      - open: { set: { active_wdt: wdt } }
      - exchange
      - expect_open: { after: wdt }
      - expect_closed: { within: wdt }

  - id: slave.wdt.long-values
    title: A long ActiveWDT holds, from both sides
    requirements: [WDT-1, WDT-2]
    tags: [long]
    for_each: connection
    needs: *in-range
    cases:
      above-16-bits: { wdt: 66s }
      greatest: { wdt: max_active_wdt }
    steps: *both-sides

  - id: slave.wdt.not-truncated
    title: An ActiveWDT above 65 535 ms is not cut to 16 bits
    requirements: [WDT-2]
    for_each: connection
    needs: [least_wdt < 10s, 65536ms + least_wdt <= max_active_wdt]
    steps:
      - open: { set: { active_wdt: 65536ms + least_wdt } }
      - exchange
      - expect_open: { after: 3 * least_wdt }
      - close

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
      - expect_closed: { within: active_wdt }

  - id: slave.tmo.until-first-data
    title: OpenTMO, and not ActiveWDT, limits the wait for the first data frame
    requirements: [TMO-2, TMO-1]
    basis: profile
    for_each: connection
    steps:
      - connect
      - open: { until: accepted }
      - expect_open: { after: open_tmo }
      - open: { until: accepted }
      - expect_closed: { within: open_tmo }

  - id: slave.tmo.forgets-last-frame
    title: After OpenTMO the same OPEN_FIRST begins a new opening
    requirements: [OPEN-2, TMO-1]
    basis: profile
    for_each: connection
    needs: [pieces_to_open_tmo == 1]
    steps:
      - open: { until: indication, set: &same { first_sequence_no: 0x33333333 } }
      - stall: { for: open_tmo + answer_time }
      - open: { restart: true, set: *same }
      - exchange

  - id: slave.tmo.values
    title: The OpenTMO of the indication holds, from both sides
    requirements: [TMO-1, TMO-2]
    for_each: connection
    needs: &tmo-in-range [tmo >= min_open_tmo and tmo <= max_open_tmo]
    cases:
      other: { tmo: "if(open_tmo == 3s, 2s, 3s)" }
    steps: &tmo-both-sides
      - open: { set: { open_tmo: tmo }, until: response }
      - expect_open: { after: tmo }
      - open: { set: { open_tmo: tmo }, until: response }
      - expect_closed: { within: tmo }

  - id: slave.tmo.long-values
    title: A long OpenTMO holds, from both sides
    requirements: [TMO-1, TMO-2]
    tags: [long]
    for_each: connection
    needs: *tmo-in-range
    cases:
      32s: { tmo: 32s }
      512s: { tmo: 512s }
    steps: *tmo-both-sides

  - id: slave.tmo.before-it-is-known
    title: Until the indication has brought OpenTMO, a slave waits 32 s
    requirements: [TMO-1, TMO-2]
    basis: profile
    tags: [long]
    for_each: connection
    needs: [pieces_to_open_tmo > 1]
    steps:
      - open: { until: indication }
      - expect_open: { after: 32s }
      - open: { until: indication }
      - expect_closed: { within: 32s }
