# Start-up in the right order and in wrong ones, and what the diagnosis says on the way.
version: 1
protocol: profibus-dp
device: slave
tests:
  - id: slave.start.plain
    title: Set_Prm and Chk_Cfg lead to data exchange
    requirements: [DP-2, DP-25]
    tags: [smoke]
    steps:
      - start_up
      - exchange: { times: 5 }

  - id: slave.start.again
    title: The slave starts up twenty times in a row
    requirements: [DP-2, DP-10]
    steps:
      - repeat: { times: 20, steps: [release, start_up, exchange] }

  - id: slave.start.while-running
    title: A master that has restarted can start a running slave up again
    requirements: [DP-2, DP-25]
    steps:
      - start_up
      - exchange
      - diagnose: { fcb: first }
      - set_prm
      - send: { service: CHK_CFG }
      - diagnose: { until: diag.ready and not diag.stat_diag, for: patience }
      - exchange

  - id: slave.start.same-configuration-again
    title: Its own configuration does not disturb a running slave
    requirements: [DP-2]
    basis: profile
    steps:
      - start_up
      - send: { service: CHK_CFG }
      - diagnose: { until: diag.ready and not diag.stat_diag }
      - exchange

  - id: slave.start.configuration-first
    title: Chk_Cfg without Set_Prm does not lead to data exchange
    requirements: [DP-2]
    steps:
      - release
      - send: { service: CHK_CFG }
      - diagnose: { always: not diag.ready, for: settle_time, says: the slave to wait for parameters }

  - id: slave.start.exchange-without-parameters
    title: Data_Exchange in Wait_Prm gets RS
    requirements: [DP-25]
    tags: [smoke]
    steps:
      - release
      - exchange: { answer: RS, times: 3 }

  - id: slave.start.exchange-without-configuration
    title: Data_Exchange in Wait_Cfg gets RS
    requirements: [DP-25]
    steps:
      - release
      - set_prm
      - wait: 2 * cycle_time
      - exchange: { answer: RS }

  - id: slave.start.confirmations
    title: Set_Prm and Chk_Cfg are answered by SC
    requirements: [DP-9]
    steps:
      - release
      - set_prm
      - expect: { that: answer == SC, says: SC for Set_Prm }
      - send: { service: CHK_CFG, answer: SC }

  - id: slave.start.refusals-are-confirmed
    title: A refusal shows only in the diagnosis
    requirements: [DP-9]
    steps:
      - release
      - set_prm: { ident: ident ^ 0xFFFF }
      - expect: { that: answer == SC, says: SC for a wrong Set_Prm }

  - id: slave.diag.ident
    title: The diagnosis has the ident number
    requirements: [DP-3]
    tags: [smoke]
    steps:
      - diagnose: { always: diag.ident == ident, says: the bench's ident number }

  - id: slave.diag.length
    title: The diagnosis is no longer than Max_Diag_Data_Len
    requirements: [DP-3]
    needs: [max_diagnosis < 244]
    steps:
      - start_up
      - diagnose: { always: len(answer.data) <= max_diagnosis }

  - id: slave.diag.masters-bits
    title: The bits that a master fills in are zero, whoever asks
    requirements: [DP-4]
    steps:
      - start_up
      - repeat:
          over: "[harness, spare]"
          as: asker
          steps:
            - diagnose: { from: asker, always: diag.status & 0xA1 == 0 }

  - id: slave.diag.fixed-bits
    title: Status 2 has its fixed bits in every state
    requirements: [DP-5]
    steps:
      - release
      - &fixed-bits
        diagnose: { always: diag.status & 0xC400 == 0x0400 }
      - start_up
      - *fixed-bits

  - id: slave.diag.waiting
    title: A slave in Wait_Prm says that it is not ready and needs parameters
    requirements: [DP-6]
    steps:
      - release
      - diagnose: { until: diag.not_ready and diag.prm_req }

  - id: slave.diag.running
    title: A running slave names its master
    requirements: [DP-6]
    tags: [smoke]
    steps:
      - start_up
      - diagnose: { always: diag.master == harness }

  - id: slave.diag.wd-on
    title: WD_On shows whether the watchdog runs
    requirements: [DP-5]
    cases:
      "on": { time: 10s }
      "off": { time: 0s }
    steps:
      - start_up: { watchdog: time }
      - diagnose: { until: diag.wd_on == (time > 0s) }

  - id: slave.diag.blocks
    title: The blocks of the diagnosis end with it
    purpose: The passive checker reads the blocks.
    requirements: [DP-34]
    steps:
      - release
      - start_up
      - diagnose

  - id: slave.diag.flagged
    title: An alarm is flagged with DH, and shows in the diagnosis until it has gone
    requirements: [DP-27, DP-34]
    steps:
      - start_up
      - exchange
      - diagnose
      - require: not diag.ext_diag
      - write: { variable: alarm, value: 1 }
      - exchange: { until: answer == DH, for: patience }
      - diagnose: { always: len(diag.blocks) > 0 or diag.ext_diag, says: the alarm in the diagnosis }
      - write: { variable: alarm, value: 0 }
      - diagnose: { until: not diag.ext_diag, for: patience }

  - id: slave.diag.flag-clears
    title: Reading the diagnosis clears the flag
    requirements: [DP-27]
    basis: profile
    steps:
      - start_up
      - write: { variable: alarm, value: 1 }
      - exchange: { until: answer == DH, for: patience, requirement: DP-27 }
      - diagnose
      - exchange: { until: answer != DH }

  - id: slave.get-cfg.waiting
    title: Get_Cfg gives identifiers before Set_Prm
    requirements: [DP-23]
    steps:
      - release
      - send: { service: GET_CFG, answer: "[DL, DH]", always: len(answer.data) > 0 }

  - id: slave.get-cfg.running
    title: Get_Cfg describes the data that the slave exchanges
    requirements: [DP-23]
    steps:
      - start_up
      - send:
          service: GET_CFG
          always: answer.input_bytes == input_bytes and answer.output_bytes == output_bytes
          says: identifiers for the configured lengths
      - expect: { that: not compact or answer.data == configuration, says: a compact slave's own identifiers }
