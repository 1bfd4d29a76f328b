# The SafetyOpen. The order of a target's checks is not published, so each request has one thing
# wrong, under a right CPCRC. The run has begun by opening each connection without that.
version: 1
protocol: cip-safety
device: target
tests:
  - id: target.open.cpcrc
    title: A wrong CPCRC is refused
    requirements: [CIPS-16]
    tags: [smoke]
    for_each: connection
    needs: [safety]
    cases:
      lowest-bit: { bits: 1 }
      highest-bit: { bits: 0x80000000 }
    steps:
      - open: { flip_cpcrc: bits, refused: 0x080A }

  - id: target.open.cpcrc-covers
    title: A parameter that changes after the CPCRC was made is noticed
    requirements: [CIPS-16]
    needs: [consumer]
    cases:
      time-expectation: { more: 1ms, serial: 0 }
      connection-serial: { more: 0ms, serial: 0xFFFF }
    steps:
      - if:
          that: serial == 0
          then: [open: { set: { time_expectation: timeout + more }, stale_cpcrc: true, refused: 0x080A }]
          else: [open: { set: { connection_serial: serial }, stale_cpcrc: true, refused: 0x080A }]

  - id: target.open.tunid
    title: A SafetyOpen for another target is refused
    requirements: [CIPS-17]
    tags: [smoke]
    needs: [safety]
    cases:
      node: { snn: target_snn, node: target_node ^ 1 }
      node-highest-byte: { snn: target_snn, node: target_node ^ 0x80000000 }
      snn-time: { snn: target_snn ^ 1, node: target_node }
      snn-date: { snn: target_snn ^ 0x010000000000, node: target_node }
      zeros: { snn: 0, node: 0 }
      ones: { snn: 0xFFFFFFFFFFFF, node: 0xFFFFFFFF }
    steps:
      - open: { set: { target_snn: snn, target_node: node }, refused: 0x080E }

  - id: target.open.scid
    title: A type 2a SafetyOpen with another SCID is refused
    requirements: [CIPS-18]
    needs: [safety]
    cases:
      crc: { a: 1, b: 0 }
      time: { a: 0, b: 1 }
      date: { a: 0, b: 0x010000000000 }
    steps:
      - open: { set: { sccrc: sccrc ^ a, scts: scts ^ b, configuration: "hex('')" }, refused: 0x080C }

  - id: target.open.type-2b
    title: A SafetyOpen without a SCID is accepted
    requirements: [CIPS-18]
    assumes: [type-2b]
    needs: [safety]
    steps:
      - open: { set: { sccrc: 0, scts: 0, configuration: "hex('')" } }
      - exchange

  - id: target.open.type-1
    title: A type 1 SafetyOpen stores its SCID
    requirements: [CIPS-20]
    assumes: [configuration]
    needs: [safety, may_configure]
    steps:
      - open: { set: { sccrc: sccrc, scts: scts + 1, configuration: configuration } }
      - close
      - open: { set: { sccrc: sccrc, scts: scts + 1, configuration: "hex('')" } }

  - id: target.open.transport-class
    title: A safety connection of class 1 is refused
    requirements: [CIPS-1]
    needs: [safety]
    steps:
      - open: { set: { transport_class: 1 }, refused: true }

  - id: target.open.size
    title: A size that fits neither the assembly nor a safety message is refused
    requirements: [CIPS-21]
    for_each: connection
    needs: [safety]
    cases:
      other-data: { data_size: "if(size == 14, 16, 14)", back: return_size }
      impossible: { data_size: 11, back: return_size }
      coordination: { data_size: size, back: 8 }
    steps:
      # The transport may notice it before the safety layer does.
      - open: { set: { size: data_size, return_size: back }, refused: [0x0802, 0x0109, 0x0127, 0x0128] }

  - id: target.open.format
    title: A safety segment of an unknown format is refused
    requirements: [CIPS-21]
    needs: [safety]
    steps:
      # The path's parser may notice it before the safety layer does.
      - open: { set: { format: 3 }, refused: [0x0803, 0x0315, 0x0205, 0x04, 0x20] }

  - id: target.open.ping-multiplier
    title: A ping multiplier out of range is refused
    requirements: [CIPS-21]
    assumes: [parameter-limits]
    needs: [safety]
    cases:
      zero: { value: 0 }
      too-high: { value: 1001 }
    steps:
      - open: { set: { ping_multiplier: value }, refused: 0x0805 }

  - id: target.open.coordination-delay
    title: A least coordination delay of over a second is refused
    requirements: [CIPS-21]
    assumes: [parameter-limits]
    needs: [safety]
    steps:
      - open: { set: { min_coordination_delay: 7814 * 128us }, refused: 0x0806 }

  - id: target.open.time-expectation
    title: A time expectation out of range is refused
    requirements: [CIPS-21]
    assumes: [parameter-limits]
    needs: [consumer]
    cases:
      zero: { value: 0ms }
      too-high: { value: 45314 * 128us }
    steps:
      - open: { set: { time_expectation: value }, refused: 0x0807 }

  - id: target.open.timeout-multiplier
    title: A timeout multiplier out of range is refused
    requirements: [CIPS-21]
    assumes: [parameter-limits]
    cases:
      zero: { value: 0, present: true }
      too-high-for-base: { value: 5, present: not extended }
    needs: [safety, present]
    steps:
      - open: { set: { timeout_multiplier: value }, refused: 0x0808 }

  - id: target.open.consumers
    title: A greatest consumer number out of range is refused
    requirements: [CIPS-21]
    assumes: [parameter-limits]
    needs: [safety]
    cases:
      zero: { value: 0 }
      too-high: { value: 16 }
    steps:
      - open: { set: { max_consumers: value }, refused: 0x0809 }

  - id: target.open.correction-epi
    title: A single-cast connection with a time correction is refused
    requirements: [CIPS-21]
    assumes: [parameter-limits]
    needs: [safety]
    steps:
      - open: { set: { correction_epi: 100000 }, refused: 0x0804 }

  - id: target.open.correction-id
    title: A time correction connection id is refused
    requirements: [CIPS-21]
    assumes: [parameter-limits]
    needs: [safety]
    steps:
      - open: { set: { correction_id: 0x1234 }, refused: 0x080B }

  - id: target.open.max-faults
    title: A Max_Fault_Number out of range is refused
    requirements: [CIPS-21]
    assumes: [parameter-limits]
    needs: [safety, extended]
    steps:
      - open: { set: { max_faults: 0xFFFF }, refused: 0x0815 }

  - id: target.owner.output
    title: Another originator does not get an output that is in use
    requirements: [CIPS-19]
    tags: [smoke]
    needs: [consumer]
    cases:
      node: { snn: originator_snn, node: originator_node ^ 0x80 }
      snn: { snn: originator_snn ^ 1, node: originator_node }
    steps:
      - connect
      # The target may first notice that the configuration has an owner, or that nothing is free.
      - open:
          set: { originator_snn: snn, originator_node: node, originator_serial: originator_serial ^ 1, configuration: "hex('')" }
          refused: [0x0106, 0x0105, 0x0100, 0x0113]
      - exchange

  - id: target.owner.output-after-close
    title: Another originator does not get an output that has been closed
    requirements: [CIPS-19]
    assumes: [lasting-owner]
    needs: [consumer]
    steps:
      - connect
      - close
      - open: { set: { originator_node: originator_node ^ 0x80, configuration: "hex('')" }, refused: [0x0106, 0x0105] }

  - id: target.owner.configuration
    title: Another originator cannot configure the target
    requirements: [CIPS-19]
    needs: [producer, may_configure]
    steps:
      - connect: { set: { sccrc: sccrc, scts: scts, configuration: configuration } }
      - close
      - open:
          set: { sccrc: sccrc, scts: scts, configuration: configuration, originator_node: originator_node ^ 0x80 }
          refused: 0x0105
