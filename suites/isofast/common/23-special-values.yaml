# Values that code tends to treat apart: zero, all ones, and the right bytes in the wrong order.
version: 1
device: both
tests:
  - id: data.special-bytes
    title: A frame is accepted with a zero or an all-ones byte at any position of its data
    requirements: [DATA-1]
    for_each: connection
    needs: [allow_outputs]
    steps:
      - connect
      - repeat:
          over: "[0x00, 0x55, 0xAA, 0x7E, 0x7F, 0x80]"
          as: byte
          steps: [offer: { data: "fill(sent_bytes, byte)" }, exchange: { cycles: 1 }]
      - repeat:
          times: 2 * sent_bytes
          as: n
          budget: 1500ms
          steps:
            - offer: { data: "with_byte(pattern(sent_bytes, n), n / 2, n % 2 * 0xFF)" }
            - exchange: { cycles: 1 }
      - exchange

  - id: fault.special.data
    title: No data switches the checks off
    requirements: [FAULT-1, SEQ-1]
    for_each: connection
    needs: [allow_outputs]
    steps:
      - connect
      - repeat:
          over: "[fill(sent_bytes, 0xFF), with_byte(pattern(sent_bytes, 4), 0, 0), with_byte(pattern(sent_bytes, 4), 0, 0xFF)]"
          as: value
          budget: 3s
          steps:
            - connect
            - send: { mutate: { data: value, flip: crc } }
            - expect_rejected
            - connect
            - send: { mutate: { data: value, sequence: sequence + 1 } }
            - expect_rejected

  - id: fault.special.reordered-data
    title: The CRC covers the order of the data, and what follows a zero byte
    requirements: [FAULT-1]
    for_each: connection
    needs: [allow_outputs, sent_bytes > 1, crc_bits > 0]
    steps:
      - let: { original: "with_byte(with_byte(fill(sent_bytes, 0x33), 0, 0x00), 1, 0xFF)" }
      - offer: { data: original }
      - connect
      - repeat:
          over: "[with_byte(with_byte(original, 0, 0xFF), 1, 0x00), with_byte(original, 1, 0x00), with_byte(original, 0, 0xFF)]"
          as: value
          budget: 3s
          steps:
            - connect
            - stall
            - send: { mutate: { data: value, crc: next_frame.crc } }
            - expect_rejected

  - id: fault.special.crc
    title: A CRC is rejected that is the right one in another byte order, inverted, or with a blank byte
    requirements: [FAULT-1]
    for_each: connection
    needs: [crc_bits >= 16, crc_bits <= 56]
    steps:
      - let: { size: crc_bits / 8, half: crc_bits / 2 }
      - connect
      - repeat:
          times: 4 + 2 * size
          as: n
          budget: 3s
          steps:
            - connect
            - stall
            - let: { right: next_frame.crc }
            - if: { that: n < 2 * size, then: [let: { wrong: "with_byte(right, n / 2, n % 2 * 0xFF)" }] }
            - if: { that: n == 2 * size, then: [let: { wrong: "swap_bytes(right, size)" }] }
            - if: { that: n == 2 * size + 1, then: [let: { wrong: right >> half | right % (1 << half) << half }] }
            - if: { that: n == 2 * size + 2, then: [let: { wrong: right ^ -1 }] }
            - if: { that: n == 2 * size + 3, then: [let: { wrong: last_frame.crc }] }
            - send: { mutate: { crc: wrong } }
            - expect_rejected

  - id: seq.special-bytes
    title: A number is rejected that is the right one in another byte order, inverted, or with a blank byte
    requirements: [SEQ-1, FAULT-3]
    for_each: connection
    steps:
      - connect
      - repeat:
          times: 11
          as: n
          budget: 3s
          steps:
            - connect
            - stall
            - if: { that: n < 8, then: [let: { wrong: "with_byte(sequence, n / 2, n % 2 * 0xFF)" }] }
            - if: { that: n == 8, then: [let: { wrong: "swap_bytes(sequence, 4)" }] }
            - if: { that: n == 9, then: [let: { wrong: sequence >> 16 | sequence % 0x10000 << 16 }] }
            - if: { that: n == 10, then: [let: { wrong: sequence ^ 0xFFFFFFFF }] }
            - send: { mutate: { sequence: wrong } }
            - expect_rejected

  - id: seq.special-constants
    title: No number at the edge of a range is a wildcard
    requirements: [SEQ-1, FAULT-3]
    for_each: connection
    steps:
      - connect
      - repeat:
          over: "[1, 0xFF, 0xFFFF, 0x7FFFFFFF, 0x80000000, 0xFFFFFFFE]"
          as: number
          budget: 3s
          steps:
            - connect
            - send: { mutate: { sequence: number } }
            - expect_rejected

  - id: seq.special-start
    title: The device counts from the first number that it is given, whatever that is
    requirements: [SEQ-1]
    assumes: [receiver-chooses-first-number, counting-numbers]
    for_each: connection
    cases:
      zero: { number: 0 }
      all-ones: { number: 0xFFFFFFFF }
      blank-bytes: { number: 0x00FF00FF }
      blank-half: { number: 0xFFFF0000 }
    steps:
      - open: { set: { first_sequence_no: number } }
      - exchange

  - id: fault.special.id
    title: A ConnectionId is rejected that is the right one in another byte order, or with a blank byte
    requirements: [FAULT-8]
    for_each: connection
    steps:
      - connect
      - repeat:
          over: "[swap_bytes(id, 2), id & 0xFF00, id & 0xFF, id | 0xFF, id | 0xFF00, id ^ 0xFFFF]"
          as: other
          budget: 3s
          steps:
            - connect
            - send: { mutate: { connection_id: "other & if(tsp2, 0xFFFF, 0x7FF)" } }
            - expect_rejected
