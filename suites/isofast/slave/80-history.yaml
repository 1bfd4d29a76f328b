# Faults that need a past: counters that overflow, resources that leak, and a restart.
version: 1
device: slave
parameters:
  rounds: 260
  long_rounds: 1100
groups:
  refusals:
    parameters: [count, time]
    steps:
      - repeat:
          times: count
          budget: time
          recover: true
          steps:
            - open:
                set: { slave_config_signature: slave_config_signature ^ 1 }
                result: if(configurable, [CONFIG_MISSMATCH, CONFIG_DIFFER], CONFIG_MISSMATCH)
  # Each round opens, sends one data frame and lets a short ActiveWDT run out.
  expiries:
    parameters: [count, time]
    steps:
      - connect
      - let: { earliest: response.first_sequence_no, repeats: 0 }
      - let: { wdt: active_wdt }
      - repeat:
          over: "[cycle_time + period, cycle_time]"
          as: short
          steps:
            - let: { tried: "min(active_wdt, max(min_active_wdt, floor(short, 1ms)))" }
            - open: { set: { active_wdt: tried }, result: "[ACCEPTED, OPEN_IND_ABORT, CONFIG_DIFFER]" }
            - if: { that: result == ACCEPTED, then: [let: { wdt: tried }] }
      - repeat:
          times: count
          budget: time
          recover: true
          steps:
            - open: { set: { active_wdt: wdt }, until: accepted }
            - let: { repeats: repeats + (response.first_sequence_no == earliest) }
            - send_next
            - hang_up
            - wait: wdt - min(wdt, since_valid_frame)
      - expect:
          that: repeats == 0 or sequence_bits < 32
          says: no first sequence number to come again
          requirement: FAULT-2
          assumes: [fresh-first-number, receiver-chooses-first-number]
  expect_sound_device:
    steps:
      - open: { result: ACCEPTED }
      - exchange
      - send: { mutate: { flip: crc } }
      - expect_rejected
      - connect
      - if: { that: active_wdt >= least_wdt, then: [expect_open: { just_before: active_wdt }] }
      - expect_closed: { just_after: active_wdt }
tests:
  - id: slave.history.refusals
    title: After hundreds of refusals in a row, a valid opening is ACCEPTED
    requirements: [RESULT-AF, RESULT-04, OPEN-2, WDT-1]
    needs: [opens_quickest]
    alone: true
    steps:
      - do: { refusals: { count: rounds, time: 20s } }
      - do: expect_sound_device

  - id: slave.history.expiries
    title: After hundreds of openings and expiries in a row, the slave opens and closes as before
    requirements: [RESULT-AF, OPEN-2, WDT-1, WDT-2, FAULT-2]
    needs: [opens_quickest]
    alone: true
    steps:
      - do: { expiries: { count: rounds, time: 30s } }
      - do: expect_sound_device

  - id: slave.history.long
    title: After more than a thousand refusals, expiries, closings and abandoned openings, the slave works as before
    requirements: [RESULT-AF, RESULT-04, OPEN-2, WDT-1, WDT-2, FAULT-2]
    tags: [long]
    for_each: connection
    steps:
      - do: expect_sound_device
      - do: { refusals: { count: long_rounds, time: 20min } }
      - do: { expiries: { count: long_rounds, time: 20min } }
      - repeat: { times: long_rounds, steps: [open, exchange: { cycles: 1 }] }
      - repeat: { times: long_rounds, steps: [open: { until: indication, or_later: true }] }
      - do: expect_sound_device

  - id: slave.history.long-run
    title: Runs of more wrong frames than 8 bits can count are rejected to the last
    requirements: [SEQ-1, FAULT-1]
    needs: [opens_quickest, wdt <= max_active_wdt]
    cases:
      300-frames: { wdt: "max(floor(1s + 2 * round_trip, 1ms), min_active_wdt)" }
    steps:
      - offer: { at_once: true }
      - open: { set: { active_wdt: wdt } }
      - exchange
      - repeat: { times: 300, as: n, steps: [keep_sending: { mutate: { sequence: sequence + 2 + n } }, wait: 1100us] }
      - repeat: { times: 300, as: n, steps: [keep_sending: { mutate: { flip: crc, bit: n } }, wait: 1100us] }
      - send: { mutate: { flip: crc } }
      - expect_rejected

  - id: slave.history.numbers-after-reset
    title: The first sequence numbers after a reset are not those after the reset before
    purpose: Otherwise a recording from before a restart would be accepted after it.
    requirements: [FAULT-2, SEQ-1]
    assumes: [fresh-first-number, receiver-chooses-first-number]
    needs: [opens_quickest]
    steps:
      - reset
      - open
      - let: { first: response.first_sequence_no }
      - open
      - let: { second: response.first_sequence_no }
      - open
      - let: { earlier: "[first, second, response.first_sequence_no]" }
      - reset
      - repeat:
          times: 3
          steps:
            - open
            - expect: { that: not response.first_sequence_no in earlier, says: other first sequence numbers than before the reset }

  - id: slave.load.long-opening
    title: A neighbour's long opening neither holds up the data nor stops ActiveWDT
    purpose: Spare pieces make the opening long without storing anything in the slave.
    requirements: [TE-7, WDT-1, WDT-2]
    needs: [neighbour, active_wdt >= least_wdt, active_wdt <= 2s]
    steps:
      - connect
      - with:
          connection: neighbour_id
          steps:
            - open: { extra_pieces: 4 * active_wdt / period, until: indication }
            - carry_on
      - exchange: { for: active_wdt }
      - expect_open: { just_before: active_wdt }
      - expect_closed: { just_after: active_wdt }

  - id: slave.load.configuration
    title: Taking a configuration leaves the other connections alone
    requirements: [TE-7]
    needs: [neighbour, configurable]
    steps:
      - connect_all
      - open: { config: bench }
      - exchange
      - expect_uninterrupted: neighbours
