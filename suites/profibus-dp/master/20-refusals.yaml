# A slave that refuses, holds its master back, has something to report, or starts again.
version: 1
protocol: profibus-dp
device: master
tests:
  - id: master.refused
    title: The master exchanges no data with a slave that refuses, and tries again
    requirements: [DP-2]
    cases:
      prm-fault: { requirements: [DP-12], bit: PRM_FAULT }
      cfg-fault: { requirements: [DP-22], bit: CFG_FAULT }
      not-supported: { bit: NOT_SUPPORTED }
    steps:
      - connect
      - power_cycle
      - offer: { refuse: bit }
      - watch: { until: request == SET_PRM, requirement: DP-2 }
      - watch: { always: request != DATA_EXCHANGE, for: 1s }
      - connect

  - id: master.locked-by-another
    title: The master exchanges no data with another master's slave
    requirements: [DP-15]
    basis: profile
    steps:
      - connect
      - power_cycle
      - offer: { owner: spare }
      - watch: { always: request != DATA_EXCHANGE, for: 1s }

  - id: master.stat-diag.at-start-up
    title: Stat_Diag holds the first data back
    requirements: [DP-7]
    steps:
      - connect
      - power_cycle
      - offer: { status: STAT_DIAG }
      - watch: { until: request == CHK_CFG, requirement: DP-2 }
      - watch: { until: request == SLAVE_DIAG, always: request != DATA_EXCHANGE, requirement: DP-2 }
      - &held-back
        watch: { always: request != DATA_EXCHANGE, for: 500ms, says: Slave_Diag in place of data }
      - connect

  - id: master.stat-diag.while-running
    title: Stat_Diag interrupts data exchange
    requirements: [DP-7]
    steps:
      - connect
      - offer: { status: STAT_DIAG, flag: true }
      - &fetches
        watch: { until: request == SLAVE_DIAG, for: "min(patience, 1s + 10 * min_interval)", says: Slave_Diag after DH, requirement: DP-27 }
      - *held-back
      - connect

  - id: master.diag.flagged
    title: The master fetches flagged diagnosis, and goes on
    requirements: [DP-27]
    tags: [smoke]
    steps:
      - connect
      - repeat:
          times: 3
          steps:
            - offer: { flag: true }
            - *fetches
            - expect: { that: watched.requests - watched.repeats <= 10, says: Slave_Diag within ten polls }
            - connect

  - id: master.diag.blocks
    title: Blocks in the diagnosis do not end data exchange
    requirements: [DP-37]
    cases:
      alarm: { requirements: [DP-27], bits: EXT_DIAG, extended: "hex('03 01 00 42 01 80 41 21')" }
      status: { bits: 0, extended: "hex('42 00')" }
      longest: { requirements: [DP-3], bits: EXT_DIAG, extended: "fill(max_diagnosis - 6, 0x01)" }
    needs: [len(extended) + 6 <= max_diagnosis, max_diagnosis < 244 or len(extended) < 10]
    steps:
      - connect
      - offer: { status: bits, blocks: extended, flag: true }
      - *fetches
      - watch: { until: request == DATA_EXCHANGE }

  - id: master.restart.after-rs
    title: After RS the master reads the diagnosis or starts again
    requirements: [DP-25]
    tags: [smoke]
    steps:
      - connect
      - offer: { fall_back: true }
      - watch: { until: "request in [SLAVE_DIAG, SET_PRM]" }
      - watch: { until: request == CHK_CFG, says: a new start-up, requirement: DP-2 }
      - connect

  - id: master.restart.every-time
    title: The master brings a slave back that vanishes five times
    requirements: [DP-2]
    steps:
      - connect
      - repeat: { times: 5, steps: [power_cycle, connect] }

  - id: master.restart.long-absence
    title: The master keeps looking for a slave that stays away
    requirements: [DP-2]
    steps:
      - connect
      - disturb: { lasting: true }
      - wait: 3s
      - offer: { fall_back: true }
      - connect
