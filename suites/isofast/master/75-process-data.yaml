# What the master's program sees and sends. These need the `read` and `write` hooks, or a mapping.
version: 1
device: master
parameters:
  # No valid frame of these tests holds this.
  bad_data: pattern(input_bytes, 201)
groups:
  expect_received:
    steps:
      - offer: { data: value }
      - exchange
      - read: { variable: inputs, equals: value }
  expect_sent:
    steps:
      - write: { variable: outputs, value: value }
      - expect: { that: frame.data == value, within: 4 * round_trip, says: the outputs in the data frame }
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
  # The safe values are read before any data has come, so they need not be zero.
  drive_inputs:
    steps:
      - open: { until: start }
      - read: { variable: inputs, as: safe }
      - let: { driven: "pattern(input_bytes, if(safe == pattern(input_bytes, 1), 2, 1))" }
      - offer: { data: driven }
      - connect
      - read: { variable: inputs, equals: driven, requirement: DATA-1 }
tests:
  - id: master.data.inputs
    title: Inputs reach the program unchanged
    requirements: [DATA-1]
    for_each: connection
    needs: [allow_outputs]
    steps:
      - connect
      - repeat:
          over: "[pattern(input_bytes, 0), pattern(input_bytes, 1), fill(input_bytes, 0xFF)]"
          as: value
          steps: [do: expect_received]

  - id: master.data.outputs
    title: The program's outputs are sent unchanged
    requirements: [DATA-1]
    for_each: connection
    needs: [allow_outputs]
    steps:
      - connect
      - repeat:
          over: "[pattern(output_bytes, 0), pattern(output_bytes, 1), fill(output_bytes, 0xFF)]"
          as: value
          steps: [do: expect_sent]

  - id: master.data.inputs.special-bytes
    title: Zero and all-ones bytes at every position reach the program, and replace what was there
    requirements: [DATA-1]
    for_each: connection
    needs: [allow_outputs]
    steps:
      - connect
      - repeat:
          over: "[pattern(input_bytes, 5), fill(input_bytes, 0), fill(input_bytes, 0xFF), fill(input_bytes, 0x80)]"
          as: value
          steps: [do: expect_received]
      - repeat:
          times: 12
          as: round
          budget: 3s
          steps: [do: { stripes: { length: input_bytes, n: round } }, do: expect_received]

  - id: master.data.outputs.special-bytes
    title: Zero and all-ones bytes at every position are sent unchanged
    requirements: [DATA-1]
    for_each: connection
    needs: [allow_outputs]
    steps:
      - connect
      - repeat:
          over: "[pattern(output_bytes, 5), fill(output_bytes, 0), fill(output_bytes, 0xFF), fill(output_bytes, 0x80)]"
          as: value
          steps: [do: expect_sent]
      - repeat:
          times: 8
          as: round
          budget: 3s
          steps: [do: { stripes: { length: output_bytes, n: round } }, do: expect_sent]

  - id: master.spc.inputs
    title: SPC inputs reach the program, even while an ISOfast connection is closed
    requirements: [TE-8, TE-7]
    for_each: spc
    needs: [allow_outputs]
    steps:
      - connect
      - offer: { spc: "pattern(spc_sent_bytes, 1)" }
      - exchange
      - read: { variable: spc_inputs, equals: "pattern(spc_sent_bytes, 1)" }
      - stall: { for: active_wdt + answer_time }
      - offer: { spc: "pattern(spc_sent_bytes, 2)" }
      - wait: round_trip
      - read: { variable: spc_inputs, equals: "pattern(spc_sent_bytes, 2)" }

  - id: master.spc.outputs
    title: An SPC frame is the program's outputs and nothing else
    requirements: [TE-8]
    for_each: spc
    needs: [allow_outputs]
    steps:
      - connect
      - write: { variable: spc_outputs, value: "pattern(spc_received_bytes, 3)" }
      - expect:
          that: spc.data == pattern(spc_received_bytes, 3)
          within: 4 * round_trip
          says: the outputs in the SPC frame

  - id: master.data.ok-bit-master
    title: OkBit-Master is sent from the first data frame on
    requirements: [DATA-2]
    for_each: connection
    needs: [allow_outputs]
    steps:
      - open: { until: start }
      - write: { variable: ok_bit_master, value: true }
      - open: { until: accepted }
      - expect: { that: frame.ok, says: the OkBit to be TRUE in SAFE_DATA }
      - connect
      - write: { variable: ok_bit_master, value: false }
      - expect: { that: not frame.ok, within: 4 * round_trip, says: the OkBit to be FALSE }
      - write: { variable: ok_bit_master, value: true }
      - expect: { that: frame.ok, within: 4 * round_trip, says: the OkBit to be TRUE }

  - id: master.data.ok-bit-slave
    title: OkBit-Slave shows the received bit in VALID_DATA, and FALSE otherwise
    requirements: [DATA-2]
    for_each: connection
    needs: [allow_outputs]
    steps:
      - connect
      - read: { variable: ok_bit_slave, equals: false }
      - offer: { ok: true }
      - exchange
      - read: { variable: ok_bit_slave, equals: true }
      - stall
      - read: { variable: ok_bit_slave, equals: false, by: active_wdt + answer_time }
      - open: { until: accepted }
      - read: { variable: ok_bit_slave, equals: false, before: active_wdt }

  - id: master.data.safe-values
    title: The inputs take their safe values on expiry, and keep them until VALID_DATA
    requirements: [WDT-4, DATA-3]
    for_each: connection
    needs: [allow_outputs]
    steps:
      - do: drive_inputs
      - stall
      - read: { variable: inputs, equals: safe, by: active_wdt + answer_time }
      - open: { until: accepted }
      - read: { variable: inputs, equals: safe, before: active_wdt, requirement: DATA-3 }

  - id: master.data.safe-after-silence
    title: The inputs take their safe values in time although no message comes at all
    purpose: A device that looks at its timers only when a message arrives passes every probe.
    requirements: [WDT-4, DATA-3]
    for_each: isote
    needs: [allow_outputs]
    steps:
      - do: drive_inputs
      - stall: { silent: true }
      - read: { variable: inputs, equals: safe, by: active_wdt + answer_time }

  - id: master.data.bad-frame-has-no-effect
    title: The data of a bad frame never reaches the program
    requirements: [DATA-1]
    for_each: connection
    needs: [allow_outputs]
    cases:
      crc: { offset: 0, mask: 0, kind: DATA_IN, which: 0, requirements: [FAULT-1] }
      number: { offset: 1, mask: 0, kind: DATA_IN, which: "[]", requirements: [SEQ-1] }
      id: { offset: 0, mask: 1, kind: DATA_IN, which: "[]", requirements: [FAULT-8] }
      type: { offset: 0, mask: 0, kind: DATA_OUT, which: "[]", requirements: [FAULT-6, FAULT-8], assumes: [types-checked] }
    steps:
      - connect
      - keep_sending:
          mutate:
            data: bad_data
            sequence: sequence + offset
            connection_id: id ^ mask
            type: kind
            flip: crc
            bit: which
      - wait: round_trip
      - read: { variable: inputs, never: bad_data, before: active_wdt }
      - expect_rejected

  - id: master.data.ok-bit-of-bad-frame
    title: The OkBit of a bad frame never reaches the program
    requirements: [DATA-2, FAULT-1]
    for_each: connection
    needs: [allow_outputs]
    steps:
      - connect
      - keep_sending: { mutate: { ok: true, flip: crc } }
      - wait: round_trip
      - read: { variable: ok_bit_slave, never: true, before: active_wdt }
      - expect_rejected

  - id: master.data.none-without-connection
    title: Data that comes after an expiry never reaches the program
    requirements: [DATA-3]
    for_each: connection
    needs: [allow_outputs]
    steps:
      - connect
      - stall: { for: active_wdt + answer_time }
      - hang_up
      - keep_sending: { mutate: { data: bad_data } }
      - wait: round_trip
      - read: { variable: inputs, never: bad_data }
      - expect_rejected

  - id: master.data.safe-while-closing
    title: The inputs take their safe values as soon as the master closes
    requirements: [DATA-3, CTRL-3]
    for_each: connection
    needs: [allow_outputs]
    steps:
      - offer: { data: "pattern(input_bytes, 1)", close_ack: false }
      - connect
      - exchange
      - read: { variable: inputs, equals: "pattern(input_bytes, 1)" }
      - write: { variable: control, value: DISABLED }
      - expect: { that: not in_data, within: active_wdt + 4 * round_trip, says: the master to close, requirement: CTRL-3 }
      - read: { variable: inputs, never: "pattern(input_bytes, 1)", within: 0ms, before: active_wdt }
      # The old values may come back a cycle later.
      - wait: cycle_time + period
      - read: { variable: inputs, never: "pattern(input_bytes, 1)" }
