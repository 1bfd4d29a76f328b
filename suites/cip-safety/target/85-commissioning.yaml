# Tests that change what the target stores. Each needs its consent under `allow_changes`, and the
# harness puts the address, the TUNID and the configuration back afterwards.
version: 1
protocol: cip-safety
device: target
groups:
  clear:
    steps:
      - safety_reset: 1
      - request: { class: SUPERVISOR, attribute: 11, as: state, optional: true }
      - require: state == WAITING_FOR_TUNID
  set_tunid:
    steps:
      - request: { service: PROPOSE_TUNID, class: SUPERVISOR, data: tunid }
      - request: { service: APPLY_TUNID, class: SUPERVISOR, data: tunid }
tests:
  - id: target.tunid.unset
    title: A target without a TUNID refuses every SafetyOpen
    requirements: [CIPS-17]
    needs: [safety, may_reset, may_set_tunid]
    steps:
      - do: clear
      - open: { refused: 0x080D }

  - id: target.tunid.set
    title: Propose_TUNID and Apply_TUNID set the TUNID, and a restart keeps it
    requirements: [CIPS-7]
    needs: [safety, may_reset, may_set_tunid]
    steps:
      - do: clear
      - do: set_tunid
      - safety_reset: 0
      - request: { class: SUPERVISOR, attribute: 11, as: state }
      - expect: { that: state != WAITING_FOR_TUNID, says: the target to have a TUNID }

  - id: target.tunid.not-proposed
    title: Apply_TUNID without Propose_TUNID is refused
    requirements: [CIPS-7]
    needs: [safety, may_reset, may_set_tunid]
    steps:
      - do: clear
      - request: { service: APPLY_TUNID, class: SUPERVISOR, data: tunid, refused: true }

  - id: target.snn.follows-tunid
    title: The TCP/IP object shows the network number of a new TUNID
    requirements: [CIPS-4]
    needs: [safety, direct, may_reset, may_set_tunid]
    steps:
      - do: clear
      - do: set_tunid
      - wait: 200ms
      - request: { class: TCP_IP, attribute: 7, as: snn }
      - expect: { that: snn == target_snn }

  - id: target.open.unconfigured
    title: A target without a configuration refuses type 2
    requirements: [CIPS-20]
    assumes: [configuration]
    needs: [safety, may_reset, may_set_tunid, may_configure]
    steps:
      - do: clear
      - do: set_tunid
      - open: { set: { configuration: "hex('')" }, refused: 0x0110 }

  - id: target.address.no-restart
    title: Writing a new IP address leaves the safety connection running
    requirements: [CIPS-5]
    needs: [safety, direct, may_move]
    steps:
      - connect
      - set_spare_address
      - exchange: { for: 2s }

  - id: target.address.changed
    title: A target that starts with a new address aborts, and then waits for a TUNID
    requirements: [CIPS-6]
    assumes: [address-change]
    needs: [safety, direct, may_move, may_reset, may_set_tunid]
    steps:
      - set_spare_address
      - safety_reset: 0
      - request: { class: SUPERVISOR, attribute: 11, as: state, optional: true }
      - expect: { that: state == ABORT }
      - safety_reset: 0
      - request: { class: SUPERVISOR, attribute: 11, as: state }
      - expect: { that: state == WAITING_FOR_TUNID }
