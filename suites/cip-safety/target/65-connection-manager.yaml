# Forward_Open and Forward_Close, for safety and class 1 connections alike.
version: 1
protocol: cip-safety
device: target
tests:
  - id: target.open.duplicate
    title: A second opening with the same serial numbers is refused
    requirements: [ENIP-3]
    for_each: connection
    steps:
      - connect
      - open: { set: { connection_serial: connection_serial }, refused: 0x0100 }

  - id: target.open.key
    title: An opening with a wrong electronic key is refused
    requirements: [ENIP-3]
    cases:
      vendor: { a: 0x4000, b: 0, c: 0, d: 0, status: 0x0114, wanted: safety or not safety_device }
      product-code: { a: 0, b: 0x4000, c: 0, d: 0, status: 0x0114, wanted: safety or not safety_device }
      device-type: { a: 0, b: 0, c: 0x4000, d: 0, status: 0x0115, wanted: safety or not safety_device }
      revision: { a: 0, b: 0, c: 0, d: 0x20, status: 0x0116, wanted: safety or not safety_device }
      class-1: { a: 0, b: 0x4000, c: 0, d: 0, status: 0x0114, wanted: class1 }
    needs: [wanted]
    steps:
      - open:
          set:
            vendor: identity.vendor ^ a
            product_code: identity.product_code ^ b
            device_type: identity.device_type ^ c
            major_revision: identity.major_revision ^ d
          refused: status

  - id: target.open.rpi
    title: An RPI of one microsecond is refused
    requirements: [ENIP-3]
    assumes: [other-refusals]
    steps:
      - open: { set: { rpi: 1us }, refused: 0x0111 }

  - id: target.open.data-path
    title: An unknown data assembly is refused
    requirements: [ENIP-3]
    assumes: [other-refusals]
    steps:
      - open: { set: { data_assembly: 0xFEDC }, refused: [0x0117, 0x012A, 0x012B, 0x012F] }

  - id: target.open.configuration-path
    title: An unknown configuration assembly is refused
    requirements: [ENIP-3]
    assumes: [other-refusals]
    steps:
      - open: { set: { configuration_assembly: 0xFEDC }, refused: [0x0118, 0x0129, 0x012F] }

  - id: target.open.class-1-size
    title: A class 1 connection of another size is refused
    requirements: [ENIP-3]
    assumes: [other-refusals]
    needs: [class1, size < 500]
    steps:
      - open: { set: { size: size + 2 }, refused: [0x0109, 0x0127] }

  - id: target.open.class-1-owner
    title: A class 1 output has one owner at a time
    requirements: [ENIP-3]
    assumes: [other-refusals]
    needs: [class1, received_bytes > 0]
    steps:
      - connect
      - open: { set: { originator_serial: originator_serial ^ 1 }, refused: [0x0106, 0x0100] }

  - id: target.open.refusal-is-harmless
    title: A refused opening leaves the running connection alone
    requirements: [CIPS-24]
    needs: [consumer]
    steps:
      - connect
      - open: { flip_cpcrc: 0xFFFFFFFF, set: { target_node: target_node ^ 1 }, refused: true }
      - exchange

  - id: target.close.ends-connection
    title: Forward_Close removes the connection
    requirements: [CIPS-8]
    tags: [smoke]
    for_each: connection
    steps:
      - connect
      - close
      - wait: 2 * cycle_time
      - expect_closed

  - id: target.close.unknown
    title: The close of a connection that was never opened is refused, and closes no other
    requirements: [ENIP-3]
    cases:
      connection-serial: { a: 0x8000, b: 0 }
      originator-serial: { a: 0, b: 1 }
    steps:
      - connect
      - close: { connection_serial: connection_serial ^ a, originator_serial: originator_serial ^ b, refused: 0x0107 }
      - exchange

  - id: target.close.after-expiry
    title: The close of a connection that has timed out is answered
    requirements: [CIPS-8]
    needs: [consumer]
    steps:
      - connect
      - stall
      - wait: 2 * timeout
      - close: { any_status: true }
      - connect

  - id: target.close.twice
    title: A second close is answered
    requirements: [CIPS-8]
    needs: [safety]
    steps:
      - connect
      - close
      - close: { any_status: true }

  - id: target.close.many
    title: Openings and closes in a row use nothing up
    requirements: [CIPS-8]
    steps:
      - repeat: { times: 100, budget: 10s, steps: [open, close] }
      - connect

  - id: target.class1.multiplier
    title: The class 1 timeout follows the multiplier
    purpose: From 2 on the published formulas differ, and either will do.
    requirements: [ENIP-4]
    needs: [class1]
    cases:
      "0": { multiplier: 0 }
      "2": { multiplier: 2 }
      "3": { multiplier: 3 }
    steps:
      - connect: { set: { transport_multiplier: multiplier } }
      - if: { that: longest_gap > 2 * rpi, then: [expect_open: { after: timeout }] }
      - expect_closed: { within: longest_timeout }

  - id: target.expiry.transport-does-not
    title: The transport timeout does not close a safety connection
    purpose: The opening asks for a transport timeout of 4 RPIs, and a far longer time expectation.
    requirements: [CIPS-9]
    needs: [consumer]
    steps:
      - connect: { set: { transport_multiplier: 0, time_expectation: 16 * rpi + 8 * cycle_time } }
      - expect_open: { after: timeout / 2 }

  - id: target.expiry.from-the-opening
    title: The time expectation is the one that the SafetyOpen gives
    requirements: [CIPS-22, CIPS-24]
    needs: [consumer]
    steps:
      - connect: { set: { time_expectation: 5 * timeout / 2 } }
      - expect_closed: { within: timeout }

  - id: target.faults.timer-not-restarted
    title: Faulty messages that are dropped do not restart the time expectation
    requirements: [CIPS-22]
    needs: [consumer, extended]
    steps:
      - connect: { set: { max_faults: 200 } }
      - keep_sending: { identifier_bit: 0 }
      - expect_closed: { within: 3 * timeout / 2 }

  - id: target.faults.from-the-opening
    title: Max_Fault_Number is the one that the SafetyOpen gives
    requirements: [CIPS-25]
    needs: [consumer, extended]
    steps:
      - connect: { set: { max_faults: 10 } }
      - repeat: { times: 8, steps: [send: { identifier_bit: 0 }] }
      - exchange
