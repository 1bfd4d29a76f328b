# The consumer's time expectation. A gap is timed from the harness's last valid message. The next
# one carries a new ping count, and the answer shows whether the connection was still open.
version: 1
protocol: cip-safety
device: both
tests:
  - id: expiry.measure
    title: The time expectation, measured by bisection
    requirements: [CIPS-22, CIPS-24]
    for_each: connection
    needs: [consumer, longest_gap > 2 * rpi]
    steps:
      - connect
      - measure_expiry: time_expectation

  - id: expiry.short-gap
    title: A gap just shorter than the time expectation leaves the connection open
    requirements: [CIPS-24]
    tags: [smoke]
    for_each: connection
    needs: [consumer]
    steps:
      - connect
      - expect_open: { after: timeout }
      - expect_open: { after: timeout }

  - id: expiry.long-gap
    title: A gap just longer than the time expectation closes the connection
    requirements: [CIPS-22]
    tags: [smoke]
    for_each: connection
    needs: [consumer]
    steps:
      - connect
      - expect_closed: { within: timeout }

  - id: expiry.late-message
    title: Data that comes long after the time expectation does not revive the connection
    requirements: [CIPS-22]
    needs: [consumer]
    steps:
      - connect
      - expect_closed: { within: timeout + 500ms }

  - id: expiry.after-a-short-gap
    title: A gap that was survived does not lengthen the next
    requirements: [CIPS-22, CIPS-24]
    needs: [consumer]
    steps:
      - connect
      - exchange: { for: timeout }
      - lose: 1
      - expect_closed: { within: timeout }

  - id: expiry.safe-data
    title: The application gets the safe values when the time expectation runs out
    requirements: [CIPS-22]
    tags: [smoke]
    for_each: connection
    needs: [consumer, allow_outputs]
    steps:
      - connect
      - let: { value: "pattern(received_bytes, 3)" }
      - offer: { data: value }
      - read: { variable: received_data, equals: value, requirement: CIPS-32 }
      - stall
      - read: { variable: received_data, equals: safe_data, by: timeout + 2 * cycle_time }

  - id: expiry.idle-data
    title: The application gets the safe values while the producer is idle
    requirements: [CIPS-32]
    assumes: [idle-is-safe]
    needs: [consumer, allow_outputs]
    steps:
      - connect
      - offer: { data: "pattern(received_bytes, 4)", run: false }
      - wait: 2 * cycle_time
      - read: { variable: received_data, equals: safe_data }

  - id: loss.tolerated
    title: Losing one message fewer than the timeout multiplier does no harm
    requirements: [CIPS-24]
    for_each: connection
    needs: [consumer, timeout_multiplier > 1, longest_gap > timeout_multiplier * rpi]
    steps:
      - connect
      - repeat: { times: 3, steps: [lose: timeout_multiplier - 1] }
      - exchange

  - id: delay.tolerated
    title: Data that is old, but well within the time expectation, is accepted
    requirements: [CIPS-24]
    for_each: connection
    needs: [consumer, longest_gap > 3 * rpi]
    steps:
      - connect
      - delay: (longest_gap - 2 * rpi) / 2
      - exchange: { for: timeout }

  - id: delay.old-data
    title: Data that is older than the time expectation is not accepted, though it keeps coming
    purpose: The time stamps fall behind little by little, so that none of them goes back.
    requirements: [CIPS-23]
    tags: [smoke]
    for_each: connection
    needs: [consumer]
    cases:
      slightly: { age: timeout + 3 * cycle_time }
      twice: { age: 2 * timeout + 3 * cycle_time }
    steps:
      - connect
      - delay: age
      - expect_closed: { within: 3 * timeout / 2 }

  - id: repetition.stream
    title: Repeating the last message does not keep the connection open
    requirements: [CIPS-23]
    for_each: connection
    needs: [consumer]
    steps:
      - connect
      - keep_sending: { message: LAST }
      - expect_closed: { within: 2 * timeout }

  - id: repetition.once
    title: One repeated message does no harm
    requirements: [CIPS-27]
    assumes: [stamp-order]
    needs: [consumer]
    steps:
      - connect
      - send: { message: LAST }
      - exchange

  - id: repetition.stamp-goes-back
    title: A time stamp that goes back is a fault
    requirements: [CIPS-27]
    assumes: [stamp-order, fault-count]
    needs: [consumer, not extended]
    steps:
      - connect
      - send: { age: 2 * rpi }
      - expect_closed

  - id: ping.answered
    title: The consumer answers each change of the ping count
    requirements: [CIPS-15]
    assumes: [ping]
    for_each: connection
    needs: [consumer]
    steps:
      - connect
      - ping: 6
