# How a master opens, and what it makes of each result.
version: 1
device: master
groups:
  expect_no_configuration:
    steps:
      - expect: { that: "indication.config == fill(0, 0)", says: a first attempt without a configuration, requirement: OPEN-3 }
  # Cases that differ only in a wrong value need not each sit out the whole reopen wait.
  expect_wait:
    parameters: [whole]
    steps:
      - if:
          that: whole
          then: [expect_opening: { not_before: reopen_wait - cycle_time }]
          else: [expect_quiet: { for: "min(max(300ms, 4 * round_trip), reopen_wait / 2)" }]
tests:
  - id: master.open.indication
    title: The indication holds the configured parameters, in no more pieces than it needs
    requirements: [OPEN-2, OPEN-6, RESULT-AF, OPEN-4]
    for_each: connection
    steps:
      - open
      - expect: { that: indication.protocol_version == protocol_version, says: the profile's protocol version }
      - expect: { that: indication.active_wdt == active_wdt, says: the bench's ActiveWDT }
      - expect: { that: indication.open_tmo == open_tmo, says: the bench's OpenTMO }
      - expect:
          that: indication.slave_config_signature == slave_config_signature
          says: the bench's SlaveConfigSignature
          requirement: OPEN-6
      - expect:
          that: unconfigurable or indication.config_parameter_signature == config_signature
          says: the configuration's signature
      - expect:
          that: configurable or (indication.config_parameter_signature == 0 and indication.config_length == 0)
          says: 0 for the configuration's signature and length without UseSlaveConfig
          assumes: [unused-zero]
      - expect: { that: indication.extra_pieces == 0, says: as many pieces as the indication needs }
      - do: expect_no_configuration
      - exchange

  - id: master.open.new-numbers
    title: Each opening has a new first sequence number, so an old response opens nothing
    requirements: [FAULT-2, SEQ-1, OPEN-5]
    assumes: [fresh-first-number, echo]
    for_each: connection
    steps:
      - open
      - let: { earlier: indication.first_sequence_no }
      - answer: { set: { echo: earlier }, until: response }
      - expect: { that: indication.first_sequence_no != earlier, says: another first sequence number than last time }
      - proceed
      - do: { expect_wait: { whole: false } }

  - id: master.open.wrong-echo
    title: ACCEPTED with a wrong echo opens nothing
    requirements: [OPEN-5, FAULT-6, OPEN-2]
    assumes: [echo]
    for_each: connection
    cases:
      lowest-bit: { mask: 1 }
      second-byte: { mask: 0x1000 }
      third-byte: { mask: 0x40000 }
      highest-bit: { mask: 0x80000000 }
      zero: { mask: 0 }
    steps:
      - if:
          that: mask == 0
          then: [answer: { set: { echo: "if(indication.first_sequence_no == 0, 1, 0)" } }]
          else: [answer: { set: { echo: indication.first_sequence_no ^ mask } }]
      - do: { expect_wait: { whole: mask == 1 } }

  - id: master.result
    title: After a refusal the master sends no data, waits, and opens again without a configuration
    requirements: [OPEN-5, REOPEN-1, OPEN-3]
    for_each: connection
    cases:
      abort: { requirements: [RESULT-00], code: OPEN_IND_ABORT }
      underflow: { requirements: [RESULT-02], code: OPEN_IND_UNDERFLOW }
      overflow: { requirements: [RESULT-03], code: OPEN_IND_OVERFLOW }
      mismatch: { requirements: [RESULT-04], code: CONFIG_MISSMATCH }
      not-supported: { requirements: [RESULT-05], code: CONFIG_NOT_SUPPORTED }
      corrupted: { requirements: [RESULT-07], code: CONFIG_CORRUPTED }
      cannot-handle: { requirements: [RESULT-08], code: CONFIG_CANNOT_HANDLE }
      version: { requirements: [RESULT-09], code: PROTO_VERSION_NOT_SUPPORTED }
      empty: { requirements: [RESULT-0A], code: EMPTY }
      undefined-01: { code: 0x01 }
      undefined-2f: { code: 0x2F }
      undefined-ae: { code: 0xAE }
      undefined-ff: { code: 0xFF }
    steps:
      - answer: { result: code }
      - do: { expect_wait: { whole: code <= EMPTY } }

  - id: master.config.not-after-other-refusals
    title: Only CONFIG_DIFFER makes the master send its configuration
    requirements: [OPEN-3, RESULT-04]
    for_each: connection
    needs: [configurable]
    steps:
      - answer: { result: CONFIG_MISSMATCH }
      - answer: { result: OPEN_IND_ABORT }
      - do: expect_no_configuration
      - open
      - do: expect_no_configuration

  - id: master.config.after-differ
    title: CONFIG_DIFFER brings the configuration, in that opening only
    requirements: [OPEN-3, RESULT-06, OPEN-4]
    for_each: connection
    needs: [configurable]
    steps:
      - answer: { result: CONFIG_DIFFER }
      - expect_opening
      - open
      - expect: { that: indication.config == config, says: the bench's configuration }
      - expect: { that: indication.config_parameter_signature == config_signature, says: the configuration's signature }
      - expect: { that: indication.extra_pieces == 0, says: as many pieces as the configuration needs }
      - exchange
      - open
      - do: expect_no_configuration

  - id: master.config.differ-again
    title: CONFIG_DIFFER in answer to the configuration is a refusal
    requirements: [RESULT-06, OPEN-3, REOPEN-1]
    assumes: [configuration-sent-once]
    for_each: connection
    needs: [configurable]
    steps:
      - answer: { result: CONFIG_DIFFER }
      - expect_opening
      - answer: { result: CONFIG_DIFFER }
      - expect_opening: { not_before: reopen_wait - cycle_time }
      - open
      - do: expect_no_configuration

  - id: master.config.none-to-send
    title: Without UseSlaveConfig, CONFIG_DIFFER is a refusal and brings no configuration
    requirements: [OPEN-4, RESULT-06, REOPEN-1]
    for_each: connection
    needs: [unconfigurable]
    steps:
      - answer: { result: CONFIG_DIFFER }
      - expect_opening: { not_before: reopen_wait - cycle_time }
      - open
      - expect: { that: "indication.config == fill(0, 0)", says: no configuration }
