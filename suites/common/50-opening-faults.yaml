# The communication errors of IEC 61784-3 while a connection opens.
version: 1
device: both
tests:
  - id: opening.fault.corruption
    title: An opening frame with a wrong CRC is rejected
    requirements: [FAULT-1]
    for_each: connection
    cases: &stages
      start: { stage: start }
      indication: { stage: indication }
      last: { stage: last }
    steps:
      - open: { until: stage }
      - send: { mutate: { flip: crc } }
      - send: { mutate: { flip: crc, bit: -1 } }
      - send: { mutate: { flip: data, bit: -1 } }
      - expect_rejected

  - id: opening.fault.sequence
    title: An opening frame that skips a number, or has a far one, is rejected
    requirements: [FAULT-3, FAULT-4, SEQ-1]
    for_each: connection
    cases: *stages
    steps:
      - open: { until: stage }
      - send: { mutate: { sequence: sequence + 1 } }
      - send: { mutate: { sequence: sequence + 0x100 } }
      - send: { mutate: { sequence: sequence + 0x10000 } }
      - expect_rejected

  - id: opening.fault.addressing
    title: An opening frame of another connection, or the device's own, is rejected
    requirements: [FAULT-8]
    for_each: connection
    cases: *stages
    steps:
      - open: { until: stage }
      - send: { mutate: { connection_id: id ^ 1 } }
      - send: { mutate: { connection_id: id ^ 0x400 } }
      - send: { frame: echo }
      - expect_rejected

  - id: opening.fault.repetition
    title: An earlier piece of the opening is not accepted again
    requirements: [FAULT-2, SEQ-1]
    for_each: connection
    needs: [indication_pieces > 2]
    steps:
      - open: { until: response }
      - send: { frame: older }
      - send: { mutate: { sequence: sequence - 1 } }
      - expect_rejected

  - id: opening.fault.insertion
    title: A frame of another type is rejected in an opening, although its number and CRC are right
    requirements: [FAULT-6, OPEN-5]
    basis: profile
    for_each: connection
    cases:
      start: { stage: start }
      response: { stage: response }
    steps:
      - open: { until: stage }
      - send: { mutate: { type: "if(master, DATA_IN, DATA_OUT)", data: "fill(0, 0)" } }
      - send: { mutate: { type: "if(master, OPEN_RESP, OPEN_NEXT)" } }
      - send: { mutate: { type: "if(master, OPEN_ACK, OPEN_POLL)" } }
      - send: { mutate: { type: "if(master, OPEN_POLL, OPEN_ACK)" } }
      - expect_rejected

  - id: opening.fault.masquerade
    title: Bytes that were never an ISOfast frame are rejected in an opening
    requirements: [FAULT-7]
    for_each: connection
    steps:
      - open: { until: indication }
      - send: { frame: random }
      - send: { frame: ones }
      - send: { mutate: { flip: reserved, reseal: true } }
      - expect_rejected
