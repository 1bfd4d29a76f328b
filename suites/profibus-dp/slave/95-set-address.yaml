# Set_Slave_Add, which runs only with `--tag set-address`. The slave is put back after each test.
version: 1
protocol: profibus-dp
device: slave
groups:
  spare_is_free:
    steps:
      - diagnose: { to: spare, answer: "[NONE, DL, DH]" }
      - require: answer == NONE
  move:
    parameters: [number]
    steps:
      - send:
          service: SET_SLAVE_ADD
          data: "bytes([spare, number >> 8, number & 0xFF, 0])"
          answer: "[NONE, SC, OK, UE, RR, RS, NR]"
      - wait: settle_time

tests:
  - id: slave.set-address.moves
    title: Set_Slave_Add moves a waiting slave
    requirements: [DP-33]
    tags: [set-address]
    needs: [has_set_slave_add]
    steps:
      - do: spare_is_free
      - release
      - do: { move: { number: ident } }
      - diagnose: { to: spare, answer: "[NONE, DL, DH]", until: answer != NONE, for: patience, says: an answer at the new station }
      - diagnose: { answer: NONE }

  - id: slave.set-address.stays
    title: Set_Slave_Add does not move a slave that must stay
    requirements: [DP-33]
    tags: [set-address]
    cases:
      wrong-ident: { given: ident ^ 0x0100, running: false, supported: true }
      running: { given: ident, running: true, supported: true }
      unsupported: { given: ident, running: false, supported: false }
    needs: [has_set_slave_add or not supported, lacks_set_slave_add or supported]
    steps:
      - do: spare_is_free
      - if: { that: running, then: [start_up], else: [release] }
      - do: { move: { number: given } }
      - diagnose: { to: spare, answer: NONE }
