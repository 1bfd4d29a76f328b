# ISOfast-Control and IsoTE-Control. Each test ends by letting the master open again, which shows
# that its silence was obedience.
version: 1
device: master
tests:
  - id: master.control.toggle
    title: In toggle mode a lost connection stays closed until the mode is toggled
    requirements: [CTRL-2]
    for_each: connection
    cases:
      from-0: { first: TOGGLE_0, second: TOGGLE_1 }
      from-1: { first: TOGGLE_1, second: TOGGLE_0 }
    steps:
      - connect
      - write: { variable: control, value: first }
      - exchange
      - let: { before: openings }
      - stall
      - expect_quiet: { for: active_wdt + reopen_wait + 1s }
      - write: { variable: control, value: first }
      - expect_quiet: { for: 4 * round_trip }
      - expect: { that: openings == before, says: no opening before the toggle }
      - hang_up
      - write: { variable: control, value: second }
      - connect

  - id: master.control.disable-in-data
    title: Disabled closes a running connection and keeps it closed
    requirements: [CTRL-3]
    for_each: connection
    steps:
      - connect
      - let: { before: openings }
      - write: { variable: control, value: DISABLED }
      - expect: { that: not in_data, within: active_wdt + 4 * round_trip, says: the master to close }
      - expect_quiet: { for: reopen_wait + 1s }
      - expect: { that: openings == before, says: no opening while it is disabled }
      - write: { variable: control, value: AUTOCONNECT }
      - connect

  - id: master.control.disable-while-opening
    title: Disabled ends an opening and keeps the connection closed
    requirements: [CTRL-3]
    for_each: connection
    steps:
      - open: { until: indication }
      - write: { variable: control, value: DISABLED }
      - expect_closed
      - expect_quiet: { for: reopen_wait + 1s }
      - write: { variable: control, value: AUTOCONNECT }
      - connect

  - id: master.control.sends-close
    title: A disabled master sends CLOSE with its next number
    requirements: [CTRL-3, SEQ-1]
    assumes: [close-frame]
    for_each: connection
    steps:
      - connect
      - write: { variable: control, value: DISABLED }
      - expect: { that: closes == 1, within: active_wdt + 4 * round_trip, says: a valid CLOSE }

  - id: master.control.disable-one
    title: Disabling one connection leaves the others alone
    requirements: [CTRL-3, TE-7]
    needs: [neighbour]
    steps:
      - connect_all
      - write: { variable: control, value: DISABLED }
      - expect: { that: not in_data, within: active_wdt + 4 * round_trip, says: the master to close }
      - expect_uninterrupted: neighbours

  - id: master.control.isote
    title: IsoTE-Control stops the messages and closes the connections, until it is cleared
    requirements: [CTRL-4]
    for_each: isote
    steps:
      - connect_all
      - write: { variable: isote_control, value: true }
      - hang_up
      - read:
          variable: state
          equals: [IDLE, WAIT_FOR_REOPEN, CLOSING_DATA, OPEN_IND_FRAG]
          before: active_wdt
      - expect_quiet: { for: "max(500ms, 4 * round_trip)", silent: true }
      - expect_uninterrupted: other_isotes
      - write: { variable: isote_control, value: false }
      - connect

  - id: master.control.isote-inputs
    title: IsoTE-Control puts the ISOfast and SPC inputs back to their initial values
    requirements: [CTRL-4]
    needs: [spc, allow_outputs]
    steps:
      - offer: { data: "pattern(input_bytes, 1)", spc: "pattern(spc_sent_bytes, 1)" }
      - connect
      - read: { variable: spc_inputs, equals: "pattern(spc_sent_bytes, 1)", requirement: TE-8 }
      - write: { variable: isote_control, value: true }
      - hang_up
      - offer: { spc: "pattern(spc_sent_bytes, 2)" }
      - read: { variable: inputs, never: "pattern(input_bytes, 1)", within: 0ms, before: active_wdt }
      - wait: round_trip
      - read: { variable: spc_inputs, as: standard }
      - expect:
          that: "not standard in [pattern(spc_sent_bytes, 1), pattern(spc_sent_bytes, 2)]"
          says: the SPC inputs to take initial values
