# How a slave opens and closes.
version: 1
device: slave
groups:
  end_connection:
    steps:
      - if:
          that: holds.close_frame
          then: [close]
          else: [stall: { for: active_wdt + answer_time }, hang_up]
tests:
  - id: slave.open.accepted
    title: A valid indication is ACCEPTED, and data follows
    requirements: [RESULT-AF, OPEN-2]
    for_each: connection
    steps:
      - open: { result: ACCEPTED }
      - expect:
          that: response.echo == right_echo
          says: the response to echo the indication's first sequence number
          requirement: OPEN-2
          assumes: [echo]
      - exchange

  - id: slave.open.passive
    title: A closed slave sends nothing of its own accord
    requirements: [OPEN-1]
    for_each: connection
    steps:
      - connect
      - do: end_connection
      - hang_up
      - expect_quiet: { for: "min(50 * period, 5s)" }
      - connect

  - id: slave.open.passive.after-expiry
    title: A slave does not open by itself when ActiveWDT has expired
    requirements: [OPEN-1]
    for_each: connection
    steps:
      - connect
      - stall
      - expect_quiet: { for: "active_wdt + min(50 * period, 5s)" }
      - hang_up
      - connect

  - id: slave.open.no-data-without-opening
    title: A closed slave takes no process data
    requirements: [OPEN-5, OPEN-1, FAULT-6]
    for_each: connection
    steps:
      - connect
      - do: end_connection
      - send
      - send: { mutate: { sequence: 0 } }
      - send: { mutate: { sequence: sequence - 1 } }
      - expect_rejected

  - id: slave.open.restart
    title: A new first piece starts the opening again, with nothing left of the old one
    requirements: [OPEN-2]
    assumes: [restart]
    for_each: connection
    cases:
      indication: { stage: indication }
      response: { stage: response }
      last: { stage: last }
      accepted: { stage: accepted }
    steps:
      - open: { until: stage, set: { first_sequence_no: 0x11111111 } }
      - let: { since: elapsed }
      - open: { restart: true, until: indication, or_later: true }
      - expect: { that: elapsed - since <= 3 * round_trip, says: the first piece to be answered without waiting for OpenTMO }
      - proceed
      - expect: { that: response.echo == right_echo, says: the new indication to be echoed, assumes: [echo] }
      - exchange

  - id: slave.open.not-in-data
    title: A first piece does not take over a running connection
    purpose: It is sent once, because a slave that closes on it would rightly take a second.
    requirements: [FAULT-6, OPEN-1]
    assumes: [no-takeover]
    for_each: connection
    steps:
      - connect
      - send: { mutate: { type: OPEN_FIRST, sequence: 0 }, once: true }
      - expect_rejected

  - id: slave.open.new-numbers
    title: Each opening gets a new first sequence number, although the indication is the same
    purpose: Otherwise a recording of a whole connection would be accepted again.
    requirements: [FAULT-2, SEQ-1]
    assumes: [fresh-first-number]
    for_each: connection
    steps:
      - open: { set: { first_sequence_no: 0x22222222 } }
      - let: { first: response.first_sequence_no }
      - open: { set: { first_sequence_no: 0x22222222 } }
      - let: { second: response.first_sequence_no }
      - expect: { that: second != first, says: another first sequence number than last time }
      - open: { set: { first_sequence_no: 0x22222222 } }
      - expect: { that: "not response.first_sequence_no in [first, second]", says: a third first sequence number }

  - id: slave.close.in-data
    title: CLOSE ends the connection
    requirements: [CTRL-3]
    assumes: [close-frame]
    for_each: connection
    steps:
      - connect
      - close
      - expect_closed

  - id: slave.close.while-opening
    title: CLOSE ends an opening
    requirements: [CTRL-3]
    assumes: [close-frame]
    for_each: connection
    cases:
      indication: { stage: indication }
      last: { stage: last }
    steps:
      - open: { until: stage }
      - close
      - connect

  - id: slave.close.checked
    title: A CLOSE with a wrong number, CRC or ConnectionId is not acknowledged
    requirements: [FAULT-6, SEQ-1, FAULT-1]
    assumes: [close-answered]
    for_each: connection
    steps:
      - connect
      - send: { mutate: { type: CLOSE, sequence: sequence + 1 } }
      - expect_rejected
      - connect
      - send: { mutate: { type: CLOSE, flip: crc } }
      - expect_rejected
      - connect
      - send: { mutate: { type: CLOSE, connection_id: id ^ 1 } }
      - expect_rejected
      - connect
      - send: { mutate: { type: CLOSE, flip: reserved, reseal: true } }
      - expect_rejected

  - id: slave.open.interruption-checked
    title: A CLOSE or a new first piece ends an opening only if it is valid
    requirements: [FAULT-6, SEQ-1, FAULT-1, FAULT-8]
    assumes: [restart]
    for_each: connection
    cases:
      close-in-indication: { kind: CLOSE, stage: indication, assumes: [close-answered] }
      close-in-response: { kind: CLOSE, stage: last, assumes: [close-answered] }
      close-when-accepted: { kind: CLOSE, stage: accepted, assumes: [close-answered] }
      restart-in-response: { kind: OPEN_FIRST, stage: last }
      restart-when-accepted: { kind: OPEN_FIRST, stage: accepted }
    steps:
      - open: { until: stage }
      - send: { mutate: { type: kind, sequence: "if(kind == CLOSE, sequence, 0)", flip: crc } }
      - if: { that: not standing, then: [open: { until: stage }] }
      - send: { mutate: { type: kind, sequence: "if(kind == CLOSE, sequence, 0)", connection_id: id ^ 1 } }
      - if: { that: not standing, then: [open: { until: stage }] }
      - send: { mutate: { type: kind, sequence: "if(kind == CLOSE, sequence, 0)", flip: reserved, reseal: true } }
      - if: { that: not standing, then: [open: { until: stage }] }
      - send: { mutate: { type: kind, sequence: sequence + 1 } }
      - expect_rejected

  - id: slave.close.neighbours
    title: Closing one connection and opening it again leaves the others alone
    requirements: [TE-7, CTRL-3]
    assumes: [close-frame]
    for_each: connection
    needs: [neighbour]
    steps:
      - connect_all
      - close
      - connect
      - expect_uninterrupted: neighbours
