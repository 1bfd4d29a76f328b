# The device as a producer. The harness consumes, and so chooses the clock that the stamps follow.
version: 1
protocol: cip-safety
device: both
tests:
  - id: producer.idle-until-coordination
    title: The producer is idle until its first time coordination
    requirements: [CIPS-14]
    tags: [smoke]
    for_each: connection
    needs: [producer]
    steps:
      - connect: { silent: true }
      - expect_idle: 8 * rpi + 2 * cycle_time

  - id: producer.faulty-coordination
    title: A time coordination with a flipped bit does not start the producer
    requirements: [CIPS-12]
    for_each: connection
    needs: [producer]
    cases:
      crc-lowest: { field: COORDINATION_CRC, place: 0 }
      crc-highest: { field: COORDINATION_CRC, place: -1 }
      time: { field: CONSUMER_TIME, place: 0 }
      ack: { field: ACK, place: 2 }
    steps:
      # The first opening shows that a valid one does start it.
      - connect
      - connect: { silent: true }
      - keep_sending: { flip: field, bit: place }
      - expect_idle: 6 * rpi + 2 * cycle_time

  - id: producer.foreign-coordination
    title: Another consumer's time coordination does not start the producer
    requirements: [CIPS-12]
    for_each: connection
    needs: [producer]
    cases:
      vendor: { place: 0 }
      connection-serial: { place: 48 }
    steps:
      - connect
      - connect: { silent: true }
      - keep_sending: { identifier_bit: place }
      - expect_idle: 6 * rpi + 2 * cycle_time

  - id: producer.coordination-bits
    title: A time coordination with wrong check bits does not start the producer
    requirements: [CIPS-12]
    assumes: [coordination-bits]
    cases:
      parity: { field: ACK, place: 7, present: true }
      copy: { field: ACK_COPY, place: 0, present: not extended }
    needs: [producer, present]
    steps:
      - connect: { silent: true }
      - keep_sending: { flip: field, bit: place, reseal: true }
      - expect_idle: 6 * rpi + 2 * cycle_time

  - id: producer.rollover
    title: The producer's CRCs follow the rollover count over a wrap
    requirements: [CIPS-13]
    for_each: connection
    needs: [producer, extended]
    cases:
      in-use: { count: 0x12FF }
      highest: { count: 0xFFFF }
    steps:
      - connect: { initial_stamp: "0xFFFF - min(8 * rpi / 128us, 0x7000)", initial_rollover: count }
      - expect: { that: rollovers > 0, within: 9s, unsure: true, says: the time stamps to wrap }
      - exchange

  - id: producer.pings
    title: The ping count advances once a ping interval
    requirements: [CIPS-15]
    assumes: [ping]
    needs: [producer]
    steps:
      - connect
      - exchange: { for: 5 * ping_interval / 2 }
      - record:
          name: ping_interval
          value: device.ping_interval
          min: ping_interval * 3 / 4 - rpi - cycle_time
          max: ping_interval * 5 / 4 + rpi + cycle_time

  - id: producer.consumer-time
    title: The time stamps are in the consumer's time
    requirements: [CIPS-23]
    assumes: [consumer-time]
    for_each: connection
    needs: [producer]
    steps:
      - connect: { initial_stamp: 0x6000 }
      - exchange
      - record: { name: age, value: device.age, max: rpi + 4 * cycle_time }

  - id: producer.lost-coordination
    title: The producer outlives a lost time coordination
    requirements: [CIPS-28]
    assumes: [coordination-timeout]
    needs: [producer]
    steps:
      - connect
      - expect_open: { after: timeout }

  - id: producer.no-coordination
    title: The producer closes when the time coordinations stay away
    requirements: [CIPS-28]
    assumes: [coordination-timeout]
    needs: [producer]
    steps:
      - connect
      - expect_closed: { within: timeout }
