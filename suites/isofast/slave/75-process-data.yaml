# What the slave's application sees and sends. These need the `read` and `write` hooks, or a mapping.
version: 1
device: slave
groups:
  expect_received:
    steps:
      - offer: { data: value }
      - exchange
      - read: { variable: outputs, equals: value }
  expect_sent:
    steps:
      - write: { variable: inputs, value: value }
      - expect: { that: frame.data == value, within: 4 * round_trip, says: the inputs in the data frame }
  # Sets `value` to a pattern with stripes of zeros or ones, 1, 2 or 4 bytes wide as n goes to 11.
  stripes:
    parameters: [length, n]
    steps:
      - let: { value: "pattern(length, n)", width: 1 << n / 4, byte: n / 2 % 2 * 0xFF }
      - repeat:
          times: length
          as: place
          steps:
            - if: { that: place / width % 2 == n % 2, then: [let: { value: "with_byte(value, place, byte)" }] }
  # Sets `safe` to the bench's `safe_outputs`, or else to the outputs of the closed slave,
  # and `bad_data` to something else that no valid frame of the test holds.
  learn_safe_outputs:
    steps:
      - open: { until: start }
      - wait: if(holds.close_answered, answer_time, active_wdt + round_trip)
      - let: { since: elapsed }
      - read: { variable: outputs, as: shown }
      - let: { safe: "if(safe_outputs_stated, stated_safe_outputs, shown)", read_time: elapsed - since }
      - let: { bad_data: "pattern(output_bytes, if(safe == pattern(output_bytes, 201), 202, 201))" }
      - hang_up
  drive_outputs:
    steps:
      - do: learn_safe_outputs
      - let: { driven: "pattern(output_bytes, if(safe == pattern(output_bytes, 1), 2, 1))" }
      - offer: { data: driven }
      - connect
      - read: { variable: outputs, equals: driven, requirement: DATA-1 }
  # Opens with an ActiveWDT, `wdt`, that leaves the lab the time to read before it runs out.
  open_for_reading:
    steps:
      - let: { needed: "floor(2 * read_time + 3 * round_trip, 1ms)" }
      - let: { wdt: "if(needed > active_wdt and needed <= max_active_wdt, needed, active_wdt)" }
      - open: { set: { active_wdt: wdt } }
      - exchange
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
          steps: [do: expect_received]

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
          steps: [do: expect_sent]

  - id: slave.data.outputs.special-bytes
    title: Zero and all-ones bytes at every position reach the application, and replace what was there
    requirements: [DATA-1]
    for_each: connection
    needs: [allow_outputs]
    steps:
      - connect
      - repeat:
          over: "[pattern(output_bytes, 5), fill(output_bytes, 0), fill(output_bytes, 0xFF), fill(output_bytes, 0x80)]"
          as: value
          steps: [do: expect_received]
      - repeat:
          times: 12
          as: round
          budget: 3s
          steps: [do: { stripes: { length: output_bytes, n: round } }, do: expect_received]

  - id: slave.data.inputs.special-bytes
    title: Zero and all-ones bytes at every position are sent unchanged
    requirements: [DATA-1]
    for_each: connection
    needs: [allow_outputs]
    steps:
      - connect
      - repeat:
          over: "[pattern(input_bytes, 5), fill(input_bytes, 0), fill(input_bytes, 0xFF), fill(input_bytes, 0x80)]"
          as: value
          steps: [do: expect_sent]
      - repeat:
          times: 8
          as: round
          budget: 3s
          steps: [do: { stripes: { length: input_bytes, n: round } }, do: expect_sent]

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
    title: The outputs take their safe values when ActiveWDT expires, and keep them through the next opening
    requirements: [WDT-4, DATA-3]
    for_each: connection
    needs: [allow_outputs]
    steps:
      - do: drive_outputs
      - stall
      - read: { variable: outputs, equals: safe, by: active_wdt + answer_time }
      - stall: { for: answer_time }
      - hang_up
      - open: { until: accepted }
      - read: { variable: outputs, equals: safe, before: "if(holds.first_data_timer, open_tmo, active_wdt)", requirement: DATA-3 }

  - id: slave.data.safe-after-silence
    title: The outputs take their safe values in time although no message comes at all
    purpose: A device that looks at its timers only when a message arrives passes every probe.
    requirements: [WDT-4, DATA-3]
    for_each: isote
    needs: [allow_outputs]
    steps:
      - do: drive_outputs
      - stall: { silent: true }
      - read: { variable: outputs, equals: safe, by: active_wdt + answer_time }

  - id: slave.data.safe-after-close
    title: The outputs take their safe values on CLOSE
    requirements: [DATA-3, CTRL-3]
    assumes: [close-frame]
    for_each: connection
    needs: [allow_outputs]
    steps:
      - do: drive_outputs
      - close
      - read: { variable: outputs, equals: safe, by: answer_time, requirement: DATA-3 }

  - id: slave.data.bad-frame-has-no-effect
    title: The data of a bad frame never reaches the application
    requirements: [DATA-1]
    for_each: connection
    needs: [allow_outputs]
    cases:
      crc: { offset: 0, mask: 0, kind: DATA_OUT, which: 0, requirements: [FAULT-1] }
      number: { offset: 1, mask: 0, kind: DATA_OUT, which: "[]", requirements: [SEQ-1] }
      id: { offset: 0, mask: 1, kind: DATA_OUT, which: "[]", requirements: [FAULT-8] }
      type: { offset: 0, mask: 0, kind: DATA_IN, which: "[]", requirements: [FAULT-6, FAULT-8], assumes: [types-checked] }
    steps:
      - do: learn_safe_outputs
      - do: open_for_reading
      - keep_sending:
          mutate:
            data: bad_data
            sequence: sequence + offset
            connection_id: id ^ mask
            type: kind
            flip: crc
            bit: which
      - wait: round_trip
      - read: { variable: outputs, never: bad_data, equals: "[fill(output_bytes, 0), safe]", before: wdt }
      - expect_rejected

  - id: slave.data.ok-bit-of-bad-frame
    title: The OkBit of a bad frame never reaches the application
    requirements: [DATA-2, FAULT-1]
    for_each: connection
    needs: [allow_outputs]
    steps:
      - connect
      - let: { since: elapsed }
      - read: { variable: ok_bit_master, equals: false }
      - let: { read_time: elapsed - since }
      - do: open_for_reading
      - keep_sending: { mutate: { ok: true, flip: crc } }
      - wait: round_trip
      - read: { variable: ok_bit_master, never: true, before: wdt }
      - expect_rejected

  - id: slave.data.none-without-connection
    title: Data after an expiry or a refusal never reaches the application
    requirements: [DATA-3, OPEN-5]
    for_each: connection
    needs: [allow_outputs]
    steps:
      - do: learn_safe_outputs
      - connect
      - stall: { for: active_wdt + answer_time }
      - hang_up
      - keep_sending: { mutate: { data: bad_data } }
      - wait: round_trip
      - read: { variable: outputs, never: bad_data, equals: safe }
      - open: { set: { protocol_version: protocol_version + 1 }, result: PROTO_VERSION_NOT_SUPPORTED }
      - keep_sending: { mutate: { data: bad_data } }
      - wait: round_trip
      - read: { variable: outputs, never: bad_data, equals: safe }
      - expect_rejected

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
