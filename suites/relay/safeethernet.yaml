# Connection State and Connection Control of the bench's `device`. The black-channel suite covers
# ReceiveTMO and the faults. Nothing here has been tried on hardware.
version: 1
device: relay

# The values of Tables 39 and 40 in the HIMatrix system manual, for a CPU-OS before version 7.
parameters:
  state_closed: 0
  state_try_open: 1
  state_connected: 2
  control_autoconnect: 0x0000
  control_toggle_mode_0: 0x0100
  control_toggle_mode_1: 0x0101
  control_disabled: 0x8000

groups:
  lose-connection:
    steps:
      - drop: { towards: both }
      - wait: flow.timeout + flow.period + 3 * cycle_time
      - read:
          variable: connection_state
          equals: [state_closed, state_try_open]
          requirement: SE-STATE-1

  expect-to-stay-closed:
    steps:
      - repeat:
          times: 4
          steps:
            - wait: flow.timeout + 250ms
            - read: { variable: connection_state, equals: state_closed, never: state_connected }

tests:
  - id: safeethernet.state
    title: Connection State is CONNECTED while data flows, and CLOSED or TRY_OPEN without it
    purpose: The black-channel tests judge when it changes.
    requirements: [SE-STATE-1]
    for_each: connection
    steps:
      - read: { variable: connection_state, equals: state_connected }
      - do: lose-connection

  - id: safeethernet.control.autoconnect
    title: Under AUTOCONNECT a lost connection comes back by itself
    requirements: [SE-CTRL-1]
    for_each: connection
    steps:
      - do: lose-connection
      - restore
      - expect_running

  - id: safeethernet.control.toggle
    title: In a toggle mode a lost connection stays closed until the mode is toggled
    requirements: [SE-CTRL-2]
    for_each: connection
    cases:
      mode-0: { mode: control_toggle_mode_0, other: control_toggle_mode_1 }
      mode-1: { mode: control_toggle_mode_1, other: control_toggle_mode_0 }
    steps:
      - write: { variable: connection_control, value: mode }
      - do: lose-connection
      - restore
      - do: expect-to-stay-closed
      - write: { variable: connection_control, value: other }
      - expect_running

  - id: safeethernet.control.disabled
    title: DISABLED closes the connection and keeps it closed
    requirements: [SE-CTRL-3]
    for_each: connection
    steps:
      - write: { variable: connection_control, value: control_disabled }
      - do: expect-to-stay-closed
      - write: { variable: connection_control, value: control_autoconnect }
      - expect_running
