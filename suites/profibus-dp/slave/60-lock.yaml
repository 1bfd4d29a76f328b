# Lock_Req and Unlock_Req, and a second master, which the harness plays from its spare station.
version: 1
protocol: profibus-dp
device: slave
groups:
  driven:
    steps:
      - start_up
      - exchange: { data: "pattern(output_bytes, 1)" }
      - expect_outputs: { reach: "pattern(output_bytes, 1)", requirement: DP-24 }

tests:
  - id: slave.lock.unlock
    title: Unlock_Req releases the slave
    requirements: [DP-10]
    cases:
      alone: { bits: UNLOCK_REQ }
      with-lock: { bits: UNLOCK_REQ | LOCK_REQ }
    steps:
      - start_up
      - exchange
      - set_prm: { status: bits }
      - diagnose: { until: not diag.ready, says: the slave to leave Data_Exch }
      - send: { service: CHK_CFG }
      - diagnose: { always: not diag.ready, for: 8 * cycle_time, says: the slave to wait for parameters }

  - id: slave.lock.next-master
    title: A released slave can be taken by another master
    requirements: [DP-10]
    steps:
      - start_up
      - set_prm: { status: UNLOCK_REQ }
      - wait: 2 * cycle_time
      - set_prm: { from: spare }
      - send: { service: CHK_CFG, from: spare }
      - diagnose: { from: spare, until: diag.ready and diag.master != harness, for: patience }
      - diagnose: { from: spare, until: not diag.stat_diag, for: patience }
      - exchange: { from: spare }

  - id: slave.lock.needs-lock-req
    title: A Set_Prm with neither bit does not take the slave
    requirements: [DP-10]
    steps:
      - release
      - set_prm: { status: 0 }
      - send: { service: CHK_CFG }
      - diagnose: { always: not diag.ready, for: 8 * cycle_time, says: the slave to wait for parameters }

  - id: slave.lock.outputs-after-unlock
    title: The outputs of a released slave go safe
    requirements: [DP-10]
    basis: profile
    needs: [allow_outputs, output_bytes > 0]
    steps:
      - do: driven
      - set_prm: { status: UNLOCK_REQ }
      - expect_outputs: { safe_within: hold_time + 3 * cycle_time }

  - id: slave.lock.no-takeover
    title: A second master cannot take a locked slave
    requirements: [DP-10, DP-14]
    tags: [smoke]
    cases:
      running: { configured: true }
      waiting-for-configuration: { configured: false }
    steps:
      - if: { that: configured, then: [start_up], else: [release, set_prm, wait: 2 * cycle_time] }
      - set_prm: { from: spare }
      - send: { service: CHK_CFG, from: spare }
      - diagnose: { always: diag.master != spare, for: 4 * cycle_time, says: the slave to stay locked }

  - id: slave.lock.second-master-writes
    title: A second master's outputs are not applied
    requirements: [DP-14]
    needs: [allow_outputs, output_bytes > 0]
    steps:
      - do: driven
      - exchange: { from: spare, data: "pattern(output_bytes, 2)", answer: "[NONE, SC, OK, UE, RR, RS, DL, NR, DH, RDL, RDH]" }
      - expect_outputs: { avoid: "pattern(output_bytes, 2)" }

  - id: slave.lock.second-master-reads
    title: A second master may read, and does not disturb the first
    requirements: [DP-14]
    cases:
      configuration: { asked: GET_CFG }
      inputs: { asked: RD_INP }
      outputs: { asked: RD_OUTP }
    needs: [asked != RD_INP or input_bytes > 0, asked != RD_OUTP or output_bytes > 0]
    steps:
      - start_up
      - exchange
      - send: { service: asked, answer: "[DL, DH]", requirement: DP-28 }
      - send: { service: asked, from: spare, answer: "[DL, DH]" }
      - exchange

  - id: slave.lock.owner-is-shown
    title: A second master sees who owns the slave
    requirements: [DP-14]
    steps:
      - start_up
      - diagnose: { always: diag.master == harness, requirement: DP-6 }
      - diagnose: { from: spare, always: diag.master == harness }

  - id: slave.lock.second-master-gets-rs
    title: A second master's Data_Exchange gets RS
    requirements: [DP-15]
    basis: profile
    steps:
      - start_up
      - exchange: { from: spare, answer: RS }

  - id: slave.lock.undisturbed
    title: A second master's Set_Prm and Chk_Cfg do not disturb data exchange
    requirements: [DP-15]
    basis: profile
    cases:
      unlock: { asked: SET_PRM, sent: "bytes([UNLOCK_REQ, 1, 1, 11, ident >> 8, ident & 0xFF, 0]) + user_parameters" }
      wrong-configuration: { asked: CHK_CFG, sent: "hex('C0 7F 7F C0 7F 7F')" }
    steps:
      - start_up
      - send: { service: asked, data: sent, from: spare }
      - diagnose: { always: diag.ready, for: 4 * cycle_time }
