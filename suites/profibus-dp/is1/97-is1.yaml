# R. STAHL's IS1, after its description of the PROFIBUS DP interface, revision 1.27.
# The modules' own parameters are not in that text, so modules that a test adds get zeros.
version: 1
protocol: profibus-dp
device: slave
groups:
  # A CPM, and `count` modules with these identifiers.
  station:
    parameters: [count, identifiers]
    steps:
      - start_up:
          user: "slice(user_parameters, 0, 10) + fill(count * is1.module_bytes, 0)"
          configuration: "slice(configuration, 0, 1) + identifiers"
          may_refuse: true
  # The bench's modules, and one more that is not plugged in.
  one_more:
    parameters: [identifier]
    steps:
      - start_up:
          user: "user_parameters + fill(is1.module_bytes, 0)"
          configuration: configuration + identifier
          requirement: IS1-10
      - exchange: { for: 2 * cycle_time }
  cfg_fault:
    steps:
      - expect: { that: diag.cfg_fault and not diag.ready, says: Cfg_Fault }
  # The slave has pattern 1 at its outputs, the test's watchdog, and a T_Mod of 800 ms.
  driven:
    steps:
      - start_up: { watchdog: test_watchdog, user: "with_byte(user_parameters, 7, 8)" }
      - exchange: { data: "pattern(output_bytes, 1)", for: 2 * cycle_time }

tests:
  - id: is1.ident
    title: The station has the ident number 049A
    requirements: [DP-3, IS1-1]
    steps:
      - diagnose: { always: diag.ident == 0x049A }

  - id: is1.limits.reached
    title: The station takes as much as its limits allow, whatever is plugged in
    requirements: [IS1-10, IS1-2, IS1-3, IS1-4]
    cases:
      modules: { number: is1.max_modules, identifier: 0x20 }
      inputs: { number: is1.max_inputs / 16, identifier: 0x57 }
      outputs: { number: is1.max_outputs / 16, identifier: 0x67 }
    steps:
      - do: { station: { count: number, identifiers: "fill(number, identifier)" } }
      - expect: { that: diag.ready }

  - id: is1.limits.exceeded
    title: More gives Cfg_Fault
    requirements: [IS1-7, IS1-2, IS1-3]
    cases:
      modules: { number: is1.max_modules + 1, identifier: 0x20 }
      inputs: { number: is1.max_inputs / 16 + 1, identifier: 0x57 }
      outputs: { number: is1.max_outputs / 16 + 1, identifier: 0x67 }
    steps:
      - do: { station: { count: number, identifiers: "fill(number, identifier)" } }
      # Parameters for too many modules may be refused before the configuration is looked at.
      - expect: { that: not diag.ready and (diag.cfg_fault or diag.prm_fault), says: Cfg_Fault }

  - id: is1.cfg.special-identifiers
    title: The special identifiers are taken, with their lengths
    requirements: [IS1-10, IS1-5, DP-20]
    steps:
      - do: { station: { count: 4, identifiers: "hex('42473003 4283110D C20087120D 82002012')" } }
      - expect: { that: diag.ready }
      - exchange: { always: len(inputs) == sent.input_bytes }

  - id: is1.cfg.unlisted-identifier
    title: An identifier that is not listed gives Cfg_Fault
    requirements: [IS1-7, IS1-4, IS1-5]
    needs: [not is1.extended]
    cases:
      general: { unlisted: "hex('12')" }
      special: { unlisted: "hex('42 47 30 7E')" }
    steps:
      - do: { station: { count: 1, identifiers: unlisted } }
      - do: cfg_fault

  - id: is1.cfg.no-cpm
    title: A configuration that does not begin with the CPM gives Cfg_Fault
    purpose: The example in 2.12.3 has no CPM, against the rule in 2.3.
    requirements: [IS1-7, IS1-2]
    basis: profile
    steps:
      - start_up: { configuration: "with_byte(configuration, 0, 0x20)", may_refuse: true }
      - do: cfg_fault

  - id: is1.cfg.version-byte
    title: A byte 6 other than 1 gives Cfg_Fault
    requirements: [IS1-7]
    steps:
      - start_up: { user: "with_byte(user_parameters, 6, 2)", may_refuse: true }
      - do: cfg_fault

  - id: is1.cfg.parameter-count
    title: Parameters for another number of modules are refused
    purpose: The manual lists this under both faults.
    requirements: [IS1-7]
    needs: [modules > 1]
    steps:
      - start_up: { user: "slice(user_parameters, 0, len(user_parameters) - is1.module_bytes)", may_refuse: true }
      - expect: { that: not diag.ready and (diag.cfg_fault or diag.prm_fault), says: a refusal }

  - id: is1.prm.length
    title: User bytes that fit no number of modules give Prm_Fault
    requirements: [IS1-6]
    steps:
      - release
      - set_prm: { user: "user_parameters + hex('00')" }
      - diagnose: { until: diag.prm_fault, says: Prm_Fault }

  - id: is1.get-cfg
    title: Get_Cfg gives the configuration in data exchange, and empty modules outside it
    requirements: [IS1-11]
    steps:
      - start_up
      - exchange
      - send: { service: GET_CFG, always: answer.data == configuration }
      - release
      - send: { service: GET_CFG, until: "slice(answer.data, 1, 244) == fill(max(len(answer.data) - 1, 0), 0)" }

  - id: is1.diag.no-alarm
    title: Without an alarm the diagnosis has six bytes
    requirements: [IS1-18]
    steps:
      - start_up
      - diagnose: { always: "len(diag.blocks) == 0 or not is1.has_blocks or is1.flagged != 0 or slice(diag.blocks, 1, 2) != hex('0000') or len(diag.blocks) > 26" }

  - id: is1.diag.empty-slot
    title: An empty slot has no diagnosis
    requirements: [IS1-2]
    needs: &has-room [modules <= is1.max_modules, input_bytes + 16 <= is1.max_inputs, not has_dpv1]
    steps:
      - do: { one_more: { identifier: "hex('00')" } }
      - diagnose: { always: "byte(is1.states, modules - 1) == 0", for: settle_time }

  - id: is1.diag.missing-module
    title: A module that is not plugged in is reported in its nibble and its bit, and the data go on
    requirements: [IS1-19, IS1-10, IS1-18, IS1-20]
    needs: *has-room
    steps:
      - &missing
        steps:
          - do: { one_more: { identifier: "hex('57')" } }
          - diagnose: { until: is1.has_blocks, for: patience, says: "Ext_Diag, a device block and an identifier block", requirement: IS1-18 }
      - diagnose: { until: "byte(is1.states, modules - 1) in [3, 4] and is1.flagged >> modules & 1 == 1", for: patience }
      - exchange

  - id: is1.diag.change-counter
    title: Byte 9 counts the changes of the diagnosis
    requirements: [IS1-19]
    needs: *has-room
    steps:
      - *missing
      - let: { before: is1.changes }
      - do: { station: { count: modules + 1, identifiers: "slice(configuration, 1, 244) + hex('00 57')" } }
      - require: diag.ready
      - diagnose: { until: is1.has_blocks and is1.changes != before, for: patience }

  - id: is1.diag.alarm-codes
    title: The inputs of a missing analog module have a listed alarm code, or a substitute value
    requirements: [IS1-23]
    needs: *has-room
    steps:
      - *missing
      - exchange: { always: is1.unknown_codes == 0 }

  - id: is1.online.same-length
    title: New parameters of the same length do not interrupt data exchange
    requirements: [IS1-13]
    steps:
      - start_up
      - exchange
      - set_prm: { user: "with_byte(user_parameters, 7, 8)" }
      - exchange: { for: 4 * cycle_time }

  - id: is1.online.takes-effect
    title: Such parameters take effect
    requirements: [IS1-13]
    needs: &drives [allow_outputs, output_bytes > 0]
    steps:
      - do: driven
      - expect_outputs: { held_for: test_watchdog + 800ms - tolerance, requirement: IS1-15 }
      - start_up: { watchdog: test_watchdog, user: "with_byte(user_parameters, 7, 1)" }
      - set_prm: { watchdog: test_watchdog, user: "with_byte(user_parameters, 7, 8)" }
      - exchange: { data: "pattern(output_bytes, 1)", for: 2 * cycle_time }
      - expect_outputs: { held_for: test_watchdog + 800ms - tolerance }

  - id: is1.online.other-length
    title: Parameters of another length lead to Wait_Prm
    requirements: [IS1-13]
    needs: [modules > 1]
    steps:
      - start_up
      - exchange
      - set_prm: { user: "slice(user_parameters, 0, len(user_parameters) - is1.module_bytes)" }
      - diagnose: { until: not diag.ready }

  - id: is1.online.same-configuration
    title: An unchanged Chk_Cfg does not interrupt data exchange
    requirements: [IS1-14]
    steps:
      - start_up
      - exchange
      - send: { service: CHK_CFG }
      - exchange: { for: 4 * cycle_time }

  - id: is1.online.changed-configuration
    title: A changed Chk_Cfg leads to Wait_Prm, although a new start-up would take it
    requirements: [IS1-14]
    needs: [modules > 1]
    steps:
      - start_up
      - exchange
      - send: { service: CHK_CFG, data: "slice(configuration, 0, 1) + fill(modules - 1, 0)" }
      - diagnose: { until: diag.prm_req }

  - id: is1.online.outputs-hold
    title: The outputs hold through Unlock_Req and a start-up within T_Mod
    requirements: [IS1-14]
    needs: *drives
    steps:
      - start_up: { user: "with_byte(user_parameters, 7, 50)" }
      - exchange: { data: "pattern(output_bytes, 1)", for: 2 * cycle_time }
      - start_up: { user: "with_byte(user_parameters, 7, 50)" }
      - expect_outputs: { held_for: 10 * cycle_time }

  - id: is1.outputs.held
    title: The outputs hold until T_WD + T_Mod
    requirements: [IS1-15]
    needs: *drives
    steps:
      - do: driven
      - expect_outputs: { held_for: test_watchdog + 800ms - tolerance }

  - id: is1.outputs.safe
    title: The outputs go safe at T_WD + T_Mod
    requirements: [IS1-15, DP-17]
    needs: *drives
    steps:
      - do: driven
      - expect_outputs: { safe_within: test_watchdog + 800ms + tolerance + cycle_time }

  - id: is1.outputs.clear
    title: The outputs stay safe in Clear, whatever data come
    requirements: [IS1-15, DP-32]
    needs: *drives
    steps:
      - start_up
      - send: { command: CLEAR }
      - exchange: { data: "pattern(output_bytes, 2)", times: 3 }
      - expect_outputs: { avoid: "pattern(output_bytes, 2)" }
      - send: { command: OPERATE }
      - exchange: { data: "pattern(output_bytes, 2)" }
      - expect_outputs: { reach: "pattern(output_bytes, 2)" }

  - id: is1.outputs.power-on
    title: After power-on the analog outputs hold 8000
    requirements: [IS1-16]
    needs: [is1.analog_output >= 0]
    steps:
      - reset
      - start_up
      - send: { service: RD_OUTP, always: "slice(answer.data, is1.analog_output, 2) == hex('8000')" }

  - id: is1.redundancy.backup
    title: The backup CPM answers at the address plus the offset
    requirements: [IS1-25]
    needs: [is1.redundant, has_partner]
    steps:
      - start_up
      - exchange
      - diagnose: { to: partner, answer: "[NONE, DL, DH]", until: answer != NONE and diag.ident == ident, for: patience }

  - id: is1.redundancy.switch-over
    title: A switch-over takes at most T_WD, three bus cycles and 470 ms
    purpose: The hook cuts the primary CPM's bus when `switch_over` is 1, and mends it at 0.
    requirements: [IS1-26]
    needs: [is1.redundant]
    steps:
      - start_up: { watchdog: test_watchdog }
      - measure_downtime: { during: switch_over, max: test_watchdog + 470ms, cycles: 3 }
