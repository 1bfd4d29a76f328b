# Faults in any cyclic safety flow over UDP. The bench gives only its period and timeout.
# Each test cites a general rule and safeethernet's, and the bench's protocol decides which applies.
version: 1
device: relay

parameters:
  # How many bytes of a datagram the corruption test tries. Each costs one reconnection.
  bytes: 16

tests:
  - id: black-channel.steady
    title: The connection stays open through the relay
    requirements: [BC-1, SE-TMO-2]
    for_each: connection
    steps:
      - wait: min(max(10 * flow.timeout, 3s), 10s)
      - expect_open

  - id: black-channel.short-gap
    title: A side stays open until its timeout is nearly up
    requirements: [BC-2, SE-TMO-2]
    for_each: connection
    needs: &has-sender [flow.two_way or side == slave]
    cases: &sides
      to-master: { side: master }
      to-slave: { side: slave }
    steps:
      - drop: { towards: side }
      - expect_open_until_timeout

  - id: black-channel.loss
    title: A side that gets nothing closes at its timeout
    requirements: [BC-3, SE-TMO-1]
    for_each: connection
    needs: *has-sender
    cases: *sides
    steps:
      - drop: { towards: side }
      - expect_closed

  - id: black-channel.delay
    title: Datagrams that come after the timeout do not keep a side open
    requirements: [BC-4, SE-FAULT-4]
    for_each: connection
    needs: *has-sender
    cases: *sides
    steps:
      - delay: { towards: side, by: 3 * flow.timeout + 6 * flow.period + 12 * cycle_time + 500ms }
      - expect_closed

  # A side may close on a false datagram at once, or ignore it and wait for its timeout.

  - id: black-channel.corruption
    title: Datagrams with a flipped bit are not accepted
    requirements: [BC-5, SE-FAULT-1]
    for_each: connection
    needs: *has-sender
    cases: *sides
    steps:
      - expect_bytes_checked: { towards: side, bytes: bytes }

  - id: black-channel.repetition
    title: The last datagram, repeated, is not accepted again
    requirements: [BC-6, SE-FAULT-3]
    for_each: connection
    needs: *has-sender
    cases: *sides
    steps:
      - replay: { towards: side, back: 1 }
      - expect_closed

  - id: black-channel.sequence
    title: The last two datagrams, by turns, are not accepted again
    purpose: It goes back no further, because a short counter makes an older datagram look new.
    requirements: [BC-6, SE-FAULT-3]
    for_each: connection
    needs: *has-sender
    cases: *sides
    steps:
      - replay: { towards: side, back: 2 }
      - expect_closed

  - id: black-channel.insertion
    title: Another connection's datagrams are not accepted
    requirements: [BC-7, SE-FAULT-2]
    for_each: connection
    needs: *has-sender
    cases: *sides
    steps:
      - forge: { towards: side, from: neighbour }
      - expect_closed

  - id: black-channel.echo
    title: A side does not accept its own datagrams
    requirements: [BC-7, SE-FAULT-4]
    for_each: connection
    needs: [flow.two_way]
    cases: *sides
    steps:
      - echo: { towards: side }
      - expect_closed

  - id: black-channel.masquerade
    title: Random bytes are not accepted
    requirements: [BC-8, SE-FAULT-1]
    for_each: connection
    needs: *has-sender
    cases: *sides
    steps:
      - forge: { towards: side, from: noise }
      - expect_closed
