# Reload, through the `reload` hook or an operator. `isotest list` shows what to prepare.
version: 1
device: master
parameters:
  other_wdt: if(active_wdt <= 250s, 2 * active_wdt, floor(active_wdt / 2, 1ms))
  slower_rate: max(floor(2 * period, 1ms), 1ms)
groups:
  expect_reopening:
    parameters: [since]
    steps:
      - expect: { that: openings > since, within: open_tmo + active_wdt + reopen_patience, says: the connection to reopen }
  expect_only_new_messages:
    steps:
      - observe: min(30 * period, 10s)
      - expect: { that: observed.malformed == 0, says: no message of the old configuration }
  expect_spc_restarted:
    steps:
      - connect_all
      - offer: { spc: "pattern(spc_sent_bytes, 2)" }
      - exchange
      - read: { variable: spc_inputs, equals: "pattern(spc_sent_bytes, 2)" }
      - expect: { that: "spc.data != pattern(spc_received_bytes, 1)", says: the SPC to take its initial values }
tests:
  - id: master.reload.active-wdt
    title: A new ActiveWDT interrupts its connection alone, and then holds
    requirements: [RELOAD-1]
    for_each: connection
    steps:
      - connect_all
      - let: { before: openings }
      - reload:
          variant: active-wdt
          change: { connection: { active_wdt: other_wdt } }
      - do: { expect_reopening: { since: before } }
      - connect_all
      - expect: { that: indication.active_wdt == active_wdt, says: the new ActiveWDT in the indication }
      - expect_uninterrupted: neighbours
      - expect_open: { just_before: active_wdt }
      - expect_closed: { just_after: active_wdt }

  - id: master.reload.open-tmo
    title: A new OpenTMO interrupts its connection alone, and then holds
    requirements: [RELOAD-1]
    steps:
      - connect_all
      - let: { before: openings }
      - reload: { variant: open-tmo, change: { connection: { open_tmo: "if(open_tmo == 3s, 2s, 3s)" } } }
      - expect:
          that: not in_data or openings > before
          within: open_tmo + active_wdt + reopen_patience
          says: the connection to reopen
      - open: { until: response }
      - expect: { that: indication.open_tmo == open_tmo, says: the new OpenTMO in the indication }
      - expect_open: { just_before: open_tmo }
      - connect_all
      - expect_uninterrupted: neighbours

  - id: master.reload.reopen-wait
    title: With an ActiveWDT above OpenTMO, the reopen wait follows ActiveWDT
    requirements: [REOPEN-1, RELOAD-1]
    needs: [active_wdt < open_tmo, open_tmo <= 32s]
    steps:
      - connect_all
      - let: { before: openings }
      - reload: { variant: long-active-wdt, change: { connection: { active_wdt: open_tmo + 500ms } } }
      - do: { expect_reopening: { since: before } }
      - connect
      - stall
      - expect_opening: { not_before: active_wdt + reopen_wait - 2 * cycle_time }

  - id: master.reload.obeys-control
    title: A disabled connection stays closed through a reload of its timers
    requirements: [RELOAD-1, CTRL-3]
    steps:
      - connect_all
      - write: { variable: control, value: DISABLED }
      - expect: { that: not in_data, within: active_wdt + 4 * round_trip, says: the master to close, requirement: CTRL-3 }
      - let: { before: openings }
      - reload: { variant: active-wdt, change: { connection: { active_wdt: other_wdt } } }
      - expect_quiet: { for: reopen_wait + 1s }
      - expect: { that: openings == before, says: no opening while it is disabled }
      - write: { variable: control, value: AUTOCONNECT }
      - connect

  - id: master.reload.obeys-toggle-mode
    title: In toggle mode, a connection that a reload has interrupted stays closed until the mode is toggled
    requirements: [RELOAD-1, CTRL-2]
    steps:
      - connect_all
      - write: { variable: control, value: TOGGLE_0 }
      - let: { before: openings }
      - reload: { variant: active-wdt, change: { connection: { active_wdt: other_wdt } } }
      - wait: reopen_wait + 1s
      - expect: { that: openings == before, says: no opening before the toggle }
      - hang_up
      - write: { variable: control, value: TOGGLE_1 }
      - connect

  - id: master.reload.add-and-delete-isote
    title: An IsoTE connection is added and deleted again, and the others run on
    requirements: [RELOAD-2]
    steps:
      - connect_all
      - reload: { variant: add-isote, change: { add: isote } }
      - connect_all
      - expect_uninterrupted: all
      - reload: { variant: baseline, change: {} }
      - do: expect_only_new_messages
      - expect_uninterrupted: all

  - id: master.reload.add-connection
    title: An added ISOfast connection opens
    purpose: The aggregation changes, so the connections in the same message may be lost for a while.
    requirements: [RELOAD-2, RELOAD-5]
    steps:
      - connect_all
      - reload: { variant: add-connection, change: { add: connection } }
      - connect_all
      - do: expect_only_new_messages
      - expect_uninterrupted: other_isotes

  - id: master.reload.delete-connection
    title: A deleted ISOfast connection leaves the message
    requirements: [RELOAD-2, RELOAD-5]
    needs: [neighbour, modules > 1]
    steps:
      - connect_all
      - reload: { variant: delete-connection, change: { delete: connection } }
      - connect_all
      - do: expect_only_new_messages

  - id: master.reload.add-spc
    title: An added SPC joins the message
    requirements: [RELOAD-2, RELOAD-5]
    steps:
      - connect_all
      - reload: { variant: add-spc, change: { add: spc } }
      - connect_all
      - do: expect_only_new_messages
      - expect_uninterrupted: other_isotes

  - id: master.reload.delete-spc
    title: A deleted SPC leaves the message
    requirements: [RELOAD-2, RELOAD-5]
    needs: [spc]
    steps:
      - connect_all
      - reload: { variant: delete-spc, change: { delete: spc } }
      - connect_all
      - do: expect_only_new_messages
      - expect_uninterrupted: other_isotes

  - id: master.reload.connection-id
    title: A changed ConnectionId is a new connection, which opens
    requirements: [RELOAD-3]
    steps:
      - connect_all
      - reload: { variant: connection-id, change: { connection: { id: unused_id } } }
      - connect_all
      - do: expect_only_new_messages
      - expect_uninterrupted: other_isotes

  - id: master.reload.isote-id
    title: A changed IsoTE-ConnectionId replaces the old one
    requirements: [RELOAD-3]
    steps:
      - connect_all
      - reload: { variant: isote-id, change: { isote: { id: unused_isote_id } } }
      - connect_all
      - do: expect_only_new_messages
      - expect_uninterrupted: other_isotes

  - id: master.reload.production-rate
    title: A new ProductionRate holds, and the connections stay open
    requirements: [RELOAD-4]
    needs: [shortest_wdt >= least_wdt + 4 * period + 2ms]
    steps:
      - connect_all
      - reload:
          variant: production-rate
          change: { isote: { production_rate: slower_rate } }
      - observe: min(50 * period, 20s)
      - record: { name: production_rate, value: observed.mean_gap, min: production_rate * 9 / 10 }
      - expect_uninterrupted: all

  - id: master.reload.no-resends
    title: Resends can be switched off, and the connections stay open
    requirements: [RELOAD-4]
    needs: [resends > 0]
    steps:
      - connect_all
      - reload: { variant: no-resends, change: { isote: { resends: 0 } } }
      - observe: min(30 * period, 10s)
      - expect: { that: observed.most_resends == 0, says: no resends }
      - expect_uninterrupted: all

  - id: master.reload.resend-rate
    title: A new IsoTE-Rate holds, and the connections stay open
    requirements: [RELOAD-4, TE-5]
    needs: [shortest_wdt >= least_wdt + 4 * period + 2ms]
    steps:
      - connect_all
      - reload:
          variant: resend-rate
          change: { isote: { production_rate: slower_rate, resends: 1, rate: "max(floor(period * 3 / 2, 1ms), 1ms)" } }
      - observe: min(30 * period, 10s)
      - expect:
          that: observed.most_resends == 0 or (observed.most_resends == 1 and observed.resend_gap >= rate * 3 / 4)
          says: at most one resend, after the new IsoTE-Rate
      - expect_uninterrupted: all

  - id: master.reload.device-port
    title: A new IsoTE-Port holds
    requirements: [RELOAD-5]
    steps:
      - connect_all
      - reload: { variant: device-port, change: { readdress: device_port } }
      - connect_all
      - do: expect_only_new_messages

  - id: master.reload.remote-port
    title: A new RemotePort holds
    requirements: [RELOAD-5]
    steps:
      - connect_all
      - reload: { variant: remote-port, change: { readdress: harness_port } }
      - connect_all
      - do: expect_only_new_messages

  - id: master.reload.remote-ip
    title: A new RemoteIP holds
    requirements: [RELOAD-5]
    needs: [spare_address]
    steps:
      - connect_all
      - reload: { variant: remote-ip, change: { readdress: harness_ip } }
      - connect_all
      - do: expect_only_new_messages

  - id: master.reload.index
    title: A new order of the modules holds
    requirements: [RELOAD-5]
    needs: [modules > 1, index + 1 < unused_index]
    steps:
      - connect_all
      - reload: { variant: index, change: { connection: { index: unused_index } } }
      - connect_all
      - do: expect_only_new_messages
      - expect_uninterrupted: other_isotes

  - id: master.reload.rejected
    title: Another change to a connection is rejected, and the old configuration runs on
    requirements: [RELOAD-6]
    cases:
      format: { other_format: true, inputs: 0, outputs: 0, mask: 0 }
      input-length: { other_format: false, inputs: 1, outputs: 0, mask: 0 }
      output-length: { other_format: false, inputs: 0, outputs: 1, mask: 0 }
      signature: { other_format: false, inputs: 0, outputs: 0, mask: 1 }
    steps:
      - connect_all
      - reload:
          variant: illegal
          rejected: true
          change:
            connection:
              tsp2: tsp2 != other_format
              input_bytes: input_bytes + if(input_bytes > 1, -inputs, inputs)
              output_bytes: output_bytes + if(output_bytes > 1, -outputs, outputs)
              slave_config_signature: slave_config_signature ^ mask
      - expect_uninterrupted: all

  - id: master.reload.rejected.use-slave-config
    title: Switching UseSlaveConfig off is rejected
    requirements: [RELOAD-6]
    needs: [configurable]
    steps:
      - connect_all
      - reload: { variant: illegal-use-slave-config, rejected: true, change: { connection: { drop_slave_config: true } } }
      - expect_uninterrupted: all

  - id: master.reload.rejected.whole
    title: A legal change does not slip through beside an illegal one
    requirements: [RELOAD-6]
    steps:
      - connect_all
      - reload:
          variant: illegal-with-active-wdt
          rejected: true
          change: { connection: { active_wdt: other_wdt, slave_config_signature: slave_config_signature ^ 1 } }
      - expect_uninterrupted: all
      - expect_closed: { just_after: active_wdt }

  - id: master.reload.rename
    title: A new name changes nothing
    requirements: [RELOAD-7]
    steps:
      - connect_all
      - reload: { variant: rename, change: { rename: connection } }
      - wait: min(longest_wdt, 10s)
      - expect_uninterrupted: all

  - id: master.reload.move-connection
    title: An ISOfast connection that moves to another IsoTE connection keeps its variables
    requirements: [RELOAD-8]
    needs: [modules > 1]
    steps:
      - connect_all
      - read: { variable: connected_count, as: before }
      - let: { earlier: connects }
      - reload: { variant: move-connection, change: { move: connection } }
      - connect_all
      - read: { variable: connected_count, as: after }
      - expect: { that: after >= before + connects - earlier, says: Connected-Count to go on from its old value }

  - id: master.reload.move-connection.outputs
    title: An ISOfast connection that moves keeps sending its outputs
    requirements: [RELOAD-8]
    needs: [modules > 1, allow_outputs]
    steps:
      - connect_all
      - write: { variable: outputs, value: "pattern(output_bytes, 1)" }
      - reload: { variant: move-connection, change: { move: connection } }
      - connect_all
      - expect: { that: "frame.data == pattern(output_bytes, 1)", within: 4 * round_trip, says: the outputs from before the reload }

  - id: master.reload.move-spc
    title: An SPC that moves to another IsoTE connection starts from its initial values
    requirements: [RELOAD-8]
    needs: [spc, allow_outputs]
    steps:
      - connect_all
      - write: { variable: spc_outputs, value: "pattern(spc_received_bytes, 1)" }
      - reload: { variant: move-spc, change: { move: spc } }
      - do: expect_spc_restarted

  - id: master.reload.spc-id
    title: An SPC with a changed id starts from its initial values
    requirements: [RELOAD-8, RELOAD-3]
    needs: [spc, allow_outputs]
    steps:
      - connect_all
      - write: { variable: spc_outputs, value: "pattern(spc_received_bytes, 1)" }
      - reload: { variant: spc-id, change: { spc: { id: unused_spc_id } } }
      - do: expect_spc_restarted
