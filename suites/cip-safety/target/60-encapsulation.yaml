# Sessions on TCP. `encapsulate` opens a TCP connection of its own for each message.
version: 1
protocol: cip-safety
device: target
tests:
  - id: target.session.register
    title: RegisterSession gives a handle under which requests are served
    requirements: [ENIP-1]
    tags: [smoke]
    steps:
      - encapsulate: { served: true }

  - id: target.session.wrong-handle
    title: A request with another handle is not served
    requirements: [ENIP-1]
    cases:
      zero: { mask: 0, flip: 0 }
      highest-bit: { mask: 0xFFFFFFFF, flip: 0x80000000 }
    steps:
      - encapsulate: { session: (handle & mask) ^ flip, served: false }
      - encapsulate: { served: true }

  - id: target.session.unregistered
    title: A request without a session is not served
    requirements: [ENIP-1]
    steps:
      - encapsulate: { after: nothing, served: false }
      - encapsulate: { served: true }

  - id: target.session.ended
    title: A request after UnRegisterSession is not served
    requirements: [ENIP-1]
    assumes: [encapsulation]
    steps:
      - encapsulate: { after: unregister, served: false }

  - id: target.session.context
    title: A reply repeats the sender context
    requirements: [ENIP-1]
    assumes: [encapsulation]
    steps:
      - encapsulate: { served: true }
      - expect: { that: reply.same_context }

  - id: target.tcp.split
    title: A request that comes in several segments is served
    requirements: [ENIP-1]
    cases:
      bytewise: { bytes: 1 }
      in-the-header: { bytes: 10 }
      after-the-header: { bytes: 24 }
      before-the-last-byte: { bytes: 47 }
    steps:
      - encapsulate: { pieces: bytes, served: true }

  - id: target.tcp.joined
    title: Two requests in one segment are both served
    requirements: [ENIP-1]
    assumes: [encapsulation]
    steps:
      - encapsulate: { copies: 2, served: true }

  - id: target.tcp.broken
    title: The target goes on serving after a broken message
    purpose: It may answer with an error, end that TCP connection, or say nothing.
    requirements: [ENIP-1]
    cases:
      unknown-command: { code: 0x00C8, bytes: "hex('0000')" }
      unknown-version: { code: 0x65, bytes: "hex('02000000')" }
      no-items: { code: 0x6F, bytes: "hex('000000000000 0000')" }
      short-body: { code: 0x6F, bytes: "hex('0000')" }
      too-many-items: { code: 0x6F, bytes: "hex('000000000000 ffff 00000000')" }
      item-too-long: { code: 0x6F, bytes: "hex('000000000000 0200 00000000 b200ff7f 0e03')" }
      empty-request: { code: 0x6F, bytes: "hex('000000000000 0200 00000000 b2000000')" }
      path-too-long: { code: 0x6F, bytes: "hex('000000000000 0200 00000000 b2000400 0eff2001')" }
      large: { code: 0x6F, bytes: "fill(4000, 0xA5)" }
    steps:
      - encapsulate: { command: code, body: bytes }
      - encapsulate: { served: true }

  - id: target.tcp.wrong-length
    title: The target goes on serving after a header that announces the wrong length
    requirements: [ENIP-1]
    cases:
      too-long: { bytes: 0xFFFF }
      too-short: { bytes: 9 }
    steps:
      - encapsulate: { length: bytes }
      - encapsulate: { served: true }

  - id: target.tcp.dropped
    title: The target goes on serving after TCP ends in the middle of a message
    requirements: [ENIP-1]
    cases:
      closed-in-header: { bytes: 10, hard: false }
      reset-in-body: { bytes: 30, hard: true }
    steps:
      - encapsulate: { cut: bytes, abort: hard }
      - encapsulate: { served: true }

  - id: target.tcp.many-aborts
    title: Aborted TCP connections use up no sessions
    requirements: [ENIP-1]
    steps:
      - repeat: { times: 40, steps: [encapsulate: { served: true, abort: true }] }

  - id: target.tcp.io-undisturbed
    title: Broken messages on another TCP connection leave the I/O alone
    requirements: [ENIP-1]
    assumes: [io-outlives-tcp]
    needs: [consumer]
    steps:
      - connect
      - encapsulate: { command: 0x00C8 }
      - encapsulate: { cut: 30, abort: true }
      - exchange
