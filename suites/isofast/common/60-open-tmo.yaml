# OpenTMO, probed like ActiveWDT: after a gap the device is sent the next frame of the opening.
# A slave surely knows OpenTMO only once it has every field, which `informed` waits for.
version: 1
device: both
groups:
  # Together they outlast OpenTMO by more than a timer may be late.
  two_slow_turns:
    steps:
      - repeat:
          over: "[open_tmo, min(open_tmo, 4 * round_trip)]"
          as: gap
          steps:
            - if: { that: opening, then: [expect_open: { just_before: gap }] }
tests:
  - id: tmo.slow-opening
    title: An opening succeeds although each of its states takes longer than OpenTMO
    purpose: The timeout holds for each message, and not for a state or for the whole opening.
    requirements: [TMO-2]
    for_each: connection
    steps:
      - open: { until: indication }
      - do: two_slow_turns
      - proceed: { until: response, or_later: true }
      - do: two_slow_turns
      - connect

  - id: tmo.expiry
    title: A gap just longer than OpenTMO ends the opening
    purpose: The last frame is repeated meanwhile, which must not restart the timer.
    requirements: [TMO-1, FAULT-5, FAULT-4]
    for_each: connection
    cases:
      indication: { stage: informed }
      response: { stage: response }
      last: { stage: last }
    steps:
      - open: { until: stage }
      - expect_closed: { just_after: open_tmo }

  - id: tmo.not-fed.idle
    title: IDLE frames do not keep an opening alive
    requirements: [TMO-1]
    for_each: connection
    steps:
      - open: { until: informed }
      - stall: { for: open_tmo / 2 }
      - keep_sending: { frame: idle }
      - expect_closed: { just_after: open_tmo }

  - id: tmo.not-fed.bad-frames
    title: Frames with a wrong number, id, type or CRC do not keep an opening alive
    requirements: [TMO-1, FAULT-1]
    for_each: connection
    steps:
      - open: { until: informed }
      - stall: { for: open_tmo / 2 }
      - if:
          that: open_tmo >= 12 * round_trip
          then:
            - send: { mutate: { sequence: sequence + 2 } }
            - send: { mutate: { connection_id: id ^ 1 } }
            - send: { mutate: { type: "if(master, DATA_IN, DATA_OUT)", data: "fill(0, 0)" } }
      - keep_sending: { mutate: { flip: crc } }
      - expect_closed: { just_after: open_tmo }

  - id: tmo.not-fed.other-traffic
    title: Neither a dropped message nor changing SPC data keeps an opening alive
    requirements: [TMO-1]
    for_each: isote
    needs: [open_tmo >= 4 * round_trip]
    steps:
      - open: { until: response }
      - if: { that: spc and allow_outputs, then: [offer: { spc_changing: true }] }
      - stall: { for: open_tmo / 4 }
      - send: { message: { length: message_bytes + 1 } }
      - expect_closed: { just_after: open_tmo }

  - id: tmo.not-fed.neighbour
    title: The data of another connection does not keep an opening alive
    requirements: [TMO-1, TE-7]
    needs: [neighbour]
    steps:
      - connect_all
      - open: { until: response }
      - expect_closed: { just_after: open_tmo }
      - expect_uninterrupted: neighbours

  - id: tmo.measure
    title: OpenTMO, measured by bisection
    requirements: [TMO-1, TMO-2]
    for_each: connection
    steps:
      - measure_expiry:
          name: open_tmo
          nominal: open_tmo
          resolution: cycle_time
          steps: [open: { until: response }]
