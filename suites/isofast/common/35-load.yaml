# The device under load. HI 801 465 E, 2.6, allows 1000 messages a second; more takes `--tag overload`.
# All of it goes to the bench's device, and to no other address or port.
version: 1
device: both
groups:
  # A master would first wait for seconds, so its recovery is left to the tests that follow.
  expect_recovery:
    steps:
      - if: { that: slave, then: [connect, expect_open: { just_before: active_wdt }] }
tests:
  - id: load.timers
    title: Under load the connections stay open, wrong frames are rejected, and ActiveWDT holds
    requirements: [WDT-1, WDT-2, FAULT-1, TE-7, TE-3]
    needs: [active_wdt >= least_wdt, raw_link or kind != 'arp']
    cases:
      messages: { kind: "'messages'", lasting: 1100ms }
      foreign-datagrams: { kind: "'foreign'", lasting: 600ms }
      arp: { kind: "'arp'", lasting: 600ms }
    steps:
      - connect_all
      - load: { of: kind, per_second: 1000 }
      - exchange: { for: lasting }
      - expect_open: { just_before: active_wdt }
      - send: { mutate: { flip: crc } }
      - expect_rejected
      - connect
      - expect_closed: { just_after: active_wdt }
      - load: { per_second: 0 }
      - expect_uninterrupted: neighbours
      - do: expect_recovery

  - id: load.bursts
    title: Messages that come in bursts neither close a connection nor keep it open
    purpose: The device may take a millisecond for each message of a burst, so ActiveWDT gets that much more.
    requirements: [WDT-2, WDT-1, TE-7]
    needs: [burst >= 8]
    cases:
      back-to-back: { burst: "min(48, (shortest_wdt - least_wdt) / 2ms)" }
    steps:
      - connect_all
      - load: { per_second: 800, burst: burst }
      - exchange: { for: 600ms }
      - expect_uninterrupted: all
      - expect_closed: { just_after: active_wdt + 2ms * burst }
      - load: { per_second: 0 }
      - do: expect_recovery

  - id: load.neighbour-opening
    title: While a neighbour is in the middle of its opening, data flows and ActiveWDT holds
    requirements: [TE-7, WDT-1, WDT-2]
    needs: [neighbour, active_wdt >= least_wdt, 3 * active_wdt < 2s]
    steps:
      - with: { connection: neighbour_id, steps: [open: { until: indication }] }
      - connect
      - expect_open: { just_before: active_wdt }
      - expect_closed: { just_after: active_wdt }

  - id: load.overload
    title: Far beyond the manual's rate the device may lose its connection, but it goes safe and recovers
    requirements: [WDT-1, WDT-2, OPEN-2, CTRL-1]
    tags: [overload]
    needs: [raw_link or kind != 'arp']
    cases:
      messages: { kind: "'messages'", burst: 1 }
      bursts: { kind: "'messages'", burst: 500 }
      foreign-datagrams: { kind: "'foreign'", burst: 1 }
      arp: { kind: "'arp'", burst: 1 }
    steps:
      - connect
      - stall
      - load: { of: kind, per_second: 10000, burst: burst }
      - wait: active_wdt + 2s
      - load: { per_second: 0 }
      - wait: 1s
      - expect_closed
      - connect_all
      - exchange: { cycles: 20 }
