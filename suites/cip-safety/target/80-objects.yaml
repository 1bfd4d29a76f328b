# The duties of the porting guide that show in the target's objects.
version: 1
protocol: cip-safety
device: target
tests:
  - id: target.identity.no-reset
    title: The Identity Object refuses Reset, and the device goes on
    requirements: [CIPS-2]
    tags: [smoke]
    needs: [safety]
    cases:
      type-0: { bytes: "hex('00')" }
      no-type: { bytes: "hex('')" }
    steps:
      - connect
      - request: { service: RESET, class: IDENTITY, data: bytes, refused: true }
      - exchange: { for: 1s }

  - id: target.identity.in-safety-layer
    title: The safety layer has the Identity Object's vendor and serial number
    requirements: [CIPS-3]
    needs: [safety]
    steps:
      - connect
      - expect: { that: target.vendor == identity.vendor and target.serial == identity.serial }

  - id: target.identity.as-key
    title: The safety layer takes the Identity Object's values as its key
    requirements: [CIPS-3]
    needs: [safety]
    steps:
      - open:
          set:
            vendor: identity.vendor
            device_type: identity.device_type
            product_code: identity.product_code
            major_revision: identity.major_revision

  - id: target.identity.state-follows
    title: The Identity Object's state changes with the supervisor's
    requirements: [CIPS-3]
    needs: [safety]
    steps:
      - wait: 200ms
      - request: { class: SUPERVISOR, attribute: 11, as: supervisor_before, optional: true }
      - request: { class: IDENTITY, attribute: 8, as: before, optional: true }
      - connect
      - exchange: { for: 200ms }
      - request: { class: SUPERVISOR, attribute: 11, as: supervisor_after }
      - request: { class: IDENTITY, attribute: 8, as: after }
      - require: supervisor_before == IDLE and supervisor_after == EXECUTING
      - expect: { that: before != after, says: another Identity state when the supervisor is executing }

  - id: target.identity.operational
    title: The Identity Object is operational while the supervisor executes
    requirements: [CIPS-3]
    assumes: [supervisor-states]
    needs: [safety]
    steps:
      - connect
      - request: { class: IDENTITY, attribute: 8, as: state, optional: true }
      - expect: { that: state == 3 }

  - id: target.snn.shown
    title: The TCP/IP object shows the safety network number
    requirements: [CIPS-4]
    needs: [safety, direct]
    steps:
      - request: { class: TCP_IP, attribute: 7, as: snn }
      - expect: { that: snn == target_snn, says: the network number of the TUNID that it accepts }

  - id: target.qos.object
    title: I/O has the DSCP that the QoS object gives for its priority
    requirements: [ENIP-7]
    needs: [safety, direct]
    steps:
      - request: { class: QOS, attribute: qos_attribute, as: dscp, optional: true }
      - connect
      - expect: { that: device.dscp == dscp }

  - id: target.objects.reachable
    title: Explicit requests reach the safety objects
    requirements: [CIPS-31]
    needs: [safety]
    cases:
      supervisor: { object: SUPERVISOR, number: 1, item: 11 }
      validator: { object: VALIDATOR, number: 0, item: 8 }
    steps:
      - connect
      - request: { class: object, instance: number, attribute: item, as: value, otherwise: 0 }
      - expect: { that: "not reply.status in [0x04, 0x05, 0x16]", says: the object to exist }

  - id: target.supervisor.state
    title: The supervisor is idle or executing while a connection works
    requirements: [CIPS-31]
    needs: [safety]
    steps:
      - connect
      - request: { class: SUPERVISOR, attribute: 11, as: state, optional: true }
      - expect: { that: "state in [IDLE, EXECUTING, 52]" }

  - id: target.supervisor.tunid
    title: The supervisor shows the TUNID that it accepts
    requirements: [CIPS-31]
    needs: [safety]
    steps:
      - request: { class: SUPERVISOR, attribute: 27, optional: true }
      - expect: { that: reply.data == tunid }

  - id: target.supervisor.scid
    title: The SCID that the supervisor shows opens a connection of type 2a
    requirements: [CIPS-31, CIPS-18]
    needs: [safety]
    steps:
      - request: { class: SUPERVISOR, attribute: 26, optional: true }
      - open: { set: { sccrc: shown.sccrc, scts: shown.scts, configuration: "hex('')" } }

  - id: target.supervisor.executing
    title: The supervisor executes while a connection is open, and is idle after it
    requirements: [CIPS-29]
    assumes: [supervisor-states]
    needs: [safety]
    steps:
      - connect
      - request: { class: SUPERVISOR, attribute: 11, as: during, optional: true }
      - close
      - wait: 200ms
      - request: { class: SUPERVISOR, attribute: 11, as: after }
      - expect: { that: "during in [EXECUTING, 52] and after == IDLE" }

  - id: target.validator.established
    title: The connection's validator is established, and knows its direction
    requirements: [CIPS-31]
    assumes: [supervisor-states]
    for_each: connection
    needs: [safety]
    steps:
      - connect
      - request: { class: VALIDATOR, instance: target.connection_serial, attribute: 1, as: state, optional: true }
      - request: { class: VALIDATOR, instance: target.connection_serial, attribute: 2, as: kind, optional: true }
      - expect: { that: "state == 2 and kind == if(consumer, 0x81, 0x01)" }
