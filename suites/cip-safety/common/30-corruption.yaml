# Wrong messages in place of the valid ones. A consumer may close at the first, after some, or when
# its time expectation runs out. If it is still open after that, it took them for valid.
version: 1
protocol: cip-safety
device: both
parameters:
  # Long enough that a timer which is only late fails its own tests and not these.
  patience: 3 * timeout / 2
tests:
  - id: corruption.crc
    title: Messages with a wrong CRC are not accepted
    requirements: [CIPS-10]
    tags: [smoke]
    for_each: connection
    cases:
      data: { field: DATA_CRC, place: 0, present: true }
      complement: { field: COMPLEMENT_CRC, place: -1, present: long or not extended }
      stamp: { field: STAMP_CRC, place: -1, present: true }
    needs: [consumer, present]
    steps:
      - connect
      - keep_sending: { flip: field, bit: place }
      - expect_closed: { within: patience }

  - id: corruption.field
    title: Messages with a flipped bit are not accepted
    requirements: [CIPS-10]
    for_each: connection
    cases:
      data-first: { field: DATA, place: 0, present: true }
      data-last: { field: DATA, place: -1, present: true }
      complement: { field: COMPLEMENT, place: -1, present: long }
      stamp: { field: STAMP, place: 0, present: true }
      run: { field: MODE, place: 7, present: true }
      # No CRC covers the ping count of a short extended message.
      ping: { field: MODE, place: 1, present: long or not extended }
    needs: [consumer, present]
    steps:
      - connect
      - keep_sending: { flip: field, bit: place }
      - expect_closed: { within: patience }

  - id: corruption.copy
    title: Messages whose copies disagree are not accepted, though their CRCs are right
    requirements: [CIPS-11]
    for_each: connection
    cases:
      complement-first: { field: COMPLEMENT, place: 0, present: long }
      complement-last: { field: COMPLEMENT, place: -1, present: long }
      run: { field: MODE, place: 4, present: true }
      spare-1: { field: MODE, place: 2, present: true }
      spare-2: { field: MODE, place: 3, present: true }
    needs: [consumer, present]
    steps:
      - connect
      - keep_sending: { flip: field, bit: place, reseal: true }
      - expect_closed: { within: patience }

  - id: corruption.length
    title: Messages of another size are not accepted
    requirements: [CIPS-10]
    for_each: connection
    needs: [consumer]
    cases:
      longer: { bytes: "max(size + 1, 9)" }
      shorter: { bytes: "if(long, size - 1, 3)" }
    steps:
      - connect
      - keep_sending: { length: bytes }
      - expect_closed: { within: patience }

  - id: corruption.every-bit
    title: No flipped bit of the data or of a CRC is accepted
    requirements: [CIPS-10]
    tags: [long]
    for_each: connection
    needs: [consumer]
    cases:
      data: { field: DATA, bits: 8 * received_bytes }
      data-crc: { field: DATA_CRC, bits: 16 }
      stamp-crc: { field: STAMP_CRC, bits: 8 }
    steps:
      - repeat:
          times: bits
          as: place
          budget: 60s
          steps:
            - connect
            - keep_sending: { flip: field, bit: place }
            - expect_closed: { within: patience }

  - id: corruption.data-withheld
    title: The data of a faulty message does not reach the application
    requirements: [CIPS-32, CIPS-10]
    tags: [smoke]
    for_each: connection
    needs: [consumer, allow_outputs]
    steps:
      # A longer time expectation leaves a slow hook time to look.
      - connect: { set: { time_expectation: "max(timeout, 1s)" } }
      - let: { value: "pattern(received_bytes, 5)" }
      - keep_sending: { data: value, flip: DATA_CRC, count: 1 }
      - wait: cycle_time
      - read: { variable: received_data, never: value, before: timeout }

  - id: masquerade
    title: Messages that are no safety messages of this format are not accepted
    requirements: [CIPS-10]
    for_each: connection
    cases:
      zeros: { kind: ZEROS }
      ones: { kind: ONES }
      random: { kind: RANDOM }
      class-1: { kind: CLASS_1 }
      other-format: { kind: OTHER_FORMAT }
    needs: [consumer]
    steps:
      - connect
      - keep_sending: { message: kind }
      - expect_closed: { within: patience }

  - id: addressing.identifier
    title: Messages of another producer are not accepted
    requirements: [CIPS-10]
    for_each: connection
    needs: [consumer]
    cases:
      vendor: { place: 0 }
      device-serial: { place: 47 }
      connection-serial: { place: 48 }
    steps:
      - connect
      - keep_sending: { identifier_bit: place }
      - expect_closed: { within: patience }

  - id: addressing.own-identifier
    title: Messages that are sealed with the consumer's own identifier are not accepted
    requirements: [CIPS-10]
    for_each: connection
    needs: [consumer]
    steps:
      - connect
      - keep_sending: { message: SWAPPED }
      - expect_closed: { within: patience }

  - id: addressing.connection-id
    title: Packets with another connection id do not keep the connection open
    requirements: [ENIP-5]
    cases:
      class1: { wanted: class1 }
      safety: { wanted: consumer }
    needs: [wanted]
    steps:
      - connect
      - keep_sending: { flip_id: 0x00400000 }
      - expect_closed: { within: 3 * longest_timeout / 2 }

  - id: rollover.wrong-count
    title: Messages with another rollover count are not accepted
    requirements: [CIPS-13]
    for_each: connection
    needs: [consumer, extended]
    cases:
      ahead: { offset: 1 }
      behind: { offset: -1 }
      high-byte: { offset: 0x100 }
    steps:
      - connect
      - keep_sending: { rollover: offset }
      - expect_closed: { within: patience }

  - id: rollover.followed
    title: The consumer follows the wrap of the time stamps
    purpose: The consumer's clock decides when that comes, which is within 8.4 s.
    requirements: [CIPS-13]
    for_each: connection
    needs: [consumer, extended]
    steps:
      - connect
      - expect: { that: rollovers > 0, within: 9s, unsure: true, says: the time stamps to wrap }
      - exchange: { for: patience }

  - id: faults.below-limit
    title: Fewer faulty messages than Max_Fault_Number are dropped, and the connection stays open
    requirements: [CIPS-25]
    for_each: connection
    needs: [consumer, extended, max_faults > 1]
    steps:
      - connect
      - require: max_faults > 1
      - repeat: { times: "min(max(max_faults - 2, 1), 20)", steps: [send: { flip: DATA_CRC }] }
      - exchange

  - id: faults.above-limit
    title: More faulty messages than Max_Fault_Number close the connection
    purpose: They all come within the time expectation, which therefore cannot be what closes it.
    requirements: [CIPS-25, CIPS-10]
    for_each: connection
    needs: [consumer, extended, max_faults < 30]
    steps:
      - connect
      - send: { flip: DATA_CRC, identifier_bit: 0, count: max_faults + 2 }
      - expect_closed

  - id: faults.exact-count
    title: Exactly Max_Fault_Number faulty messages close it, with valid ones between them
    requirements: [CIPS-25]
    assumes: [fault-count]
    needs: [consumer, extended, max_faults > 1, max_faults < 30]
    steps:
      - connect
      - repeat: { times: max_faults - 1, steps: [send: { identifier_bit: 0 }] }
      - exchange
      - send: { identifier_bit: 0 }
      - expect_closed

  - id: faults.base-format
    title: One inserted faulty message closes a base connection
    requirements: [CIPS-26]
    assumes: [fault-count]
    for_each: connection
    needs: [consumer, not extended]
    steps:
      - connect
      - send: { identifier_bit: 0 }
      - expect_closed

  - id: insertion.foreign-packets
    title: Packets of an unknown connection between the valid ones do no harm
    requirements: [ENIP-5]
    needs: [consumer]
    steps:
      - connect
      - repeat: { times: 8, steps: [send: { flip_id: 0x00400000, identifier_bit: 48 }] }
      - exchange
