# States and statistics. A state that ends by itself is judged only if the read was quick enough.
version: 1
device: master
parameters:
  slow_answer: min((active_wdt - round_trip - 2 * cycle_time) * 2 / 3, 500ms)
tests:
  - id: master.state.opening
    title: ISOfast-State follows the opening
    requirements: [STATE-1]
    for_each: connection
    needs: [holds.polled_response or indication_pieces > 1 or wanted == SAFE_DATA]
    cases:
      open-ind-frag: { stage: start, wanted: OPEN_IND_FRAG, lasts: open_tmo }
      open-resp-frag: { stage: response, wanted: OPEN_RESP_FRAG, lasts: open_tmo, assumes: [polled-response] }
      safe-data: { stage: accepted, wanted: SAFE_DATA, lasts: active_wdt }
    steps:
      - open: { until: stage }
      - read: { variable: state, equals: wanted, before: lasts }

  - id: master.state.valid-data
    title: ISOfast-State is VALID_DATA while data flows, and WAIT_FOR_REOPEN after a loss
    requirements: [STATE-1, REOPEN-1]
    for_each: connection
    steps:
      - connect
      - read: { variable: state, equals: VALID_DATA }
      - stall: { for: active_wdt + answer_time }
      - read: { variable: state, equals: WAIT_FOR_REOPEN, before: active_wdt + reopen_wait - cycle_time }

  - id: master.state.closing-open
    title: ISOfast-State is CLOSING_OPEN when an opening is disabled
    requirements: [STATE-1, CTRL-3]
    assumes: [close-answered]
    for_each: connection
    steps:
      - open: { until: indication }
      - write: { variable: control, value: DISABLED }
      - read: { variable: state, equals: CLOSING_OPEN, before: open_tmo }

  - id: master.state.closing-data
    title: ISOfast-State is CLOSING_DATA until CLOSE is answered, and then IDLE
    requirements: [STATE-1, CTRL-3]
    assumes: [close-answered]
    for_each: connection
    steps:
      - connect
      - offer: { close_ack: false }
      - write: { variable: control, value: DISABLED }
      - expect: { that: not in_data, within: active_wdt + 4 * round_trip, says: the master to close, requirement: CTRL-3 }
      - read: { variable: state, equals: CLOSING_DATA, before: active_wdt }
      - offer: { close_ack: true }
      - wait: active_wdt + round_trip
      - read: { variable: state, equals: IDLE }

  - id: master.state.closing-expires
    title: ActiveWDT ends CLOSING_DATA if CLOSE is never answered
    requirements: [STATE-1, CTRL-3]
    assumes: [closing-times-out]
    for_each: connection
    steps:
      - connect
      - offer: { close_ack: false }
      - write: { variable: control, value: DISABLED }
      - expect: { that: not in_data, within: active_wdt + 4 * round_trip, says: the master to close, requirement: CTRL-3 }
      - wait: active_wdt + round_trip
      - read: { variable: state, equals: [IDLE, WAIT_FOR_REOPEN] }

  - id: master.closing.checked
    title: A master that is closing still rejects a wrong CRC and a wrong number
    purpose: It may go to IDLE on a bad frame as on a good one, so only Bad-Receive-Count tells them apart.
    requirements: [SEQ-2, FAULT-1, SEQ-1]
    assumes: [close-answered]
    for_each: connection
    cases:
      data-crc: { awaits_data: true, offset: 0, which: 0 }
      data-number: { awaits_data: true, offset: 1, which: "[]" }
      acknowledgement-crc: { awaits_data: false, offset: 0, which: 0 }
      acknowledgement-number: { awaits_data: false, offset: 1, which: "[]" }
    steps:
      - connect
      - read: { variable: bad_receive_count, as: before }
      - offer: { close_ack: false }
      - if: { that: awaits_data, then: [stall] }
      - write: { variable: control, value: DISABLED }
      - expect: { that: awaits_data or closes == 1, within: active_wdt + 4 * round_trip, says: the master to close, requirement: CTRL-3 }
      - require: since_valid_frame + round_trip < active_wdt
      - send: { mutate: { sequence: sequence + offset, flip: crc, bit: which } }
      - hang_up
      - read: { variable: bad_receive_count, as: after }
      - expect: { that: after != before, says: Bad-Receive-Count to rise }

  - id: master.last-diag.starts-empty
    title: Last-Diag is EMPTY until the first result
    requirements: [OPEN-7, RESULT-0A]
    steps:
      - reset
      - read: { variable: last_diag, equals: EMPTY }
      - connect
      - read: { variable: last_diag, equals: ACCEPTED }

  - id: master.last-diag.follows-results
    title: Last-Diag holds the last result, through a loss as well
    requirements: [OPEN-7]
    for_each: connection
    steps:
      - answer: { result: CONFIG_CANNOT_HANDLE }
      - wait: round_trip
      - read: { variable: last_diag, equals: CONFIG_CANNOT_HANDLE }
      - connect
      - read: { variable: last_diag, equals: ACCEPTED }
      - stall: { for: active_wdt + answer_time }
      - read: { variable: last_diag, equals: ACCEPTED }

  - id: master.last-diag.differ
    title: Last-Diag shows CONFIG_DIFFER until the next result
    requirements: [OPEN-7, RESULT-06]
    for_each: connection
    steps:
      - answer: { result: CONFIG_DIFFER }
      - wait: round_trip
      - read: { variable: last_diag, equals: CONFIG_DIFFER }

  - id: master.bad-count.outlasts-reopening
    title: Bad-Receive-Count goes on from one connection to the next
    requirements: [SEQ-2]
    for_each: connection
    steps:
      - connect
      - send: { mutate: { flip: crc } }
      - hang_up
      - read: { variable: bad_receive_count, as: before }
      - open
      - read: { variable: bad_receive_count, as: after }
      - expect: { that: (after - before) % 0x100000000 < 0x80000000, says: Bad-Receive-Count not to go back }

  - id: master.sequence-no
    title: Sequence-No is the number that the master expects next
    requirements: [SEQ-1]
    assumes: [counting-numbers]
    for_each: connection
    steps:
      - connect
      - stall
      - read: { variable: sequence_no, equals: sequence, before: active_wdt }

  - id: master.connected-count
    title: Connected-Count counts the openings that succeed, and no others
    requirements: [DIAG-1]
    for_each: connection
    steps:
      - connect
      - read: { variable: connected_count, as: before }
      - let: { earlier: connects }
      - answer: { result: OPEN_IND_ABORT }
      - expect_opening
      - connect
      - read: { variable: connected_count, equals: (before + connects - earlier) % 0x100000000 }

  - id: master.response-time
    title: Response-Time follows the time that the slave takes
    purpose: The statistics are reset while the answers are slow, so any of the four values serves.
    requirements: [DIAG-1, DIAG-2]
    needs: [active_wdt >= least_wdt]
    cases:
      slow: { delay: slow_answer }
    steps:
      - connect
      - offer: { delay: delay }
      - exchange
      - write: { variable: statistics_reset, value: 1 }
      - exchange
      - read: { variable: response_time, as: shown }
      - record:
          name: shown_response_time
          value: shown * 1ms
          min: delay - cycle_time - 1ms
          max: delay + round_trip + period + 2 * cycle_time + 1ms

  - id: master.response-time.range
    title: The least, average and greatest Response-Time enclose the answers
    requirements: [DIAG-1]
    needs: [active_wdt >= least_wdt]
    cases:
      slow: { delay: slow_answer }
    steps:
      - connect
      - offer: { delay: delay }
      - exchange
      - offer: { delay: 0 }
      - exchange
      - read: { variable: response_time_min, as: least }
      - read: { variable: response_time_average, as: average }
      - read: { variable: response_time_max, as: most }
      - expect: { that: least <= average and average <= most, says: the average between the least and the greatest }
      - expect: { that: most * 1ms >= delay - cycle_time - 1ms, says: the greatest to include the slow answers }

  - id: master.statistics-reset.clears
    title: Statistics-Reset clears the counters of every connection
    requirements: [DIAG-2]
    steps:
      - connect
      - send: { mutate: { flip: crc } }
      - expect_rejected
      - connect_all
      - write: { variable: statistics_reset, value: 2 }
      - read: { variable: bad_receive_count, equals: 0 }
      - read: { variable: connected_count, equals: 0 }
      - if:
          that: neighbour
          then:
            - with: { connection: neighbour_id, steps: [read: { variable: connected_count, equals: 0 }] }

  - id: master.statistics-reset.isote
    title: Statistics-Reset clears the IsoTE counters
    requirements: [DIAG-2]
    for_each: isote
    steps:
      - connect
      - send: { frame: last, message: { length: message_bytes - 1 } }
      - expect_open
      - exchange: { for: "min(80 * period, 20s)" }
      - let: { outer: harness_new_messages }
      - write: { variable: statistics_reset, value: 1 }
      - read: { variable: isote_receive_count, as: count }
      - let: { most: harness_new_messages - outer + 2 * answer_time / period + 2 }
      - expect: { that: count <= most, says: ReceiveCount to hold only the messages since the reset }
      - read: { variable: isote_dropped, equals: 0 }

  - id: master.statistics-reset.response-times
    title: Statistics-Reset sets the least, average and greatest Response-Time to the last one
    requirements: [DIAG-2]
    needs: [active_wdt >= least_wdt, slow_answer >= 2 * round_trip]
    steps:
      - connect
      - exchange
      - offer: { delay: slow_answer }
      - exchange
      - write: { variable: statistics_reset, value: 1 }
      - read: { variable: response_time_min, as: least }
      - read: { variable: response_time_average, as: average }
      - expect:
          that: min(least, average) * 1ms >= slow_answer - cycle_time - 1ms
          says: the least and the average to forget the quick answers
      - write: { variable: statistics_reset, value: 0 }
      - offer: { delay: 0 }
      - exchange
      - write: { variable: statistics_reset, value: 1 }
      - read: { variable: response_time_max, as: most }
      - expect: { that: most * 1ms < slow_answer - cycle_time, says: the greatest to forget the slow answers }

  - id: master.statistics-reset.edge-only
    title: Statistics-Reset acts on its edge from 0, and on no other change
    requirements: [DIAG-2, SEQ-2]
    steps:
      - connect
      - write: { variable: statistics_reset, value: 1 }
      - send: { mutate: { flip: crc } }
      - expect_rejected
      - connect
      - read: { variable: bad_receive_count, as: counted }
      - expect: { that: counted > 0, says: the counters to run while Statistics-Reset stays set }
      - write: { variable: statistics_reset, value: 2 }
      - read: { variable: bad_receive_count, equals: counted }
      - write: { variable: statistics_reset, value: 0 }
      - read: { variable: bad_receive_count, equals: counted }
