# Plain traffic. The passive checker reads every message that the device sends, in these tests and
# in all others.
version: 1
protocol: cip-safety
device: both
parameters:
  duration: 10min
tests:
  - id: io.exchange
    title: The connection opens, and valid messages keep it open
    requirements: [ENIP-2, CIPS-10, CIPS-11, CIPS-12]
    tags: [smoke]
    for_each: connection
    steps:
      - connect
      - exchange: { for: 10 * rpi }

  - id: io.received-data
    title: The device's application gets the data that is sent
    purpose: Bytes of zero and of all ones are among it, since code may take them for "unset".
    requirements: [CIPS-32]
    for_each: connection
    needs: [received_bytes > 0, allow_outputs]
    steps:
      - connect
      - repeat:
          over: "[pattern(received_bytes, 1), fill(received_bytes, 0), fill(received_bytes, 0xFF)]"
          as: value
          steps:
            - offer: { data: value }
            - read: { variable: received_data, equals: value }
      - offer: { data: safe_data }
      - exchange

  - id: io.sent-data
    title: The device sends the data of its application
    requirements: [CIPS-32]
    for_each: connection
    needs: [sent_bytes > 0]
    steps:
      - connect
      - let: { value: "pattern(sent_bytes, 2)" }
      - write: { variable: sent_data, value: value }
      - expect: { that: device.data == value, within: 4 * (rpi + cycle_time), says: the written data on the wire }

  - id: io.rate
    title: The device produces at the granted rate
    requirements: [ENIP-2]
    assumes: [production-rate]
    for_each: connection
    needs: [not consumer]
    steps:
      - connect
      - exchange: { for: 20 * rpi }
      - record: { name: interval, value: device.interval, max: rpi * 5 / 4 + cycle_time / 10 }

  - id: io.duplicates
    title: A packet that comes twice does no harm
    requirements: [ENIP-5]
    for_each: connection
    needs: [class1]
    steps:
      - connect
      - repeat: { times: 5, steps: [send: { sequence: 0 }] }
      - exchange

  - id: io.sequence-wrap
    title: The connection outlives the wrap of the UDP sequence number
    requirements: [ENIP-5]
    for_each: connection
    needs: [class1]
    steps:
      - connect: { first_sequence: 0xFFFFFFFC }
      - exchange: { for: 4 * rpi + 3 * longest_timeout / 2 }

  - id: io.outlives-tcp
    title: I/O goes on when the TCP connection is dropped
    assumes: [io-outlives-tcp]
    cases:
      class1: { requirements: [ENIP-4], wanted: class1 }
      safety: { requirements: [CIPS-9], wanted: consumer }
    needs: [wanted]
    steps:
      - connect
      - disconnect
      - exchange: { for: 2 * timeout }

  - id: io.soak
    title: The connection stays open for a long time
    requirements: [CIPS-24]
    tags: [soak]
    needs: [consumer]
    steps:
      - connect
      - repeat: { times: duration / 1s, steps: [exchange: { for: 1s }] }

  - id: qos.marked
    title: I/O carries a DSCP mark
    purpose: A switch between the two must leave the mark alone.
    requirements: [ENIP-7]
    for_each: connection
    needs: [safety]
    steps:
      - connect
      - expect: { that: device.dscp != 0, says: a DSCP other than 0 }

  - id: qos.default-values
    title: I/O has the default DSCP of its priority
    requirements: [ENIP-7]
    assumes: [default-dscp]
    for_each: connection
    needs: [safety_device]
    steps:
      - connect
      - expect: { that: device.dscp == default_dscp }
