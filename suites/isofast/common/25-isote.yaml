# IsoTE: what the device sends, and what it does with messages that are wrong.
version: 1
device: both
parameters:
  observation: min(100 * period, 20s)
groups:
  record_production_rate:
    steps:
      - record:
          name: production_rate
          value: observed.mean_gap
          min: production_rate * 97 / 100 - cycle_time / max(observed.new_messages - 1, 1)
tests:
  - id: isote.structure
    title: Every message has the configured structure
    requirements: [TE-2]
    for_each: isote
    steps:
      - connect
      - observe: min(30 * period, 20s)
      - expect: { that: observed.malformed == 0, says: every message to fit the configured structure }

  - id: isote.plain-ip
    title: Messages carry no IP options and are not fragmented
    requirements: [TE-1]
    needs: [raw_link]
    steps:
      - connect
      - observe: min(30 * period, 20s)
      - expect: { that: observed.ip_extras == 0, says: no IP options and no fragments }

  - id: isote.production-rate
    title: New messages are at least ProductionRate apart
    purpose: >
      Single gaps jitter, so the rate is judged over a hundred messages. A slave that has other rates
      than its master needs them in the bench, under `slave`.
    requirements: [TE-4]
    for_each: isote
    steps:
      - connect
      - observe: observation
      - do: record_production_rate
      - record: { name: median_production_gap, value: observed.median_gap }

  - id: isote.production-rate.not-hurried
    title: A partner that answers at once does not hurry the messages
    requirements: [TE-4]
    for_each: isote
    needs: [production_rate > 1ms]
    steps:
      - connect
      - offer: { at_once: true }
      - observe: observation
      - do: record_production_rate

  - id: isote.resends
    title: A message is resent at most Resends times, and IsoTE-Rate apart
    purpose: A slave that has other rates than its master needs them in the bench, under `slave`.
    requirements: [TE-5]
    for_each: isote
    steps:
      - connect
      - observe: observation
      - expect: { that: observed.most_resends <= resends, says: no more resends of a message than Resends }
      - if:
          that: observed.most_resends > 0
          then:
            - record: { name: resend_gap, value: observed.resend_gap, min: rate * 3 / 4 }
      - expect: { that: observed.stale * 5 < observed.new_messages * 2, says: no resends after the next new message }
      - expect:
          that: observed.stale == 0
          says: no message behind a newer one (a resend that is too late, or a network that reorders)
          unsure: true

  - id: isote.resend-cap
    title: Resends stay within 8000 bytes a millisecond
    requirements: [TE-6]
    needs: [resend_bytes > 8000]
    steps:
      - connect_all
      - observe: observation
      - expect: { that: observed.resend_burst <= 8000, says: at most 8000 bytes of resends in a millisecond }

  - id: isote.wrong-length
    title: A message of another length is dropped, and the device works on
    purpose: The message carries the next valid frame, so an answer shows that it was not dropped.
    requirements: [TE-3]
    for_each: isote
    cases:
      one-byte-short: { bytes: message_bytes - 1 }
      one-byte-long: { bytes: message_bytes + 1 }
      one-fragment-more: { bytes: message_bytes + 3 }
      half: { bytes: message_bytes / 2 }
      header-only: { bytes: 5 }
      cut-header: { bytes: 3 }
      one-byte: { bytes: 1 }
      empty: { bytes: 0 }
      largest: { bytes: 1472 }
    steps:
      - connect
      - send: { message: { length: bytes } }
      - expect_open
      - exchange

  - id: isote.wrong-version
    title: A message of another IsoTE version is dropped
    requirements: [TE-3]
    assumes: [header-checked]
    for_each: isote
    steps:
      - connect
      - repeat:
          times: 8
          as: n
          steps:
            - send: { message: { flip: version, bit: n } }
            - expect_open

  - id: isote.wrong-id
    title: A message of another IsoTE connection is dropped
    requirements: [TE-3, FAULT-8]
    for_each: isote
    steps:
      - connect
      - repeat:
          times: 16
          as: n
          steps:
            - send: { message: { flip: id, bit: n } }
            - expect_open

  - id: isote.wrong-fragment-byte
    title: A message with a wrong byte before one of its modules is dropped
    requirements: [TE-3, TE-2]
    assumes: [header-checked]
    for_each: isote
    steps:
      - connect
      - repeat:
          over: "[0, [0, 1], 7]"
          as: bits
          steps:
            - send: { message: { flip: fragment, bit: bits } }
            - expect_open
            - send: { message: { flip: fragment, module: -1, bit: bits } }
            - expect_open
      - repeat:
          times: modules
          as: n
          budget: 5s
          steps:
            - send: { message: { flip: fragment, module: n, bit: "[0, 1]" } }
            - expect_open

  - id: isote.wrong-order
    title: Modules in another order than their Index are not accepted
    requirements: [TE-3, TE-2]
    for_each: isote
    needs: [modules > 1]
    steps:
      - connect
      - send: { message: { swap: true } }
      - expect_rejected

  - id: isote.resend-is-ignored
    title: A message with the number of the last one is ignored, whatever it holds
    requirements: [SEQ-2, TE-5]
    assumes: [message-numbers]
    for_each: isote
    needs: [shortest_wdt >= least_wdt + 2 * cycle_time]
    steps:
      - connect
      - send: { message: { repeat_number: true } }
      - expect_open

  - id: isote.any-other-number
    title: A message with any other number than the last is new
    requirements: [TE-2]
    assumes: [message-numbers]
    for_each: isote
    needs: [shortest_wdt >= least_wdt]
    cases:
      goes-back: { offset: "-min(500, last_message_number / 8)" }
      jumps: { offset: last_message_number / 4 }
    steps:
      - connect
      - renumber: message_number + offset
      - exchange: { cycles: 10 }

  - id: isote.whole-number-compared
    title: A message is new although its number has the last one's low byte
    requirements: [TE-2]
    assumes: [message-numbers]
    for_each: isote
    needs: [shortest_wdt >= least_wdt, last_message_number > 0xFFF]
    steps:
      - connect
      - offer: { number_step: 0x100 }
      - exchange: { cycles: 5 }

  - id: isote.number-wraps
    title: The message number may wrap
    requirements: [TE-2]
    assumes: [message-numbers]
    for_each: isote
    steps:
      - connect
      - renumber: last_message_number - 5
      - exchange: { cycles: 12 }

  - id: isote.ip-options
    title: A message with IP options does no harm
    purpose: The manual forbids sending them. A receiver may take such a message or drop it.
    requirements: [TE-1]
    needs: [raw_link]
    steps:
      - connect
      - send: { frame: last, message: { ip: options } }
      - expect_open

  - id: isote.ip-fragments
    title: A message in IP fragments does no harm
    purpose: The manual forbids sending them. A receiver may take such a message or drop it.
    requirements: [TE-1]
    needs: [raw_link]
    steps:
      - connect
      - send: { frame: last, message: { ip: fragments } }
      - expect_open

  - id: isote.neighbours.bad-frames
    title: Bad frames on one connection leave the others alone
    purpose: A device that stops reading a message at a bad frame starves the connections behind it.
    requirements: [TE-7]
    for_each: connection
    needs: [neighbour]
    steps:
      - connect_all
      - keep_sending: { mutate: { flip: crc } }
      - let: { since: elapsed }
      - with:
          connection: neighbour_id
          steps:
            - exchange: { cycles: 3 }
            - expect: { that: elapsed - since <= 4 * round_trip, says: the neighbour to be answered meanwhile }
      - wait: min(longest_wdt, 10s) + 2 * round_trip
      - expect_uninterrupted: neighbours

  - id: isote.neighbours.expiry
    title: One connection's expiry and reopening leave the others alone
    requirements: [TE-7]
    for_each: connection
    needs: [neighbour]
    steps:
      - connect_all
      - expect_closed: { just_after: active_wdt }
      - connect
      - expect_uninterrupted: neighbours
