# What went wrong during the whole run without a test having asked for it. These come last.
version: 1
device: both
parameters:
  # Plain traffic fills a shorter run up to this.
  least_run: 5s
  # How long to wait for the repeat of an incident that points to the device.
  repeat_within: 140s
tests:
  - id: run.closings
    title: No connection keeps ending while valid frames flow
    requirements: [WDT-2]
    steps:
      - expect_no_incidents: { of: closing, run_for: least_run, watch: repeat_within }

  - id: run.freezes
    title: The device does not keep falling silent for longer than ActiveWDT
    requirements: [WDT-2]
    steps:
      - expect_no_incidents: { of: freeze, run_for: least_run, watch: repeat_within }

  - id: run.stale-messages
    title: The device does not keep sending an old message behind a newer one
    requirements: [TE-5, TE-2]
    assumes: [message-numbers]
    steps:
      - expect_no_incidents: { of: stale_message, run_for: least_run, watch: repeat_within }

  - id: run.skipped-messages
    title: The device does not keep leaving message numbers out
    requirements: [TE-2]
    assumes: [message-numbers]
    steps:
      - expect_no_incidents: { of: skipped_message, run_for: least_run, watch: repeat_within }

  - id: run.resets
    title: The device does not keep stopping until it is reset
    requirements: [WDT-2]
    steps:
      - expect_no_incidents: { of: reset, run_for: least_run }
