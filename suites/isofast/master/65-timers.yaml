# The master's timers at the edges of its states, and the wait before it reopens.
version: 1
device: master
tests:
  - id: master.reopen.after-watchdog
    title: After ActiveWDT the master waits, and then opens again by itself
    requirements: [REOPEN-1, CTRL-1]
    for_each: connection
    steps:
      - connect
      - stall
      - expect_opening: { not_before: active_wdt + reopen_wait - 2 * cycle_time }

  - id: master.tmo.first-frame
    title: OpenTMO runs from the start of the opening
    purpose: A master that reopens at once shows the same first piece again, which looks like a late timer.
    requirements: [TMO-1, REOPEN-1]
    for_each: connection
    steps:
      - open: { until: start }
      - expect_closed: { just_after: open_tmo }

  - id: master.tmo.first-answer
    title: The first answer may take nearly OpenTMO
    requirements: [TMO-2]
    for_each: connection
    steps:
      - open: { until: start }
      - expect_open: { just_before: open_tmo }
      - connect

  - id: master.reopen.after-open-tmo
    title: After OpenTMO the master waits, and then opens again by itself
    requirements: [REOPEN-1, TMO-1, CTRL-1]
    for_each: connection
    steps:
      - open: { until: indication }
      - expect_opening: { not_before: open_tmo + reopen_wait - 2 * cycle_time }

  - id: master.wdt.in-safe-data
    title: ActiveWDT, and not OpenTMO, limits the wait for the first answer to data
    requirements: [WDT-1, WDT-2]
    assumes: [first-data-timer]
    for_each: connection
    steps:
      - open: { until: accepted }
      - expect_open: { just_before: active_wdt }
      - open: { until: accepted }
      - expect_closed: { just_after: active_wdt }

  - id: master.wdt.not-fed.in-safe-data
    title: Bad frames do not lengthen the wait for the first answer to data
    requirements: [WDT-3, WDT-1]
    assumes: [first-data-timer]
    for_each: connection
    needs: [active_wdt >= least_wdt]
    steps:
      - open: { until: accepted }
      - stall: { for: active_wdt / 3 }
      - keep_sending: { mutate: { flip: crc } }
      - expect_closed: { just_after: active_wdt }

  - id: master.reopen.not-hurried
    title: A slave's frames do not shorten the wait
    requirements: [REOPEN-1]
    for_each: connection
    steps:
      - connect
      - stall: { for: active_wdt + 2 * round_trip }
      - send: { mutate: { type: OPEN_ACK, sequence: 0 }, for: 500ms }
      - expect_opening: { not_before: active_wdt + reopen_wait - 2 * cycle_time }

  - id: master.reopen.timers-hold
    title: The timers hold in a connection that the master has reopened by itself
    purpose: Other tests may start from a reset, which hides what is left over from a loss.
    requirements: [WDT-1, WDT-2, REOPEN-1]
    for_each: connection
    steps:
      - connect
      - stall
      - expect_opening
      - connect
      - expect_open: { just_before: active_wdt }
      - expect_closed: { just_after: active_wdt }
      - connect
      - stall
      - expect_opening: { not_before: active_wdt + reopen_wait - 2 * cycle_time }
