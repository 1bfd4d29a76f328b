# Counters, and the SPC. These need a way to read the device's variables.
version: 1
device: both
parameters:
  counting_time: min(80 * period, 20s)
tests:
  - id: count.bad-frames
    title: Bad-Receive-Count counts each rejected frame, but not its resends
    requirements: [SEQ-2]
    for_each: connection
    needs: [holds.idle_not_counted]
    cases:
      crc: { offset: 0, mask: 0, which: 0 }
      number: { offset: 5, mask: 0, which: "[]" }
      id: { offset: 0, mask: 1, which: "[]" }
    steps:
      - connect
      - read: { variable: bad_receive_count, as: before }
      - send: { mutate: { sequence: sequence + offset, connection_id: id ^ mask, flip: crc, bit: which } }
      - let: { sent: injected }
      - hang_up
      - read: { variable: bad_receive_count, as: after }
      - expect:
          that: (after - before) % 0x100000000 >= 1
          says: Bad-Receive-Count to rise
      - expect:
          that: (after - before) % 0x100000000 <= sent
          says: Bad-Receive-Count to rise at most by the new messages that held the frame
          assumes: [idle-not-counted]

  - id: count.bad-frames-while-opening
    title: Bad-Receive-Count counts rejected frames of an opening too
    purpose: It connects first, since a slave that still holds an old connection would count the first piece.
    requirements: [SEQ-2]
    for_each: connection
    needs: [holds.idle_not_counted]
    steps:
      - connect
      - read: { variable: bad_receive_count, as: before }
      - open: { until: indication }
      - send: { mutate: { flip: crc } }
      - hang_up
      - read: { variable: bad_receive_count, as: after }
      - expect: { that: after != before, says: Bad-Receive-Count to rise }

  - id: count.bad-frames-of-neighbour
    title: Bad-Receive-Count does not count another connection's frames
    requirements: [SEQ-2, TE-7]
    needs: [neighbour]
    steps:
      - connect_all
      - with: { connection: neighbour_id, steps: [read: { variable: bad_receive_count, as: before }] }
      - send: { mutate: { flip: crc } }
      - expect_rejected
      - with: { connection: neighbour_id, steps: [read: { variable: bad_receive_count, equals: before }] }

  - id: count.no-bad-frames
    title: Bad-Receive-Count does not count resends, repeats or IDLE frames
    requirements: [SEQ-2]
    for_each: connection
    needs: [active_wdt >= least_wdt]
    steps:
      - connect
      - read: { variable: bad_receive_count, as: before }
      - exchange: { cycles: 10 }
      - send: { frame: last }
      - expect_open
      - read: { variable: bad_receive_count, equals: before }
      - send: { frame: idle }
      - if: { that: holds.idle_ignored, then: [expect_open], else: [hang_up] }
      - read: { variable: bad_receive_count, equals: before, assumes: [idle-not-counted] }

  - id: count.isote-sent
    title: SentCount counts every message, resends included
    purpose: The counts on the wire around each read bound the counter, however long a read takes.
    requirements: [DIAG-3]
    for_each: isote
    steps:
      - connect
      - let: { outer: device_messages, since: elapsed, slack: (resends + 1) * (2 * answer_time / period + 2) }
      - read: { variable: isote_sent_count, as: before }
      - let: { inner: device_messages }
      - exchange: { for: counting_time + 3 * (elapsed - since) }
      - let: { least: (device_messages - inner) * 7 / 8 - slack }
      - read: { variable: isote_sent_count, as: after }
      - let: { most: (device_messages - outer) * 5 / 4 + slack, rise: (after - before) % 0x100000000 }
      - expect: { that: rise >= least and rise <= most, says: SentCount to rise by the messages on the wire }

  - id: count.isote-received
    title: ReceiveCount counts new messages, and neither resends nor dropped ones
    requirements: [DIAG-3, TE-3, SEQ-2]
    for_each: isote
    steps:
      - connect
      - let: { outer: harness_new_messages, since: elapsed }
      - read: { variable: isote_receive_count, as: before }
      # A slow read widens the bound, so the count has to run for longer.
      - send: { frame: last, message: { length: message_bytes + 1 }, for: counting_time + 2 * (elapsed - since) }
      - hang_up
      - read: { variable: isote_receive_count, as: after }
      - let:
          most: harness_new_messages - outer + 2 * answer_time / period + 2
          rise: (after - before) % 0x100000000
      - expect: { that: rise >= 1 and rise <= most, says: ReceiveCount to rise by no more than the new messages }

  - id: count.isote-dropped
    title: Messages-Dropped counts malformed messages, and not resends
    purpose: A network may double a malformed message, and then both copies count.
    requirements: [DIAG-3, TE-3]
    for_each: isote
    steps:
      - connect
      - read: { variable: isote_dropped, as: before }
      - exchange: { cycles: 10 }
      - read: { variable: isote_dropped, equals: before }
      - send: { frame: last, message: { length: message_bytes - 1 } }
      - let: { sent: injected }
      - expect_open
      - read: { variable: isote_dropped, as: after }
      - let: { rise: (after - before) % 0x100000000 }
      - expect: { that: rise >= 1 and rise <= 2 * sent, says: Messages-Dropped to rise by the malformed messages }
