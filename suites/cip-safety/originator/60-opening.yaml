# How an originator opens its connections. The passive checker reads each of its requests.
version: 1
protocol: cip-safety
device: originator
tests:
  - id: originator.open.request
    title: The SafetyOpen has its session's handle, transport class 0 and a right CPCRC
    requirements: [CIPS-16, CIPS-1, ENIP-1]
    for_each: connection
    needs: [safety]
    steps:
      - connect

  - id: originator.refused
    title: No I/O follows a refusal
    requirements: [ENIP-2]
    needs: [producer]
    cases:
      tunid: { code: 0x080E }
      scid: { code: 0x080C }
      owner: { code: 0x0106 }
      no-free-connection: { code: 0x0113 }
    steps:
      - refuse: { status: code }

  - id: originator.tcp.split
    title: A reply that comes in several segments is understood
    requirements: [ENIP-1]
    cases:
      in-the-header: { bytes: 10 }
      after-the-header: { bytes: 24 }
    needs: [not consumer]
    steps:
      - connect
      - connect: { pieces: bytes }
      - exchange

  - id: originator.tcp.dropped
    title: The originator recovers when TCP ends in the middle of a reply
    requirements: [ENIP-1]
    steps:
      - connect
      - refuse
