# How a master starts its slave up, and the bytes that it sends for the slave's GSD file.
version: 1
protocol: profibus-dp
device: master
groups:
  next_set_prm:
    steps:
      - connect
      - power_cycle
      - watch: { service: SET_PRM, until: prm.status & UNLOCK_REQ == 0, says: Set_Prm, requirement: DP-2 }

tests:
  - id: master.start.plain
    title: The master reaches data exchange
    requirements: [DP-2, DP-1]
    tags: [smoke]
    steps:
      - connect
      - power_cycle
      - connect

  - id: master.start.sap
    title: The master sends from SAP 62
    purpose: The passive checker reads the requests.
    requirements: [DP-1]
    steps:
      - do: next_set_prm

  - id: master.start.diagnosis-first
    title: The start-up of a slave that has returned begins with Slave_Diag
    requirements: [DP-2]
    steps:
      - connect
      - power_cycle
      - watch: { until: request == SLAVE_DIAG, always: "not (request in [SET_PRM, CHK_CFG, DATA_EXCHANGE])", says: Slave_Diag first }

  - id: master.start.order
    title: Set_Prm, Chk_Cfg and Slave_Diag come in this order, and then the data
    requirements: [DP-2]
    tags: [smoke]
    steps:
      - connect
      - power_cycle
      - watch: { until: request == SET_PRM, always: request != CHK_CFG, says: Set_Prm before Chk_Cfg }
      - watch: { until: request == CHK_CFG, always: request != DATA_EXCHANGE, says: Chk_Cfg before the data }
      - watch: { until: request == SLAVE_DIAG, always: request != DATA_EXCHANGE, says: Slave_Diag before the data }
      - watch: { until: request == DATA_EXCHANGE }

  - id: master.start.waits-until-ready
    title: The master exchanges no data with a slave that is not ready
    requirements: [DP-2]
    steps:
      - connect
      - power_cycle
      - offer: { status: NOT_READY }
      - watch: { until: request == CHK_CFG }
      - watch: { always: request != DATA_EXCHANGE, for: 500ms }
      - connect

  - id: master.start.sd3
    title: The master takes a diagnosis that comes as SD3
    requirements: [FDL-6]
    steps:
      - connect
      - power_cycle
      - offer: { sd3: true }
      - watch: { until: request == DATA_EXCHANGE, says: a start-up with SD3 }

  - id: master.prm.ident
    title: Set_Prm has the ident number
    requirements: [DP-8]
    tags: [smoke]
    steps:
      - do: next_set_prm
      - expect: { that: prm.ident == ident }

  - id: master.prm.user-bytes
    title: Set_Prm has the user bytes
    purpose: A master may set the three status bytes of a DP-V1 slave as it needs.
    requirements: [DP-8]
    steps:
      - do: next_set_prm
      - expect: { that: prm.user == user_parameters }

  - id: master.prm.reserved-bits
    title: The reserved bits of Set_Prm are clear
    requirements: [DP-8]
    steps:
      - do: next_set_prm
      - expect: { that: prm.status & 0x07 == 0 }

  - id: master.prm.lock
    title: Set_Prm locks the slave
    requirements: [DP-10]
    steps:
      - connect
      - power_cycle
      - watch: { until: request == SET_PRM and prm.status & 0xC0 == LOCK_REQ, always: request != CHK_CFG, says: Lock_Req before Chk_Cfg }

  - id: master.prm.watchdog
    title: Set_Prm has the configured watchdog
    purpose: The factors may round it by a step of 10 ms, or by one part in a hundred.
    requirements: [DP-16]
    needs: [has_watchdog_key]
    steps:
      - do: next_set_prm
      - expect: { that: "max(prm.watchdog - watchdog, watchdog - prm.watchdog) <= max(10ms, watchdog / 100)" }

  - id: master.cfg.identifiers
    title: Chk_Cfg has the modules' identifiers
    requirements: [DP-19, DP-20]
    tags: [smoke]
    steps:
      - connect
      - power_cycle
      - watch: { service: CHK_CFG, times: 1, says: Chk_Cfg, requirement: DP-2 }
      - expect: { that: request.data == configuration }
