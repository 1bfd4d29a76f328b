# Plain class 1 connections. The device shows that one is open by going on producing.
version: 1
protocol: cip-safety
device: both
tests:
  - id: class1.measure
    title: The class 1 timeout, measured by bisection
    requirements: [ENIP-4]
    for_each: connection
    needs: [class1, longest_gap > 2 * rpi]
    steps:
      - connect
      - measure_expiry: class_1_timeout

  - id: class1.short-gap
    title: A gap just shorter than the timeout leaves the connection open
    requirements: [ENIP-4]
    tags: [smoke]
    for_each: connection
    needs: [class1]
    steps:
      - connect
      - expect_open: { after: timeout }

  - id: class1.long-gap
    title: Production ends after a gap just longer than the timeout
    requirements: [ENIP-4]
    tags: [smoke]
    for_each: connection
    needs: [class1]
    steps:
      - connect
      - expect_closed: { within: longest_timeout }

  - id: class1.loss
    title: A lost packet does no harm
    requirements: [ENIP-4]
    for_each: connection
    needs: [class1, longest_gap > 2 * rpi]
    steps:
      - connect
      - repeat: { times: 3, steps: [lose: 1] }
      - exchange

  - id: class1.old-sequence
    title: Packets with an old sequence number do not keep the connection open
    requirements: [ENIP-5]
    for_each: connection
    needs: [class1]
    cases:
      same: { offset: 0 }
      earlier: { offset: -2 }
    steps:
      - connect: { first_sequence: 100 }
      - keep_sending: { sequence: offset }
      - expect_closed: { within: 3 * longest_timeout / 2 }

  - id: class1.first-timeout
    title: A new connection waits 10 s for its first packet
    requirements: [ENIP-6]
    assumes: [first-timeout]
    needs: [class1]
    steps:
      - connect: { silent: true }
      - expect_open: { after: 10s }
