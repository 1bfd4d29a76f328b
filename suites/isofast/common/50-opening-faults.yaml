# The communication errors of IEC 61784-3 while a connection opens. A short opening has fewer
# stages than these tests list, so they end as soon as data flows.
version: 1
device: both
groups:
  # Goes on to a later stage of the opening, or opens again if the device has closed.
  advance:
    parameters: [to]
    steps:
      - if:
          that: standing
          then: [proceed: { until: to, or_later: true }]
          else: [open: { until: to, or_later: true }]
  # A device may close on a wrong frame.
  reopen_if_closed:
    parameters: [to]
    steps:
      - if: { that: not standing, then: [open: { until: to, or_later: true }] }
tests:
  - id: opening.fault.corruption
    title: A frame with a wrong CRC is rejected at every stage
    requirements: [FAULT-1]
    for_each: connection
    steps:
      - open: { until: start }
      - repeat:
          over: "[start, indication, response, last, accepted]"
          as: stage
          steps:
            - if:
                that: not in_data
                then:
                  - do: { advance: { to: stage } }
                  - send: { mutate: { flip: crc } }
                  - do: { reopen_if_closed: { to: stage } }
                  - send: { mutate: { flip: crc, bit: -1 } }
                  - do: { reopen_if_closed: { to: stage } }
                  - send: { mutate: { flip: data, bit: -1 } }
                  - expect_rejected

  - id: opening.fault.sequence
    title: A frame that skips a number, or has a far one, is rejected at every stage
    requirements: [FAULT-3, FAULT-4, SEQ-1]
    for_each: connection
    steps:
      - open: { until: start }
      - repeat:
          over: "[start, indication, response, last, accepted]"
          as: stage
          steps:
            - if:
                that: not in_data
                then:
                  - do: { advance: { to: stage } }
                  - send: { mutate: { sequence: sequence + 1 } }
                  - do: { reopen_if_closed: { to: stage } }
                  - send: { mutate: { sequence: sequence + 0x100 } }
                  - do: { reopen_if_closed: { to: stage } }
                  - send: { mutate: { sequence: sequence + 0x10000 } }
                  - expect_rejected

  - id: opening.fault.constant-bits
    title: A frame whose constant bits are wrong is rejected at every stage
    requirements: [FAULT-7, FAULT-1]
    assumes: [constants-checked]
    needs: [reserved_bits > 0]
    for_each: connection
    steps:
      - open: { until: start }
      - repeat:
          over: "[start, indication, response, last, accepted]"
          as: stage
          steps:
            - if:
                that: not in_data
                then:
                  - do: { advance: { to: stage } }
                  - send: { mutate: { flip: reserved, reseal: true } }
                  - do: { reopen_if_closed: { to: stage } }
                  - send: { mutate: { flip: reserved, bit: -1, reseal: true } }
                  - expect_rejected

  - id: opening.fault.addressing
    title: A frame of another connection, or the device's own, is rejected at every stage
    requirements: [FAULT-8]
    for_each: connection
    steps:
      - open: { until: start }
      - repeat:
          over: "[start, indication, response, last, accepted]"
          as: stage
          steps:
            - if:
                that: not in_data
                then:
                  - do: { advance: { to: stage } }
                  - send: { mutate: { connection_id: id ^ 1 } }
                  - do: { reopen_if_closed: { to: stage } }
                  - send: { mutate: { connection_id: id ^ 0x400 } }
                  - do: { reopen_if_closed: { to: stage } }
                  - send: { frame: echo }
                  - expect_rejected

  - id: opening.fault.repetition
    title: An earlier piece of the opening is not accepted again
    requirements: [FAULT-2, SEQ-1]
    for_each: connection
    needs: [indication_pieces > 2]
    steps:
      - open: { until: response, or_later: true }
      - send: { frame: older }
      - send: { mutate: { sequence: sequence - 1 } }
      - expect_rejected

  - id: opening.fault.insertion
    title: A frame of another type is rejected in an opening, although its number and CRC are right
    requirements: [FAULT-6, OPEN-5]
    assumes: [types-checked]
    for_each: connection
    cases:
      start: { stage: start }
      response: { stage: response }
    steps:
      - open: { until: stage, or_later: true }
      - send: { mutate: { type: "if(master, DATA_IN, DATA_OUT)", data: "fill(0, 0)" } }
      - send: { mutate: { type: "if(master, OPEN_RESP, OPEN_NEXT)" } }
      - send: { mutate: { type: "if(master, OPEN_ACK, OPEN_POLL)" } }
      - send: { mutate: { type: "if(master, OPEN_POLL, OPEN_ACK)" } }
      - expect_rejected

  - id: opening.fault.masquerade
    title: Bytes that were never an ISOfast frame are rejected in an opening
    requirements: [FAULT-7, FAULT-1]
    for_each: connection
    steps:
      - open: { until: indication, or_later: true }
      - send: { frame: random }
      - send: { frame: ones }
      - send: { mutate: { crc: 0 } }
      - expect_rejected

  - id: opening.fault.first-data
    title: The first data frame must have its type
    requirements: [FAULT-8, FAULT-6]
    assumes: [types-checked]
    for_each: connection
    steps:
      - open: { until: accepted }
      - send: { mutate: { type: "if(master, DATA_OUT, DATA_IN)" } }
      - send: { mutate: { type: "if(master, OPEN_RESP, OPEN_POLL)" } }
      - expect_rejected
