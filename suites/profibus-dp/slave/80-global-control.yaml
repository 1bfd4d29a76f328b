# Clear, Sync and Freeze. Where the bench does not say whether the slave has a mode, a slave that
# shows no sign of it is skipped.
version: 1
protocol: profibus-dp
device: slave
groups:
  driven:
    parameters: [mode]
    steps:
      - start_up: { status: LOCK_REQ | mode }
      - exchange: { data: "pattern(output_bytes, 1)" }
      - expect_outputs: { reach: "pattern(output_bytes, 1)", requirement: DP-24 }
  # The slave holds pattern 1, and has pattern 2 waiting.
  synced:
    steps:
      - do: { driven: { mode: SYNC_REQ } }
      - send: { command: SYNC }
      - exchange: { data: "pattern(output_bytes, 2)" }
      - diagnose
      - expect_outputs
      - require: has_sync or diag.sync_mode or outputs == pattern(output_bytes, 1)
      - expect_outputs: { keep: "pattern(output_bytes, 1)", requirement: DP-31 }
  # The inputs are `held`, and would be others without Freeze.
  frozen:
    steps:
      - start_up: { status: LOCK_REQ | FREEZE_REQ }
      - change_inputs: 1
      - let: { first: inputs }
      - change_inputs: 2
      - let: { second: inputs }
      - change_inputs: 3
      - let: { inputs_can_be_changed: first != second and second != inputs }
      - require: inputs_can_be_changed
      - send: { command: FREEZE }
      - exchange: { data: last_outputs, for: 2 * cycle_time }
      - let: { held: inputs }
      - change_inputs: 4
      - diagnose
      - require: has_freeze or diag.freeze_mode or inputs == held
      - expect: { that: inputs == held, says: the inputs to stay as Freeze sampled them, requirement: DP-31 }
  goes_safe:
    steps:
      - expect_outputs: { safe_within: hold_time + 3 * cycle_time }
  obeys_clear:
    steps:
      - do: { driven: { mode: 0 } }
      - send: { command: CLEAR }
      - expect_outputs: { safe_within: hold_time + 3 * cycle_time, requirement: DP-32 }
      - send: { command: OPERATE }
      - exchange: { data: "pattern(output_bytes, 1)" }
      - expect_outputs: { reach: "pattern(output_bytes, 1)", requirement: DP-32 }
  # The slave obeys Clear, is in the groups 1 and 3, and has pattern 1.
  in_groups:
    steps:
      - do: obeys_clear
      - start_up: { groups: 0x05 }
      - exchange: { data: "pattern(output_bytes, 1)" }
      - expect_outputs: { reach: "pattern(output_bytes, 1)", requirement: DP-24 }

tests:
  - id: slave.clear.outputs-safe
    title: Clear makes the outputs safe
    requirements: [DP-32, DP-29]
    tags: [smoke]
    needs: &drives [allow_outputs, output_bytes > 0]
    steps:
      - do: { driven: { mode: 0 } }
      - send: { command: CLEAR }
      - do: goes_safe

  - id: slave.clear.operate
    title: Data exchange goes on in Clear, and Operate frees the outputs
    requirements: [DP-32]
    needs: *drives
    steps:
      - do: { driven: { mode: 0 } }
      - send: { command: CLEAR }
      - exchange: { data: "fill(output_bytes, 0)", times: 3 }
      - send: { command: OPERATE }
      - exchange: { data: "pattern(output_bytes, 2)" }
      - expect_outputs: { reach: "pattern(output_bytes, 2)" }

  - id: slave.clear.data-is-held-back
    title: Outputs that arrive in Clear are not applied
    purpose: A conforming master sends none, and only the IS1's manual speaks of it.
    requirements: [DP-32]
    basis: profile
    needs: *drives
    steps:
      - do: obeys_clear
      - send: { command: CLEAR }
      - exchange: { data: "pattern(output_bytes, 2)" }
      - expect_outputs: { avoid: "pattern(output_bytes, 2)" }

  - id: slave.clear.beats-sync
    title: Clear makes outputs safe that Sync holds
    requirements: [DP-32]
    basis: profile
    needs: [allow_outputs, output_bytes > 0, not lacks_sync]
    steps:
      - do: synced
      - exchange: { data: "pattern(output_bytes, 1)" }
      - send: { command: CLEAR }
      - do: goes_safe

  - id: slave.clear.fail-safe
    title: A fail-safe slave answers Data_Exchange without data in Clear
    requirements: [DP-32]
    needs: [fail_safe, output_bytes > 0]
    steps:
      - &fail-safe
        start_up: { user: "with_byte(user_parameters, 0, byte(user_parameters, 0) | if(status_bytes, 0x40, 0))" }
      - exchange
      - send: { command: CLEAR }
      - exchange: { data: "hex('')", times: 3 }

  - id: slave.clear.fail-safe-alone
    title: Data_Exchange without data makes a fail-safe slave's outputs safe by itself
    requirements: [DP-32]
    basis: profile
    needs: [fail_safe, allow_outputs, output_bytes > 0]
    steps:
      - *fail-safe
      - exchange: { data: "pattern(output_bytes, 1)" }
      - expect_outputs: { reach: "pattern(output_bytes, 1)", requirement: DP-24 }
      - exchange: { data: "hex('')" }
      - do: goes_safe

  - id: slave.control.obeyed
    title: Global_Control reaches a slave that it is meant for
    requirements: [DP-30]
    needs: *drives
    cases:
      own-station: { requirements: [DP-29], receiver: device, mask: 0x05 }
      every-group: { receiver: 127, mask: 0x00 }
      own-group: { receiver: 127, mask: 0x04 }
      several-groups: { receiver: 127, mask: 0x83 }
    steps:
      - do: in_groups
      - send: { command: CLEAR, to: receiver, groups: mask }
      - do: goes_safe

  - id: slave.control.ignored
    title: Global_Control for others leaves the slave alone
    requirements: [DP-30]
    needs: *drives
    cases:
      other-groups: { receiver: 127, mask: 0xFA }
      other-station: { requirements: [FDL-9], receiver: spare, mask: 0x00 }
    steps:
      - do: in_groups
      - send: { command: CLEAR, to: receiver, groups: mask }
      - expect_outputs: { keep: "pattern(output_bytes, 1)" }

  - id: slave.control.second-master
    title: A second master's Global_Control is not obeyed
    requirements: [DP-30]
    basis: profile
    needs: *drives
    steps:
      - do: obeys_clear
      - send: { command: CLEAR, from: spare }
      - expect_outputs: { keep: "pattern(output_bytes, 1)" }

  - id: slave.control.groups-need-lock
    title: A Set_Prm without Lock_Req does not change the groups
    requirements: [DP-11]
    needs: *drives
    steps:
      - do: in_groups
      - send: { command: CLEAR, groups: 0x02 }
      - expect_outputs: { keep: "pattern(output_bytes, 1)", requirement: DP-30 }
      - set_prm: { status: 0, groups: 0x02 }
      - diagnose
      - require: diag.ready
      - send: { command: CLEAR, groups: 0x02 }
      - expect_outputs: { keep: "pattern(output_bytes, 1)" }

  - id: slave.sync.holds
    title: Sync holds new outputs back until the next Sync
    requirements: [DP-31]
    needs: &syncs [allow_outputs, output_bytes > 0, not lacks_sync]
    steps:
      - do: synced
      - send: { command: SYNC }
      - expect_outputs: { reach: "pattern(output_bytes, 2)" }
      - exchange: { data: "pattern(output_bytes, 3)" }
      - expect_outputs: { keep: "pattern(output_bytes, 2)" }

  - id: slave.sync.ends
    title: Unsync ends it, even together with Sync
    requirements: [DP-31]
    needs: *syncs
    cases:
      unsync: { bits: UNSYNC }
      both-bits: { requirements: [DP-29], bits: UNSYNC | SYNC }
    steps:
      - do: synced
      - send: { command: bits }
      - exchange: { data: "pattern(output_bytes, 3)" }
      - expect_outputs: { reach: "pattern(output_bytes, 3)" }

  - id: slave.sync.other-group
    title: Sync passes the outputs on only for the slave's own group
    requirements: [DP-30]
    needs: *syncs
    steps:
      - do: synced
      - send: { command: UNSYNC }
      - start_up: { status: LOCK_REQ | SYNC_REQ, groups: 0x01 }
      - exchange: { data: "pattern(output_bytes, 1)" }
      - expect_outputs: { reach: "pattern(output_bytes, 1)", requirement: DP-31 }
      - send: { command: SYNC, groups: 0x01 }
      - exchange: { data: "pattern(output_bytes, 2)" }
      - send: { command: SYNC, groups: 0x02 }
      - expect_outputs: { keep: "pattern(output_bytes, 1)" }
      - send: { command: SYNC, groups: 0x01 }
      - expect_outputs: { reach: "pattern(output_bytes, 2)", requirement: DP-31 }

  - id: slave.sync.ends-with-start-up
    title: A new start-up ends Sync
    requirements: [DP-31]
    basis: profile
    needs: *syncs
    steps:
      - do: synced
      - start_up: { status: LOCK_REQ | SYNC_REQ }
      - exchange: { data: "pattern(output_bytes, 3)" }
      - expect_outputs: { reach: "pattern(output_bytes, 3)" }

  - id: slave.freeze.holds
    title: Freeze holds the inputs until the next Freeze
    requirements: [DP-31]
    needs: &freezes [input_bytes > 0, not lacks_freeze]
    steps:
      - do: frozen
      - send: { command: FREEZE }
      - exchange: { data: last_outputs, until: inputs != held, says: newly sampled inputs }

  - id: slave.freeze.ends
    title: Unfreeze ends it, even together with Freeze
    requirements: [DP-31]
    needs: *freezes
    cases:
      unfreeze: { bits: UNFREEZE }
      both-bits: { requirements: [DP-29], bits: UNFREEZE | FREEZE }
    steps:
      - do: frozen
      - send: { command: bits }
      - exchange: { data: last_outputs, for: 2 * cycle_time }
      - let: { earlier: inputs }
      - change_inputs: 5
      - exchange: { data: last_outputs, until: inputs != earlier, says: live inputs }

  - id: slave.freeze.other-group
    title: Unfreeze for another group frees nothing
    requirements: [DP-30]
    needs: *freezes
    steps:
      - do: frozen
      - send: { command: UNFREEZE, groups: 0x02 }
      - exchange: { data: last_outputs, always: inputs == held, for: 3 * cycle_time }

  - id: slave.sync.status-bit
    title: Sync_Mode shows Sync
    purpose: An IS1 refreshes this bit only together with another diagnosis.
    requirements: [DP-31]
    needs: [not lacks_sync, not is1]
    steps:
      - if: { that: not has_sync and allow_outputs and output_bytes > 0, then: [do: synced] }
      - start_up: { status: LOCK_REQ | SYNC_REQ }
      - send: { command: SYNC }
      - diagnose: { for: 2 * cycle_time }
      - require: has_sync or diag.sync_mode or allow_outputs and output_bytes > 0
      - diagnose: { until: diag.sync_mode }
      - send: { command: UNSYNC }
      - diagnose: { until: not diag.sync_mode }

  - id: slave.freeze.status-bit
    title: Freeze_Mode shows Freeze
    purpose: An IS1 refreshes this bit only together with another diagnosis.
    requirements: [DP-31]
    needs: [not lacks_freeze, not is1]
    steps:
      - start_up: { status: LOCK_REQ | FREEZE_REQ }
      - send: { command: FREEZE }
      - diagnose: { for: 2 * cycle_time }
      - if: { that: not (has_freeze or diag.freeze_mode), then: [do: frozen] }
      - diagnose: { until: diag.freeze_mode }
      - send: { command: UNFREEZE }
      - diagnose: { until: not diag.freeze_mode }
