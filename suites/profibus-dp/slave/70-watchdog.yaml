# The watchdog. `test_watchdog` is the bench's, unless that is too short for the link or over 500 ms.
version: 1
protocol: profibus-dp
device: slave
groups:
  running:
    steps:
      - start_up: { watchdog: test_watchdog }
  # A test of what restarts the watchdog means nothing if the watchdog itself is wrong.
  expires_on_time:
    steps:
      - do: running
      - expect_watchdog: { expires: test_watchdog, requirement: DP-16 }
      - do: running
  survives_a_gap:
    steps:
      - do: running
      - expect_watchdog: { survives: test_watchdog, requirement: DP-16 }
      - do: running

tests:
  - id: slave.watchdog.short-gap
    title: A gap just shorter than the watchdog leaves the slave in Data_Exch
    requirements: [DP-16]
    tags: [smoke]
    steps:
      - do: running
      - expect_watchdog: { survives: test_watchdog }

  - id: slave.watchdog.long-gap
    title: A gap just longer than the watchdog leads to Wait_Prm
    requirements: [DP-16, DP-17]
    tags: [smoke]
    steps:
      - do: running
      - expect_watchdog: { expires: test_watchdog }

  - id: slave.watchdog.measure
    title: The watchdog expires on time
    requirements: [DP-16, HIMA-4]
    steps:
      - measure_watchdog

  - id: slave.watchdog.as-configured
    title: The bench's own watchdog expires on time
    requirements: [DP-16]
    needs: [watchdog > 500ms and watchdog <= 10s]
    steps:
      - start_up: { watchdog: watchdog }
      - expect_watchdog: { survives: prm.watchdog }
      - start_up: { watchdog: watchdog }
      - expect_watchdog: { expires: prm.watchdog }

  - id: slave.watchdog.factors
    title: Both factors count
    requirements: [DP-16]
    cases:
      first: { split: 0 }
      second: { split: 1 }
      both: { split: 2 }
    steps:
      - let: { ticks: "min(test_watchdog / 10ms + 1, 255)" }
      - let: { pair: "if(split == 0, [ticks, 1], if(split == 1, [1, ticks], [3, ticks / 3 + 1]))" }
      - start_up: { factors: pair }
      - expect_watchdog: { survives: prm.watchdog }
      - start_up: { factors: pair }
      - expect_watchdog: { expires: prm.watchdog }

  - id: slave.watchdog.large-product
    title: Factors whose product exceeds a byte give the whole time
    requirements: [DP-16]
    steps:
      - start_up: { factors: "[13, 20]" }
      - expect_watchdog: { survives: prm.watchdog }
      - start_up: { factors: "[13, 20]" }
      - expect_watchdog: { expires: prm.watchdog }

  - id: slave.watchdog.base-1ms
    title: The first user byte selects the base of 1 ms
    requirements: [DPV1-1]
    needs: [watchdog_1ms, len(user_parameters) > 0]
    steps:
      - do: expires_on_time
      - start_up: { watchdog: test_watchdog, user: "with_byte(user_parameters, 0, byte(user_parameters, 0) | 0x04)" }
      - expect_watchdog: { expires: prm.watchdog }

  - id: slave.watchdog.off
    title: Without WD_On the slave outlasts any gap
    requirements: [DP-16, DP-17]
    steps:
      - start_up: { watchdog: 0s, factors: "[2, 5]" }
      - expect_watchdog: { survives: 1s }

  - id: slave.watchdog.fed-by-data
    title: Data exchange keeps the watchdog from expiring
    requirements: [DP-16]
    steps:
      - do: running
      - exchange: { for: 3 * test_watchdog }

  - id: slave.watchdog.every-time
    title: The watchdog expires again after a new start-up
    requirements: [DP-16, DP-17]
    steps:
      - repeat: { times: 3, steps: [do: running, expect_watchdog: { expires: test_watchdog }] }

  - id: slave.watchdog.new-time
    title: A new Set_Prm replaces a running watchdog
    requirements: [DP-16]
    steps:
      - start_up
      - exchange
      - set_prm: { watchdog: test_watchdog }
      - send: { service: CHK_CFG }
      - diagnose: { until: diag.ready and not diag.stat_diag, for: patience, requirement: DP-2 }
      - expect_watchdog: { expires: test_watchdog }

  - id: slave.watchdog.in-mode
    title: The watchdog runs in Clear, Sync and Freeze too
    requirements: [DP-16]
    cases:
      clear: { bits: CLEAR, mode: 0 }
      sync: { bits: SYNC, mode: SYNC_REQ }
      freeze: { bits: FREEZE, mode: FREEZE_REQ }
    needs: [not lacks_sync or bits != SYNC, not lacks_freeze or bits != FREEZE]
    steps:
      - start_up: { watchdog: test_watchdog, status: LOCK_REQ | mode }
      - send: { command: bits }
      - expect_watchdog: { expires: test_watchdog }

  - id: slave.watchdog.exchange-after-expiry
    title: A Data_Exchange that comes too late gets RS
    requirements: [DP-17, DP-25]
    steps:
      - do: running
      - expect_watchdog: { expires: test_watchdog, requirement: DP-16 }
      - exchange: { answer: RS, requirement: DP-25 }

  - id: slave.watchdog.outputs-safe
    title: The outputs go safe when the watchdog expires
    requirements: [DP-17]
    needs: [allow_outputs, output_bytes > 0]
    tags: [smoke]
    steps:
      - do: expires_on_time
      - &driven
        steps:
          - start_up
          - exchange: { data: "pattern(output_bytes, 1)" }
          - expect_outputs: { reach: "pattern(output_bytes, 1)", requirement: DP-24 }
          - do: running
          - exchange: { data: "pattern(output_bytes, 1)", for: 2 * cycle_time }
      - expect_outputs: { safe_within: test_watchdog + hold_time + tolerance + cycle_time }

  - id: slave.watchdog.outputs-after-restart
    title: The outputs from before the expiry are gone at the next start-up
    requirements: [DP-17]
    needs: [allow_outputs, output_bytes > 0]
    steps:
      - do: expires_on_time
      - *driven
      - expect_watchdog: { expires: test_watchdog, data: "pattern(output_bytes, 1)", requirement: DP-16 }
      - wait: hold_time + cycle_time
      - start_up
      - expect_outputs: { safe_within: 0s }

  - id: slave.watchdog.forgets-master
    title: After the expiry the slave names no master
    requirements: [DP-18]
    basis: profile
    steps:
      - do: running
      - expect_watchdog: { expires: test_watchdog, requirement: DP-16 }
      - diagnose: { until: diag.master == 0xFF }

  - id: slave.watchdog.not-fed-by-damage
    title: Damaged requests do not restart the watchdog
    requirements: [FDL-8]
    steps:
      - do: expires_on_time
      - expect_watchdog: { expires: test_watchdog, meanwhile: { damage: { byte: -2, flip: 0x01 } } }

  - id: slave.watchdog.not-fed-by-others
    title: Other stations' traffic does not restart the watchdog
    requirements: [DP-18]
    basis: profile
    cases:
      second-master: { sender: spare, receiver: device }
      other-slave: { sender: harness, receiver: spare }
    steps:
      - do: expires_on_time
      - expect_watchdog: { expires: test_watchdog, meanwhile: { from: sender, to: receiver } }

  - id: slave.watchdog.fed-by-diagnosis
    title: The owner's Slave_Diag restarts the watchdog
    requirements: [DP-18]
    basis: profile
    steps:
      - do: survives_a_gap
      - expect_watchdog: { survives: 2 * test_watchdog, meanwhile: {} }
