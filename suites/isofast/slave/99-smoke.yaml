# `--tag smoke`: the catalogue's checks that catch the most faults for their time, packed into a few
# tests with short timers. A default run leaves them out, since it has each check as a test of its own.
version: 1
device: slave
parameters:
  short_wdt: if(256ms >= max(least_wdt, min_active_wdt) and 256ms <= max_active_wdt, 256ms, active_wdt)
  mismatch: if(configurable, [CONFIG_MISSMATCH, CONFIG_DIFFER], CONFIG_MISSMATCH)
groups:
  reject_number:
    parameters: [number]
    steps: [send: { mutate: { sequence: number } }, expect_rejected]
  reject_crc:
    parameters: [value]
    steps: [send: { mutate: { crc: value } }, expect_rejected]
  count_from:
    parameters: [first, length]
    steps:
      - repeat: { times: length, as: n, steps: [send: { mutate: { sequence: first + n }, for: 0ms }] }
  # One message each of the frames that must not restart a timer.
  wrong_frames:
    steps:
      - send: { mutate: { flip: crc }, for: 0ms }
      - send: { mutate: { connection_id: id ^ 1 }, for: 0ms }
      - send: { mutate: { flip: reserved, reseal: true }, for: 0ms }
      - send: { mutate: { flip: type, bit: -1, reseal: true }, for: 0ms }
      - do: { count_from: { first: sequence + 2, length: 3 } }
      - if: { that: holds.idle_ignored, then: [send: { frame: idle, for: 0ms }] }
      - if: { that: spc and allow_outputs, then: [offer: { spc_changing: true }] }
      - keep_sending: { message: { length: message_bytes + 1 } }
tests:
  - id: slave.smoke.frames
    title: Damaged, misnumbered and misdirected data frames are rejected
    requirements: [FAULT-1, SEQ-1, FAULT-8, FAULT-7]
    tags: [smoke, on-request]
    for_each: connection
    steps:
      - connect
      - repeat: { over: "[7, -1]", as: n, steps: [send: { mutate: { flip: crc, bit: n } }, expect_rejected] }
      - stall
      - do: { reject_crc: { value: last_frame.crc } }
      - stall
      - do: { reject_crc: { value: next_frame.crc & -0x100 } }
      - stall
      - do: { reject_crc: { value: "swap_bytes(next_frame.crc & 0xFFFFFFFF, 4)" } }
      - repeat: { over: "[0, -1]", as: n, steps: [send: { mutate: { flip: data, bit: n } }, expect_rejected] }
      - send: { mutate: { flip: ok } }
      - expect_rejected
      - send: { mutate: { data: "fill(sent_bytes, 0xFF)", flip: crc } }
      - expect_rejected
      - repeat:
          over: "[id ^ 1, id ^ 0x100, swap_bytes(id, 2)]"
          as: other
          steps: [send: { mutate: { connection_id: "other & if(tsp2, 0xFFFF, 0x7FF)" } }, expect_rejected]
      - repeat: { over: "[1, -1]", as: n, steps: [send: { mutate: { flip: type, bit: n, reseal: true } }, expect_rejected] }
      - send: { mutate: { flip: reserved, reseal: true } }
      - expect_rejected
      - repeat: { over: "[1, -2, 0x1000, 0x80000000]", as: n, steps: [stall, do: { reject_number: { number: sequence + n } }] }
      - stall
      - do: { reject_number: { number: "swap_bytes(sequence, 4)" } }
      - do: { reject_number: { number: 0x7FFFFFFF } }
      - send: { frame: last, mutate: { data: "pattern(sent_bytes, 1)" } }
      - expect_rejected

  - id: slave.smoke.runs
    title: Runs of wrong frames are rejected to the last, and repeats do no harm
    requirements: [SEQ-1, FAULT-1, FAULT-8, SEQ-2]
    tags: [smoke, on-request]
    needs: [opens_quickest, active_wdt >= least_wdt + 10 * sending_period]
    steps:
      - connect
      - stall
      - do: { count_from: { first: 0, length: 10 } }
      - send: { mutate: { connection_id: id ^ 1 } }
      - expect_rejected
      - repeat: { times: 3, as: n, steps: [send: { mutate: { flip: crc, bit: n }, for: 0ms }] }
      - send: { mutate: { sequence: sequence + 3 } }
      - repeat: { times: 5, as: n, steps: [send: { mutate: { flip: crc, bit: n }, for: 0ms }] }
      - send: { mutate: { flip: crc, bit: -1 } }
      - expect_rejected
      - send: { frame: last, for: 11 * sending_period }
      - if: { that: holds.idle_ignored, then: [send: { frame: idle }] }
      - expect_open

  - id: slave.smoke.opening
    title: Wrong frames are rejected while the slave opens, and at its first data frame
    requirements: [FAULT-1, SEQ-1, FAULT-8, OPEN-2]
    tags: [smoke, on-request]
    needs: [opens_quickest]
    steps:
      - open: { until: start }
      - send: { mutate: { flip: crc } }
      - send: { mutate: { flip: type, bit: "[0, 1]", reseal: true } }
      - repeat:
          over: "[response, accepted]"
          as: stage
          steps:
            - open: { until: stage, or_later: true }
            - send: { mutate: { flip: crc } }
            - send: { mutate: { connection_id: id ^ 1 } }
            - send: { mutate: { sequence: sequence + 1 } }
            - send: { mutate: { flip: type, bit: -1, reseal: true } }
            - do: { count_from: { first: sequence + 2, length: 5 } }
            - expect_rejected
      - open: { set: { first_sequence_no: 0x22222222 } }
      - let: { first: response.first_sequence_no }
      - expect: { that: response.echo == right_echo, says: the indication to be echoed, requirement: OPEN-2, assumes: [echo] }
      - open: { set: { first_sequence_no: 0x22222222 } }
      - expect: { that: response.first_sequence_no != first, says: another first sequence number, requirement: SEQ-1, assumes: [fresh-first-number] }

  - id: slave.smoke.restart
    title: A new opening, and a closing, are taken only where they are due and only if they are valid
    requirements: [OPEN-2, CTRL-3, FAULT-6, FAULT-1]
    assumes: [restart, no-takeover, close-answered, types-checked]
    tags: [smoke, on-request]
    needs: [opens_quickest]
    steps:
      - repeat:
          over: "[indication, accepted]"
          as: stage
          steps:
            - open: { until: stage, or_later: true, set: { first_sequence_no: 0x11111111 } }
            - send: { mutate: { type: CLOSE, flip: crc } }
            - let: { since: elapsed }
            - open: { restart: true }
            - expect: { that: elapsed - since < open_tmo / 2, says: the new opening not to wait for OpenTMO }
            - exchange
      - send: { mutate: { type: OPEN_FIRST, sequence: 0 }, once: true }
      - expect_rejected
      - close
      - expect_closed

  - id: slave.smoke.counting
    title: The slave counts from any first number, and through each carry
    requirements: [SEQ-1]
    assumes: [receiver-chooses-first-number, counting-numbers]
    tags: [smoke, on-request]
    needs: [opens_quickest]
    steps:
      - repeat:
          over: "[0, 0xFFFFFFFE, 0x7FFFFFFE]"
          as: number
          steps: [open: { set: { first_sequence_no: number } }, exchange: { cycles: 4 }]

  - id: slave.smoke.results
    title: Each wrong indication gets its result
    requirements: [OPEN-5, RESULT-09, RESULT-02, RESULT-03, RESULT-04, RESULT-00]
    tags: [smoke, on-request]
    needs: [opens_quickest]
    steps:
      - repeat:
          over: "[protocol_version - 1, protocol_version + 1, protocol_version ^ 0x80, 0xFF]"
          as: number
          steps: [open: { set: { protocol_version: number }, result: PROTO_VERSION_NOT_SUPPORTED }]
      - expect_closed
      - if: { that: indication_pieces > 1, then: [open: { extra_pieces: -1, result: OPEN_IND_UNDERFLOW }] }
      - open: { extra_pieces: 1, result: OPEN_IND_OVERFLOW }
      - repeat:
          over: "[slave_config_signature ^ 1, slave_config_signature ^ 0x80000000, swap_bytes(slave_config_signature, 4), 0]"
          as: signature
          steps:
            - if: { that: signature != slave_config_signature, then: [open: { set: { slave_config_signature: signature }, result: mismatch }] }
      - if:
          that: holds.timer_range_refused
          then:
            - repeat: { over: "[0ms, 500001ms, 0x80000000 * 1ms + active_wdt]", as: time, steps: [open: { set: { active_wdt: time }, result: OPEN_IND_ABORT }] }
            - repeat: { over: "[1s, 33s, 258s]", as: time, steps: [open: { set: { open_tmo: time }, result: OPEN_IND_ABORT }] }
      - if: { that: holds.announced_length, then: [open: { set: { config_length: piece_bytes }, result: OPEN_IND_UNDERFLOW }] }
      - expect: { that: response.echo == right_echo, says: a refusal to echo the indication, requirement: OPEN-2, assumes: [echo-in-refusal] }
      - if:
          that: holds.result_order
          then: [open: { set: { protocol_version: protocol_version + 1 }, extra_pieces: 1, result: PROTO_VERSION_NOT_SUPPORTED }]

  - id: slave.smoke.not-configurable
    title: A slave that is not configurable refuses a configuration and another signature
    requirements: [RESULT-05, RESULT-04]
    tags: [smoke, on-request]
    needs: [unconfigurable]
    steps:
      - open: { set: { config: "pattern(1, 1)" }, result: CONFIG_NOT_SUPPORTED }
      - open: { set: { slave_config_signature: slave_config_signature ^ 1 }, result: CONFIG_MISSMATCH }

  - id: slave.smoke.configuration
    title: A configuration is checked, stored, and asked for when its signature differs
    requirements: [RESULT-06, RESULT-07, OPEN-3, OPEN-6, RESULT-AF]
    assumes: [stored-configuration, configuration-signature]
    tags: [smoke, on-request]
    needs: [configurable, config_length <= 20 * piece_bytes]
    steps:
      - open: { config: bench, result: ACCEPTED }
      - open: { config: corrupted_last, result: CONFIG_CORRUPTED }
      - open: { config: none, result: ACCEPTED }
      - open: { config: bench, set: { slave_config_signature: slave_config_signature ^ 1 }, result: mismatch }
      - open: { config: bench, set: { config_parameter_signature: config_signature ^ 1 }, result: CONFIG_CORRUPTED }
      - repeat:
          over: "[config_signature ^ 1, config_signature ^ 0x80000000, if(config_signature == 0xFFFFFFFF, 0, 0xFFFFFFFF)]"
          as: signature
          steps: [open: { set: { config_parameter_signature: signature }, result: CONFIG_DIFFER }]

  - id: slave.smoke.watchdog
    title: ActiveWDT holds from both sides, and only valid frames restart it
    requirements: [WDT-1, WDT-2, WDT-3]
    tags: [smoke, on-request]
    needs: [opens_quickest, active_wdt >= least_wdt]
    steps:
      - connect_all
      - open: { set: { active_wdt: short_wdt }, until: accepted }
      - expect_open
      - expect_closed: { just_after: short_wdt }
      - stall: { for: "min(active_wdt / 4, 100ms)" }
      - do: wrong_frames
      - expect_closed: { just_after: active_wdt }
      - expect_open: { just_before: active_wdt }
      - expect_uninterrupted: neighbours

  - id: slave.smoke.long-watchdog
    title: An ActiveWDT at the end of 16 bits, or beyond, is taken whole
    requirements: [WDT-2]
    assumes: [close-frame]
    tags: [smoke, on-request]
    needs: [opens_quickest, least_wdt < 1s, max_active_wdt >= 66s]
    steps:
      - repeat:
          over: "[65535ms, 65537ms]"
          as: wdt
          steps: [open: { set: { active_wdt: wdt } }, exchange: { cycles: 1 }, expect_open: { just_before: 2 * least_wdt }, close]

  - id: slave.smoke.open-tmo
    title: OpenTMO holds from both sides, and only valid frames restart it
    requirements: [TMO-1, TMO-2]
    tags: [smoke, on-request]
    needs: [opens_quickest, min_open_tmo == 2s, 2s >= 20 * round_trip]
    steps:
      - open: { set: { open_tmo: 2s }, until: indication, or_later: true }
      - stall: { for: 100ms }
      - proceed: { until: response, or_later: true }
      - expect_open: { just_before: 2s }
      - open: { set: { open_tmo: 2s }, until: response, or_later: true }
      - do: wrong_frames
      - expect_closed: { just_after: 2s }

  - id: slave.smoke.messages
    title: Malformed messages are dropped, and the slave's own keep their structure and rates
    requirements: [TE-3, TE-2, TE-4, TE-5]
    tags: [smoke, on-request]
    needs: [opens_quickest, active_wdt >= least_wdt]
    steps:
      - connect
      - repeat:
          over: "[message_bytes - 1, message_bytes + 1, 0, 3, 1472]"
          as: bytes
          steps: [send: { message: { length: bytes } }, expect_open]
      - send: { message: { flip: version } }
      - expect_open
      - send: { message: { flip: id, bit: -1 } }
      - expect_open
      - send: { message: { flip: fragment, bit: "[0, 1]" } }
      - expect_open
      - if: { that: raw_link, then: [send: { frame: last, message: { ip: options } }, expect_open, send: { frame: last, message: { ip: fragments } }, expect_open] }
      - if: { that: modules > 1, then: [send: { message: { swap: true } }, expect_rejected] }
      - if:
          that: holds.message_numbers and last_message_number > 0xFFF
          then:
            - send: { message: { repeat_number: true } }
            - expect_open
            - repeat: { over: "[last_message_number - 2, last_message_number / 4, last_message_number / 4 - 20]", as: number, steps: [renumber: number, exchange: { cycles: 5 }] }
            - offer: { number_step: 0x100 }
            - exchange
      - offer: { at_once: true, number_step: 1 }
      - observe: 40 * period
      - expect: { that: observed.malformed == 0 and observed.ip_extras == 0, says: every message to fit the configured structure, requirement: TE-2 }
      - expect: { that: observed.mean_gap >= production_rate * 9 / 10, says: new messages at least ProductionRate apart, requirement: TE-4 }
      - expect:
          that: observed.most_resends <= resends and (observed.most_resends == 0 or observed.resend_gap >= rate * 3 / 4)
          says: at most Resends resends, IsoTE-Rate apart
          requirement: TE-5

  - id: slave.smoke.load
    title: Under load the connections stay open, and ActiveWDT holds
    requirements: [WDT-1, WDT-2, TE-7]
    tags: [smoke, on-request]
    needs: [opens_quickest, shortest_wdt >= least_wdt + 80ms]
    steps:
      - connect_all
      - load: { per_second: 800, burst: 40 }
      - exchange: { for: 100ms }
      - load: { of: "'foreign'", per_second: 1000 }
      - exchange: { for: 350ms }
      - load: { per_second: 1000 }
      - exchange
      - expect_closed: { just_after: active_wdt }
      - expect_uninterrupted: neighbours

  - id: slave.smoke.process-data
    title: Process data arrives unchanged, bad data never does, and the outputs go safe in time
    requirements: [DATA-1, DATA-2, WDT-4, DATA-3]
    tags: [smoke, on-request]
    needs: [opens_quickest, allow_outputs]
    steps:
      - open: { until: start }
      - wait: if(holds.close_answered, answer_time, active_wdt + round_trip)
      - read: { variable: outputs, as: shown }
      - let: { safe: "if(safe_outputs_stated, stated_safe_outputs, shown)" }
      - hang_up
      - connect
      - read: { variable: ok_bit_master, equals: false, requirement: DATA-2 }
      - write: { variable: inputs, value: "with_byte(pattern(input_bytes, 1), 1, 0)" }
      - write: { variable: ok_bit_slave, value: true }
      - expect: { that: "frame.ok and frame.data == with_byte(pattern(input_bytes, 1), 1, 0)", within: 4 * round_trip, says: the inputs and the OkBit in the data frame }
      - write: { variable: ok_bit_slave, value: false }
      - expect: { that: not frame.ok, within: 4 * round_trip, says: the OkBit to be FALSE, requirement: DATA-2 }
      - repeat:
          over: "[fill(output_bytes, 0xFF), fill(output_bytes, 0), with_byte(with_byte(pattern(output_bytes, 1), 0, 0xFF), 2, 0)]"
          as: value
          steps: [offer: { data: value }, exchange, read: { variable: outputs, equals: value }]
      - keep_sending: { mutate: { data: "pattern(output_bytes, 201)", sequence: sequence + 1 } }
      - wait: round_trip
      - read: { variable: outputs, never: "pattern(output_bytes, 201)", before: active_wdt }
      - stall: { silent: true }
      - read: { variable: outputs, equals: safe, by: active_wdt + answer_time, requirement: WDT-4 }
      - carry_on
      - hang_up
      - keep_sending: { mutate: { data: "pattern(output_bytes, 201)" } }
      - wait: round_trip
      - read: { variable: outputs, never: "pattern(output_bytes, 201)", requirement: DATA-3 }
      - open: { until: accepted }
      - read: { variable: outputs, equals: safe, requirement: DATA-3 }
      - connect
      - if:
          that: holds.close_frame
          then: [close, read: { variable: outputs, equals: safe, by: answer_time, requirement: DATA-3 }]

  - id: slave.smoke.spc
    title: SPC data arrives unchanged in both directions, while an ISOfast connection is closed
    requirements: [TE-8, TE-7]
    tags: [smoke, on-request]
    needs: [spc, allow_outputs]
    steps:
      - open: { until: start }
      - offer: { spc: "pattern(spc_sent_bytes, 1)" }
      - write: { variable: spc_inputs, value: "pattern(spc_received_bytes, 3)" }
      - expect: { that: "spc.data == pattern(spc_received_bytes, 3)", within: 4 * round_trip, says: the inputs in the SPC frame }
      - wait: round_trip
      - read: { variable: spc_outputs, equals: "pattern(spc_sent_bytes, 1)" }

  - id: slave.smoke.counters
    title: The counters count what is wrong, and not what is repeated
    requirements: [SEQ-2, DIAG-3]
    tags: [smoke, on-request]
    needs: [opens_quickest, active_wdt >= least_wdt]
    steps:
      - connect
      - read: { variable: bad_receive_count, as: bad }
      - read: { variable: isote_dropped, as: dropped }
      - send: { frame: last }
      - if: { that: holds.idle_ignored and holds.idle_not_counted, then: [send: { frame: idle }] }
      - expect_open
      - read: { variable: bad_receive_count, equals: bad }
      - read: { variable: isote_dropped, equals: dropped, requirement: DIAG-3 }
      - send: { frame: last, message: { length: message_bytes - 1 } }
      - send: { mutate: { connection_id: id ^ 1 } }
      - expect_rejected
      - read: { variable: bad_receive_count, as: more_bad }
      - read: { variable: isote_dropped, as: more_dropped }
      - open: { until: indication, or_later: true }
      - send: { mutate: { flip: crc } }
      - hang_up
      - read: { variable: bad_receive_count, as: most_bad }
      - expect: { that: most_bad != more_bad and more_bad != bad and more_dropped != dropped, says: Bad-Receive-Count and Messages-Dropped to rise }
