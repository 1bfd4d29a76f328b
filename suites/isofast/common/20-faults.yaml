# The communication errors of IEC 61784-3 in the data phase. Loss and delay are with the watchdog.
version: 1
device: both
groups:
  flip_overhead:
    parameters: [bit]
    steps:
      - if: { that: not in_data, then: [connect] }
      - send: { mutate: { flip: overhead, bit: bit } }
      - expect_rejected
  flip_payload:
    parameters: [bit]
    steps:
      - if: { that: not in_data, then: [connect] }
      - send: { mutate: { flip: payload, bit: bit } }
      - expect_rejected
tests:
  - id: fault.corruption.crc
    title: A frame with a wrong CRC is rejected
    requirements: [FAULT-1]
    for_each: connection
    cases:
      lowest-bit: { which: 0 }
      highest-bit: { which: -1 }
      both-halves: { which: "[0, crc_bits / 2]" }
    steps:
      - connect
      - send: { mutate: { flip: crc, bit: which } }
      - expect_rejected

  - id: fault.corruption.blank-crc
    title: No CRC value switches the check off
    requirements: [FAULT-1]
    for_each: connection
    steps:
      - connect
      - send: { mutate: { crc: 0 } }
      - expect_rejected
      - connect
      - send: { mutate: { crc: -1 } }
      - expect_rejected

  - id: fault.corruption.data
    title: The CRC covers the data to both ends
    requirements: [FAULT-1]
    for_each: connection
    needs: [allow_outputs]
    cases:
      first-byte: { which: 0 }
      last-byte: { which: -1 }
      two-bits: { which: "[0, if(sent_bytes > 1, 8, 1)]" }
    steps:
      - connect
      - send: { mutate: { flip: data, bit: which } }
      - expect_rejected

  - id: fault.corruption.ok-bit
    title: The CRC covers the OkBit
    requirements: [FAULT-1, DATA-2]
    for_each: connection
    needs: [allow_outputs]
    steps:
      - connect
      - send: { mutate: { flip: ok } }
      - expect_rejected

  - id: fault.corruption.overhead-bits
    title: Each single flipped bit of the overhead is detected
    purpose: Valid frames between the flips keep the watchdog fed.
    requirements: [FAULT-1]
    for_each: connection
    steps:
      - connect
      - repeat: { times: overhead_bits, as: n, budget: 20s, steps: [do: { flip_overhead: { bit: n } }] }

  - id: fault.corruption.payload-bits
    title: Each single flipped bit of the data is detected
    requirements: [FAULT-1]
    for_each: connection
    needs: [allow_outputs]
    steps:
      - connect
      - repeat: { times: payload_bits, as: n, budget: 25s, steps: [do: { flip_payload: { bit: n } }] }

  - id: fault.corruption.every-bit
    title: Each single flipped bit of a frame is detected, however long that takes
    purpose: For long frames, and for devices that close on every bad frame.
    requirements: [FAULT-1]
    tags: [long]
    for_each: connection
    steps:
      - connect
      - repeat: { times: overhead_bits, as: n, steps: [do: { flip_overhead: { bit: n } }] }
      - repeat: { times: payload_bits, as: n, steps: [do: { flip_payload: { bit: n } }] }

  - id: fault.repetition
    title: An older frame is not accepted again
    requirements: [FAULT-2, SEQ-1]
    for_each: connection
    steps:
      - connect
      - send: { frame: older }
      - expect_rejected

  - id: fault.insertion.types
    title: A frame of any other type is rejected, although its number and CRC are right
    requirements: [FAULT-6, FAULT-7]
    assumes: [types-checked]
    for_each: connection
    steps:
      - repeat:
          times: "min(1 << type_bits, 256)"
          as: code
          budget: 12s
          steps:
            - connect
            - send: { mutate: { type: code } }
            - expect_rejected

  - id: fault.masquerade.not-a-frame
    title: Bytes that were never an ISOfast frame are rejected
    requirements: [FAULT-7]
    for_each: connection
    steps:
      - connect
      - send: { frame: ones }
      - expect_rejected
      - connect
      - send: { frame: random }
      - expect_rejected

  - id: fault.masquerade.constant-bits
    title: A frame whose constant bits are wrong is rejected, although its CRC fits them
    requirements: [FAULT-7, FAULT-1]
    assumes: [constants-checked]
    for_each: connection
    needs: [reserved_bits > 0]
    steps:
      - repeat:
          times: reserved_bits
          as: n
          budget: 6s
          steps:
            - connect
            - send: { mutate: { flip: reserved, bit: n, reseal: true } }
            - expect_rejected

  - id: fault.addressing.id-bits
    title: Every bit of the ConnectionId is compared
    purpose: Each frame is a valid one of another connection.
    requirements: [FAULT-8]
    for_each: connection
    steps:
      - repeat:
          times: if(tsp2, 16, 11)
          as: n
          budget: 12s
          steps:
            - connect
            - send: { mutate: { connection_id: id ^ (1 << n) } }
            - expect_rejected

  - id: fault.addressing.other-id
    title: A frame with another ConnectionId is rejected
    requirements: [FAULT-8]
    for_each: connection
    cases:
      neighbour: { other: "if(neighbour, neighbour_id, unused_id)" }
      zero: { other: 0 }
      all-ones: { other: "if(tsp2, 0xFFFF, 0x7FF)" }
    steps:
      - connect
      - send: { mutate: { connection_id: other } }
      - expect_rejected

  - id: fault.addressing.echo
    title: The device's own frame, echoed back, is rejected
    requirements: [FAULT-8]
    for_each: connection
    steps:
      - connect
      - send: { frame: echo }
      - send: { mutate: { type: "if(master, DATA_OUT, DATA_IN)", sequence: device_sequence - 1 } }
      - expect_rejected

  - id: fault.addressing.direction
    title: A data frame of the other direction is rejected, although it has the expected number
    requirements: [FAULT-8]
    assumes: [types-checked]
    for_each: connection
    steps:
      - connect
      - send: { mutate: { type: "if(master, DATA_OUT, DATA_IN)" } }
      - expect_rejected
