# The data phase when nothing goes wrong, and its sequence numbers.
version: 1
device: both
tests:
  - id: data.exchange
    title: Valid frames are answered in turn, with rising sequence numbers
    requirements: [SEQ-1, RESULT-AF]
    for_each: connection
    steps:
      - connect
      - exchange: { cycles: 50 }
      - record: { name: response_time, value: median_response, max: active_wdt }

  - id: data.many-frames
    title: The connection outlasts more frames than 8 bits can count
    requirements: [WDT-2, SEQ-1]
    for_each: connection
    needs: [period <= 100ms]
    steps:
      - connect
      - exchange: { cycles: 270 }

  - id: data.any-content
    title: A frame is accepted whatever its data holds
    requirements: [DATA-1]
    for_each: connection
    needs: [allow_outputs]
    steps:
      - connect
      - offer: { data: "fill(sent_bytes, 0xFF)", ok: true }
      - exchange
      - repeat:
          times: 8
          as: round
          steps:
            - offer: { data: "pattern(sent_bytes, round)", ok: round % 2 == 0 }
            - exchange: { cycles: 2 }

  - id: seq.repeat-is-ignored
    title: A repeated frame is not answered again, and does no harm
    requirements: [SEQ-2, FAULT-2]
    for_each: connection
    needs: [active_wdt >= least_wdt]
    steps:
      - connect
      - keep_sending: { frame: last }
      - expect_open: { just_before: "min(active_wdt * 3 / 4, 1s)" }
      - exchange

  - id: seq.idle-is-ignored
    title: An IDLE frame does not end a connection
    requirements: [WDT-2, FAULT-4]
    assumes: [idle-ignored]
    for_each: connection
    needs: [active_wdt >= least_wdt]
    steps:
      - connect
      - send: { frame: idle }
      - expect_open
      - exchange

  - id: seq.wrong-number
    title: A data frame with another number than the expected one is rejected
    purpose: The CRC fits the number, so only the comparison of the numbers can reject it.
    requirements: [SEQ-1, FAULT-3]
    for_each: connection
    cases:
      one-ahead: { offset: 1, requirements: [FAULT-4] }
      two-ahead: { offset: 2, requirements: [FAULT-4] }
      far-ahead: { offset: 100 }
      two-behind: { offset: -2, requirements: [FAULT-2] }
      same-low-8-bits: { offset: 0x100 }
      same-low-16-bits: { offset: 0x10000 }
      same-low-24-bits: { offset: 0x1000000 }
      other-top-bit: { offset: 0x80000000 }
    steps:
      - connect
      - send: { mutate: { sequence: sequence + offset } }
      - expect_rejected

  - id: seq.every-bit
    title: Every bit of the sequence number is compared
    requirements: [SEQ-1, FAULT-3]
    for_each: connection
    steps:
      - repeat:
          times: 32
          as: n
          budget: 12s
          steps:
            - connect
            - send: { mutate: { sequence: sequence ^ (1 << n) } }
            - expect_rejected

  - id: seq.special-numbers
    title: No sequence number is a wildcard
    requirements: [SEQ-1, FAULT-3]
    for_each: connection
    cases:
      zero: { number: 0 }
      all-ones: { number: 0xFFFFFFFF }
    steps:
      - connect
      - send: { mutate: { sequence: number } }
      - expect_rejected

  - id: seq.other-direction
    title: A frame with the number of the other direction is rejected
    requirements: [SEQ-1, FAULT-8]
    for_each: connection
    steps:
      - connect
      - stall
      - send: { mutate: { sequence: device_sequence - 1 } }
      - send: { mutate: { sequence: device_sequence } }
      - expect_rejected

  - id: seq.same-number-new-content
    title: The last number does not count again with other content
    requirements: [SEQ-1, FAULT-2]
    for_each: connection
    needs: [allow_outputs]
    steps:
      - connect
      - send: { frame: last, mutate: { data: "pattern(sent_bytes, 1)" } }
      - expect_rejected

  - id: seq.first-data-frame
    title: The first data frame must carry the number that the device chose
    requirements: [SEQ-1, FAULT-3, FAULT-6]
    for_each: connection
    steps:
      - open: { until: accepted }
      - send: { mutate: { sequence: sequence + 1 } }
      - send: { mutate: { sequence: sequence ^ 0x5A5A5A5A } }
      - expect_rejected

  - id: seq.wrap
    title: The device counts through a carry without a gap
    purpose: >
      The harness chooses where the device starts to count. It cannot choose where the device
      starts to expect, so that direction's wrap-around is out of reach.
    requirements: [SEQ-1]
    assumes: [receiver-chooses-first-number, counting-numbers]
    for_each: connection
    cases:
      at-2-32: { boundary: 0x100000000 }
      at-2-31: { boundary: 0x80000000 }
      at-2-16: { boundary: 0x12340000 }
    steps:
      - open: { set: { first_sequence_no: boundary - 3 } }
      - exchange: { cycles: 8 }

  - id: seq.old-connection
    title: A recording of the previous connection is worthless
    purpose: The device must choose a new first sequence number for each opening.
    requirements: [FAULT-2, FAULT-6, SEQ-1]
    assumes: [fresh-first-number]
    for_each: connection
    steps:
      - open
      - exchange
      - open: { until: accepted }
      - send: { frame: old_connection }
      - expect_rejected
