# Parameters and configurations that the slave must not take.
version: 1
protocol: profibus-dp
device: slave
groups:
  parameters_refused:
    steps:
      - diagnose: { until: diag.prm_fault and not diag.ready, says: Prm_Fault }
      - &stays-out
        steps:
          - send: { service: CHK_CFG }
          - diagnose: { always: not diag.ready, for: 4 * cycle_time, says: the slave to stay in Wait_Prm }
  # Each of these modules has 128 bytes either way, and no telegram holds 256.
  impossible_configuration:
    steps:
      - send: { service: CHK_CFG, data: "hex('C0 7F 7F C0 7F 7F')" }
      - if:
          that: answer != SC
          then:
            - send: { service: CHK_CFG, data: "fill(len(configuration), 0x7F)" }
            - require: answer == SC and not (configuration == fill(len(configuration), 0x7F))
      - diagnose: { until: diag.cfg_fault and not diag.ready, says: Cfg_Fault, requirement: DP-22 }

tests:
  - id: slave.prm.wrong-ident
    title: A wrong ident number gives Prm_Fault
    requirements: [DP-12]
    cases:
      low-byte: { wrong: ident ^ 0x0001 }
      high-byte: { wrong: ident ^ 0x8000 }
      swapped: { wrong: (ident >> 8) | (ident & 0xFF) << 8 }
      zero: { wrong: 0 }
      all-ones: { wrong: 0xFFFF }
    needs: [wrong != ident]
    steps:
      - release
      - set_prm: { ident: wrong }
      - do: parameters_refused

  - id: slave.prm.wrong-ident-while-running
    title: A wrong ident number gives Prm_Fault during data exchange too
    requirements: [DP-12]
    steps:
      - start_up
      - exchange
      - set_prm: { ident: ident ^ 0xFFFF }
      - diagnose: { until: diag.prm_fault, says: Prm_Fault }

  - id: slave.prm.cut-short
    title: A Set_Prm without the whole ident number does not start the slave
    requirements: [DP-12, DP-8]
    cases:
      one-byte: { length: 1 }
      five-bytes: { length: 5 }
    steps:
      - release
      - send: { service: SET_PRM, data: "slice(bytes([0x80, 30, 30, 11, ident >> 8]), 0, length)" }
      - *stays-out

  - id: slave.prm.refused-user-bytes
    title: User bytes that the slave cannot accept give Prm_Fault
    requirements: [DP-12]
    needs: [has_refused_parameters]
    steps:
      - release
      - set_prm: { user: refused_parameters }
      - do: parameters_refused

  - id: slave.prm.too-many-user-bytes
    title: More user bytes than the slave has are not taken
    purpose: Which user bytes are unacceptable is the slave's choice.
    requirements: [DP-12]
    basis: profile
    steps:
      - release
      - let: { extra: "if(max_user_bytes < 237, max_user_bytes + 1 - len(user_parameters), 1)" }
      - set_prm: { user: "user_parameters + fill(extra, 0)" }
      - *stays-out

  - id: slave.prm.fault-clears
    title: A good start-up clears Prm_Fault
    requirements: [DP-6]
    steps:
      - release
      - set_prm: { ident: ident ^ 0xFFFF }
      - diagnose: { until: diag.prm_fault, says: Prm_Fault, requirement: DP-12 }
      - start_up
      - diagnose: { until: not diag.prm_fault }

  - id: slave.prm.not-supported
    title: A reserved bit, or a mode that the slave lacks, gives Not_Supported
    requirements: [DP-13]
    basis: profile
    cases:
      reserved-bit: { bit: 0x01 }
      sync: { bit: SYNC_REQ }
      freeze: { bit: FREEZE_REQ }
    needs: [lacks_sync or bit != SYNC_REQ, lacks_freeze or bit != FREEZE_REQ]
    steps:
      - release
      - set_prm: { status: LOCK_REQ | bit }
      - diagnose: { until: diag.not_supported }

  - id: slave.cfg.impossible
    title: A configuration that no slave can have gives Cfg_Fault
    requirements: [DP-22]
    tags: [smoke]
    steps:
      - release
      - set_prm
      - do: impossible_configuration

  - id: slave.cfg.impossible-while-running
    title: Such a configuration ends data exchange
    requirements: [DP-22]
    steps:
      - start_up
      - exchange
      - do: impossible_configuration

  - id: slave.cfg.back-to-wait-prm
    title: After Cfg_Fault the slave needs parameters again
    requirements: [DP-22]
    steps:
      - release
      - set_prm
      - do: impossible_configuration
      - *stays-out

  - id: slave.cfg.fault-clears
    title: A good start-up clears Cfg_Fault
    requirements: [DP-6]
    steps:
      - release
      - set_prm
      - do: impossible_configuration
      - start_up
      - diagnose: { until: not diag.cfg_fault }

  - id: slave.cfg.other
    title: Another configuration is refused, or else adopted
    purpose: A modular slave may take it, and must then have its lengths.
    requirements: [DP-22, DP-24]
    cases:
      first-changed: { other: "with_byte(configuration, 0, byte(configuration, 0) ^ 0x01)", bench_allows_it: "byte(configuration, 0) & 0x30 != 0" }
      last-changed: { other: "with_byte(configuration, -1, byte(configuration, -1) ^ 0x01)", bench_allows_it: "byte(configuration, -1) & 0x30 != 0 and modules == len(configuration)" }
      input-added: { other: "configuration + hex('10')", bench_allows_it: len(configuration) < 244 }
      output-added: { other: "configuration + hex('20')", bench_allows_it: len(configuration) < 244 }
      last-missing: { other: "slice(configuration, 0, len(configuration) - 1)", bench_allows_it: "modules > 1 and modules == len(configuration) and byte(configuration, -1) != 0" }
    needs: [bench_allows_it]
    steps:
      - start_up: { configuration: other, may_refuse: true }
      - if:
          that: diag.ready
          then:
            - expect: { that: not compact, says: a compact slave to refuse it }
            - exchange: { always: len(inputs) == sent.input_bytes, says: the lengths of the configuration that it took }
            - send:
                service: RD_OUTP
                always: answer != DL or len(answer.data) == sent.output_bytes
                says: the lengths of the configuration that it took

  - id: slave.cfg.reordered
    title: A compact slave refuses its modules in another order
    requirements: [DP-22]
    needs: [compact, modules == len(configuration), "byte(configuration, 0) != byte(configuration, -1)"]
    steps:
      - start_up:
          configuration: "with_byte(with_byte(configuration, 0, byte(configuration, -1)), -1, byte(configuration, 0))"
          may_refuse: true
      - expect: { that: not diag.ready, says: Cfg_Fault }

  - id: slave.cfg.identifier-cut-short
    title: A special identifier without its length bytes is refused
    requirements: [DP-22, DP-20]
    needs: [len(configuration) < 244]
    steps:
      - start_up: { configuration: "configuration + hex('C0')", may_refuse: true }
      - expect: { that: not diag.ready, says: Cfg_Fault }
