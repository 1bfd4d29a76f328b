# Each result symbol, provoked. After a refusal the slave is sent process data, which it must not
# take, and then a valid opening, which it must.
version: 1
device: slave
parameters:
  mismatch: if(configurable, [CONFIG_MISSMATCH, CONFIG_DIFFER], CONFIG_MISSMATCH)
tests:
  - id: slave.result.version
    title: Another protocol version gets PROTO_VERSION_NOT_SUPPORTED
    requirements: [RESULT-09, OPEN-5]
    for_each: connection
    cases:
      newer: { number: protocol_version + 1 }
      older: { number: protocol_version - 1 }
      top-bit: { number: protocol_version ^ 0x80 }
    steps:
      - open: { set: { protocol_version: number }, result: PROTO_VERSION_NOT_SUPPORTED }
      - expect_closed

  - id: slave.result.underflow
    title: An indication that is cut short gets OPEN_IND_UNDERFLOW
    requirements: [RESULT-02, OPEN-5]
    for_each: connection
    needs: [indication_pieces > 1]
    cases:
      one-piece-short: { missing: 1 }
      first-piece-only: { missing: indication_pieces - 1 }
    steps:
      - open: { extra_pieces: -missing, result: OPEN_IND_UNDERFLOW }
      - expect_closed

  - id: slave.result.underflow.announced
    title: An announced configuration that does not come gets OPEN_IND_UNDERFLOW
    requirements: [RESULT-02, OPEN-5]
    assumes: [announced-length]
    for_each: connection
    cases:
      one-piece: { length: piece_bytes }
      largest: { length: 65000 }
    steps:
      - open: { set: { config_length: length }, result: OPEN_IND_UNDERFLOW }
      - expect_closed

  - id: slave.result.underflow.configuration
    title: A configuration that is one piece short gets OPEN_IND_UNDERFLOW
    requirements: [RESULT-02, OPEN-5]
    for_each: connection
    needs: [configurable, config_length > piece_bytes]
    steps:
      - open: { config: bench, extra_pieces: -1, result: OPEN_IND_UNDERFLOW }
      - expect_closed

  - id: slave.result.overflow
    title: An indication with pieces to spare gets OPEN_IND_OVERFLOW
    requirements: [RESULT-03, OPEN-5]
    for_each: connection
    cases:
      one-piece: { spare: 1 }
      many-pieces: { spare: 20 }
    steps:
      - open: { extra_pieces: spare, result: OPEN_IND_OVERFLOW }
      - expect_closed

  - id: slave.result.overflow.configuration
    title: A piece after the configuration gets OPEN_IND_OVERFLOW
    requirements: [RESULT-03, OPEN-5]
    for_each: connection
    needs: [configurable]
    steps:
      - open: { config: bench, extra_pieces: 1, result: OPEN_IND_OVERFLOW }
      - expect_closed

  - id: slave.result.abort.active-wdt
    title: An ActiveWDT outside the manual's range gets OPEN_IND_ABORT
    requirements: [RESULT-00, RESULT-0A, OPEN-5]
    assumes: [timer-range-refused]
    for_each: connection
    cases:
      zero: { time: 0ms }
      just-above: { time: 500001ms }
      far-above: { time: 0x1000000 * 1ms + active_wdt }
      top-bit: { time: 0x80000000 * 1ms + active_wdt }
      all-ones: { time: 0xFFFFFFFF * 1ms }
    steps:
      - open: { set: { active_wdt: time }, result: OPEN_IND_ABORT }
      - expect_closed

  - id: slave.result.abort.open-tmo
    title: An OpenTMO outside the manual's range gets OPEN_IND_ABORT
    requirements: [RESULT-00, OPEN-5]
    assumes: [timer-range-refused]
    for_each: connection
    cases:
      zero: { time: 0s }
      1s: { time: 1s }
      33s: { time: 33s }
      511s: { time: 511s }
      513s: { time: 513s }
      valid-low-byte: { time: 258s }
      top-bit: { time: 0x8002 * 1s }
    steps:
      - open: { set: { open_tmo: time }, result: OPEN_IND_ABORT }
      - expect_closed

  - id: slave.result.accepted.active-wdt
    title: An ActiveWDT at an end of the device's range is ACCEPTED
    requirements: [RESULT-AF]
    for_each: connection
    cases:
      least: { time: min_active_wdt }
      greatest: { time: max_active_wdt }
    steps:
      - open: { set: { active_wdt: time }, result: ACCEPTED, until: accepted }
      - hang_up

  - id: slave.result.accepted.open-tmo
    title: An OpenTMO at an end of the device's range is ACCEPTED
    requirements: [RESULT-AF]
    for_each: connection
    needs: [time >= min_open_tmo and time <= max_open_tmo]
    cases:
      2s: { time: 2s }
      32s: { time: 32s }
      512s: { time: 512s }
    steps:
      - open: { set: { open_tmo: time }, result: ACCEPTED }
      - exchange

  - id: slave.result.mismatch
    title: Another SlaveConfigSignature gets CONFIG_MISSMATCH
    purpose: A configurable slave may also say CONFIG_DIFFER.
    requirements: [RESULT-04, OPEN-6, OPEN-5]
    for_each: connection
    needs: [signature != slave_config_signature]
    cases:
      byte-0: { signature: slave_config_signature ^ 0x1 }
      byte-1: { signature: slave_config_signature ^ 0x1000 }
      byte-2: { signature: slave_config_signature ^ 0x40000 }
      byte-3: { signature: slave_config_signature ^ 0x80000000 }
      same-byte-sum: { signature: (slave_config_signature + 0xFF) & 0xFFFFFFFF }
      same-halves-xor: { signature: slave_config_signature ^ 0x10001 }
      zero: { signature: 0 }
      all-ones: { signature: 0xFFFFFFFF }
    steps:
      - open: { set: { slave_config_signature: signature }, result: mismatch }
      - expect_closed

  - id: slave.result.mismatch.with-configuration
    title: A configuration does not make up for another SlaveConfigSignature
    requirements: [OPEN-6, RESULT-04, OPEN-5]
    for_each: connection
    needs: [configurable]
    steps:
      - open: { config: bench, set: { slave_config_signature: slave_config_signature ^ 1 }, result: mismatch }
      - expect_closed

  - id: slave.result.not-supported
    title: A slave that is not configurable answers a configuration with CONFIG_NOT_SUPPORTED
    requirements: [RESULT-05, OPEN-5]
    for_each: connection
    needs: [unconfigurable]
    cases:
      one-byte: { length: 1 }
      several-pieces: { length: 2 * output_bytes + 1 }
    steps:
      - open: { set: { config: "pattern(length, 1)" }, result: CONFIG_NOT_SUPPORTED }
      - expect_closed

  - id: slave.result.differ
    title: Another configuration signature, without a configuration, gets CONFIG_DIFFER
    requirements: [RESULT-06, OPEN-5]
    for_each: connection
    needs: [configurable]
    cases:
      lowest-bit: { mask: 1 }
      highest-bit: { mask: 0x80000000 }
      zero: { mask: config_signature }
    steps:
      - connect
      - open: { set: { config_parameter_signature: config_signature ^ mask }, result: CONFIG_DIFFER }
      - expect_closed

  - id: slave.config.stored
    title: A configuration is ACCEPTED and stored, so the next opening needs none
    requirements: [OPEN-3, OPEN-4, RESULT-AF]
    assumes: [stored-configuration]
    for_each: connection
    needs: [configurable]
    steps:
      - open: { config: bench, result: ACCEPTED }
      - exchange
      - open: { config: none, result: ACCEPTED }
      - exchange

  - id: slave.config.replaced
    title: A second configuration replaces the first
    requirements: [RESULT-06, OPEN-3]
    assumes: [stored-configuration, configuration-signature]
    for_each: connection
    needs: [configurable, alternative_config]
    steps:
      - open: { config: alternative, result: ACCEPTED }
      - open: { config: none, result: CONFIG_DIFFER }
      - open: { config: bench, result: ACCEPTED }

  - id: slave.result.corrupted
    title: A damaged configuration gets CONFIG_CORRUPTED, and the stored one stays
    requirements: [RESULT-07, OPEN-5]
    assumes: [configuration-signature]
    for_each: connection
    needs: [configurable]
    steps:
      - connect
      - open: { config: corrupted_first, result: CONFIG_CORRUPTED }
      - if: { that: holds.stored_configuration, then: [open: { config: none, result: ACCEPTED }] }
      - open: { config: corrupted_last, result: CONFIG_CORRUPTED }
      - expect_closed

  - id: slave.result.corrupted.signature
    title: A configuration under a wrong signature gets CONFIG_CORRUPTED, and is not stored under it
    requirements: [RESULT-07, OPEN-5]
    assumes: [configuration-signature]
    for_each: connection
    needs: [configurable]
    cases:
      lowest-bit: { mask: 1 }
      highest-bit: { mask: 0x80000000 }
    steps:
      - connect
      - open: { config: bench, set: { config_parameter_signature: config_signature ^ mask }, result: CONFIG_CORRUPTED }
      - open: { config: none, set: { config_parameter_signature: config_signature ^ mask }, result: CONFIG_DIFFER }
      - expect_closed

  - id: slave.result.cannot-handle
    title: A configuration that the application refuses gets CONFIG_CANNOT_HANDLE, and is not stored
    requirements: [RESULT-08, OPEN-5]
    for_each: connection
    needs: [configurable, refused_config, holds.configuration_signature]
    steps:
      - connect
      - open: { config: refused, result: CONFIG_CANNOT_HANDLE }
      - if: { that: holds.stored_configuration, then: [open: { config: none, result: ACCEPTED }] }
      - open: { config: refused, result: CONFIG_CANNOT_HANDLE }
      - expect_closed

  - id: slave.result.precedence
    title: Of two causes, the one that comes first in the reference profile names the result
    assumes: [result-order, timer-range-refused]
    for_each: connection
    cases:
      version-before-overflow:
        { requirements: [RESULT-09], newer: 1, spare: 1, wdt: active_wdt, mask: 0, wanted: PROTO_VERSION_NOT_SUPPORTED }
      overflow-before-abort:
        { requirements: [RESULT-03], newer: 0, spare: 1, wdt: 0ms, mask: 0, wanted: OPEN_IND_OVERFLOW }
      abort-before-mismatch:
        { requirements: [RESULT-00], newer: 0, spare: 0, wdt: 0ms, mask: 1, wanted: OPEN_IND_ABORT }
    steps:
      - open:
          set:
            protocol_version: protocol_version + newer
            active_wdt: wdt
            slave_config_signature: slave_config_signature ^ mask
          extra_pieces: spare
          result: wanted

  - id: slave.result.refusal-echoes
    title: A refusal echoes the first sequence number too, and the next opening succeeds at once
    requirements: [OPEN-2]
    assumes: [echo-in-refusal]
    for_each: connection
    steps:
      - open: { set: { slave_config_signature: slave_config_signature ^ 1 }, result: mismatch }
      - expect: { that: response.echo == right_echo, says: the indication to be echoed }
      - open: { restart: true }
      - exchange
