# What the slave's application sees and sends. These need the `read` and `write` hooks, or a mapping.
version: 1
device: slave
tests:
  - id: slave.data.outputs
    title: Outputs reach the application unchanged
    requirements: [DATA-1]
    for_each: connection
    needs: [allow_outputs]
    steps:
      - connect
      - repeat:
          over: "[pattern(output_bytes, 0), pattern(output_bytes, 1), fill(output_bytes, 0xFF)]"
          as: value
          steps:
            - offer: { data: value }
            - exchange
            - read: { variable: outputs, equals: value }

  - id: slave.data.inputs
    title: The application's inputs are sent unchanged
    requirements: [DATA-1]
    for_each: connection
    needs: [allow_outputs]
    steps:
      - connect
      - repeat:
          over: "[pattern(input_bytes, 0), pattern(input_bytes, 1), fill(input_bytes, 0xFF)]"
          as: value
          steps:
            - write: { variable: inputs, value: value }
            - expect: { that: frame.data == value, within: 4 * round_trip, says: the inputs in DATA_IN }

  - id: slave.data.ok-bit-master
    title: The application sees the master's OkBit
    requirements: [DATA-2]
    for_each: connection
    needs: [allow_outputs]
    steps:
      - connect
      - read: { variable: ok_bit_master, equals: false }
      - offer: { ok: true }
      - exchange
      - read: { variable: ok_bit_master, equals: true }
      - offer: { ok: false }
      - exchange
      - read: { variable: ok_bit_master, equals: false }

  - id: slave.data.ok-bit-slave
    title: The application's OkBit is sent
    requirements: [DATA-2]
    for_each: connection
    needs: [allow_outputs]
    steps:
      - connect
      - write: { variable: ok_bit_slave, value: true }
      - expect: { that: frame.ok, within: 4 * round_trip, says: the OkBit to be TRUE }
      - write: { variable: ok_bit_slave, value: false }
      - expect: { that: not frame.ok, within: 4 * round_trip, says: the OkBit to be FALSE }

  - id: slave.data.safe-after-expiry
    title: The outputs go to zero when ActiveWDT expires, and stay there through the next opening
    requirements: [WDT-4, DATA-3]
    for_each: connection
    needs: [allow_outputs]
    steps:
      - offer: { data: "pattern(output_bytes, 1)" }
      - connect
      - read: { variable: outputs, equals: "pattern(output_bytes, 1)", requirement: DATA-1 }
      - stall: { for: active_wdt + answer_time }
      - read: { variable: outputs, equals: "fill(output_bytes, 0)" }
      - hang_up
      - open: { until: accepted }
      - read: { variable: outputs, equals: "fill(output_bytes, 0)", requirement: DATA-3 }

  - id: slave.data.safe-after-close
    title: The outputs go to zero on CLOSE
    requirements: [DATA-3, CTRL-3]
    basis: profile
    for_each: connection
    needs: [allow_outputs]
    steps:
      - offer: { data: "pattern(output_bytes, 1)" }
      - connect
      - read: { variable: outputs, equals: "pattern(output_bytes, 1)", requirement: DATA-1 }
      - close
      - read: { variable: outputs, equals: "fill(output_bytes, 0)", requirement: DATA-3 }

  - id: slave.data.bad-frame-has-no-effect
    title: The data of a bad frame never reaches the application
    requirements: [DATA-1]
    for_each: connection
    needs: [allow_outputs]
    cases:
      crc: { offset: 0, mask: 0, kind: DATA_OUT, which: 0, requirements: [FAULT-1] }
      number: { offset: 1, mask: 0, kind: DATA_OUT, which: "[]", requirements: [SEQ-1] }
      id: { offset: 0, mask: 1, kind: DATA_OUT, which: "[]", requirements: [FAULT-8] }
      type: { offset: 0, mask: 0, kind: DATA_IN, which: "[]", requirements: [FAULT-6] }
    steps:
      - connect
      - keep_sending:
          mutate:
            data: pattern(output_bytes, 2)
            sequence: sequence + offset
            connection_id: id ^ mask
            type: kind
            flip: crc
            bit: which
      - wait: round_trip
      - read: { variable: outputs, equals: "fill(output_bytes, 0)" }

  - id: slave.data.ok-bit-of-bad-frame
    title: The OkBit of a bad frame never reaches the application
    requirements: [DATA-2, FAULT-1]
    for_each: connection
    needs: [allow_outputs]
    steps:
      - connect
      - keep_sending: { mutate: { ok: true, flip: crc } }
      - wait: round_trip
      - read: { variable: ok_bit_master, equals: false }

  - id: slave.data.none-without-connection
    title: Data after an expiry or a refusal never reaches the application
    requirements: [DATA-3, OPEN-5]
    for_each: connection
    needs: [allow_outputs]
    steps:
      - connect
      - stall: { for: active_wdt + answer_time }
      - hang_up
      - keep_sending: { mutate: { data: "pattern(output_bytes, 2)" } }
      - wait: round_trip
      - read: { variable: outputs, equals: "fill(output_bytes, 0)", requirement: DATA-3 }
      - open: { set: { protocol_version: protocol_version + 1 }, result: PROTO_VERSION_NOT_SUPPORTED }
      - keep_sending: { mutate: { data: "pattern(output_bytes, 2)" } }
      - wait: round_trip
      - read: { variable: outputs, equals: "fill(output_bytes, 0)", requirement: DATA-3 }

  - id: slave.spc.outputs
    title: SPC outputs reach the application, even while no ISOfast connection is open
    requirements: [TE-8, TE-7]
    for_each: spc
    needs: [allow_outputs]
    steps:
      - connect
      - offer: { spc: "pattern(spc_sent_bytes, 1)" }
      - exchange
      - read: { variable: spc_outputs, equals: "pattern(spc_sent_bytes, 1)" }
      - stall: { for: active_wdt + answer_time }
      - offer: { spc: "pattern(spc_sent_bytes, 2)" }
      - wait: round_trip
      - read: { variable: spc_outputs, equals: "pattern(spc_sent_bytes, 2)" }

  - id: slave.spc.inputs
    title: An SPC frame is the application's inputs and nothing else
    requirements: [TE-8]
    for_each: spc
    needs: [allow_outputs]
    steps:
      - connect
      - write: { variable: spc_inputs, value: "pattern(spc_received_bytes, 3)" }
      - expect:
          that: spc.data == pattern(spc_received_bytes, 3)
          within: 4 * round_trip
          says: the inputs in the SPC frame
