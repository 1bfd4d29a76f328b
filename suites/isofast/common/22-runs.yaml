# Wrong frames in a row, with no valid one between them. Each message holds another.
version: 1
device: both
parameters:
  # As many as ActiveWDT has room for: one in each regular message, or one a millisecond.
  short_run: min(24, (active_wdt - 2 * round_trip) / sending_period)
  fast_run: min(300, (active_wdt - 2 * round_trip) / 1250us)
groups:
  # Frames that would be valid for a device which counted from `first`.
  count_from:
    parameters: [first, length]
    steps:
      - repeat: { times: length, as: n, steps: [send: { mutate: { sequence: first + n }, for: 0ms }] }
      - send: { mutate: { sequence: first + length } }
  damaged_frames:
    parameters: [length]
    steps:
      - repeat: { times: length, as: n, steps: [send: { mutate: { flip: crc, bit: n }, for: 0ms }] }
      - send: { mutate: { flip: crc, bit: -1 } }
  foreign_frames:
    parameters: [length]
    steps:
      - repeat: { times: length, as: n, steps: [send: { mutate: { connection_id: id ^ 1, sequence: sequence + n }, for: 0ms }] }
      - send: { mutate: { connection_id: id ^ 1 } }
  # A frame in nearly every millisecond, of one kind for each round in turn. It needs `at_once`.
  quick_run:
    parameters: [round]
    steps:
      - repeat:
          times: fast_run
          as: n
          steps:
            - if: { that: round % 3 == 0, then: [keep_sending: { mutate: { sequence: sequence + 2 + n } }] }
            - if: { that: round % 3 == 1, then: [keep_sending: { mutate: { flip: crc, bit: n } }] }
            - if: { that: round % 3 == 2, then: [keep_sending: { mutate: { connection_id: id ^ 1, sequence: sequence + n } }] }
            - wait: 1100us
      - wait: answer_time
      - expect_rejected
tests:
  - id: fault.run.counting
    title: The device does not fall into step with a wrong counter
    requirements: [SEQ-1, FAULT-3]
    for_each: connection
    needs: [short_run >= 3]
    cases:
      one-ahead: { offset: 1, requirements: [FAULT-4] }
      far-ahead: { offset: 1000 }
      behind: { offset: -30, requirements: [FAULT-2] }
    steps:
      - connect
      - do: { count_from: { first: sequence + offset, length: short_run } }
      - expect_rejected

  - id: fault.run.restarted-counter
    title: A partner that counts from zero again must open again
    requirements: [SEQ-1, FAULT-3]
    for_each: connection
    needs: [short_run >= 3]
    steps:
      - connect
      - do: { count_from: { first: 0, length: short_run } }
      - expect_rejected

  - id: fault.run.damaged
    title: The last of many damaged frames is rejected like the first
    requirements: [FAULT-1]
    for_each: connection
    needs: [short_run >= 3]
    steps:
      - connect
      - do: { damaged_frames: { length: short_run } }
      - expect_rejected

  - id: fault.run.foreign
    title: The device does not adopt a ConnectionId that keeps coming
    requirements: [FAULT-8]
    for_each: connection
    needs: [short_run >= 3]
    steps:
      - connect
      - do: { foreign_frames: { length: short_run } }
      - expect_rejected

  - id: fault.run.then-skip
    title: Damaged frames do not use up their numbers
    purpose: A device that takes them for lost would accept the number that follows theirs.
    requirements: [SEQ-1, FAULT-4]
    for_each: connection
    needs: [short_run >= 3]
    steps:
      - connect
      - repeat:
          over: "[1, 3]"
          as: lost
          budget: 2s
          steps:
            - connect
            - repeat: { times: lost, as: n, steps: [send: { mutate: { sequence: sequence + n, flip: crc }, for: 0ms }] }
            - send: { mutate: { sequence: sequence + lost } }
            - expect_rejected

  - id: opening.fault.run
    title: The device does not fall into step with a wrong counter while it opens
    requirements: [SEQ-1, FAULT-3]
    for_each: connection
    needs: [open_tmo >= 30 * sending_period]
    steps:
      - open: { until: indication }
      - do: { count_from: { first: sequence + 2, length: 12 } }
      - expect_rejected

  - id: wdt.not-fed.counting
    title: Frames that count up from a wrong number do not keep the connection open
    requirements: [WDT-3, FAULT-3]
    for_each: connection
    needs: [short_run >= 3]
    steps:
      - connect
      - do: { count_from: { first: sequence + 2, length: short_run } }
      - expect_closed: { just_after: active_wdt }

  - id: fault.run.wear
    title: After more than a thousand wrong frames, the checks and the watchdog still hold
    requirements: [FAULT-1, SEQ-1, FAULT-8, WDT-3]
    needs: [fast_run >= 10]
    steps:
      - offer: { at_once: true }
      - connect
      - repeat:
          times: max(3, 1100 / fast_run + 1)
          as: round
          budget: 3s
          steps:
            - connect
            - do: { quick_run: { round: round } }
      - connect
      - stall: { for: active_wdt / 2 }
      - keep_sending: { mutate: { flip: crc } }
      - expect_closed: { just_after: active_wdt }
