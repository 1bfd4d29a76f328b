# All ones and other byte orders in the fields of the response.
version: 1
device: master
tests:
  - id: master.special.result
    title: A result that is ACCEPTED turned round or inverted leads to no data
    requirements: [OPEN-5]
    for_each: connection
    cases:
      swapped-nibbles: { code: 0xFA }
      reversed-bits: { code: 0xF5 }
      inverted: { code: 0x50 }
    steps:
      - answer: { result: code }
      - expect_quiet: { for: 2 * round_trip }

  - id: master.special.echo
    title: ACCEPTED opens nothing if its echo is all ones, or the right one in another byte order
    requirements: [OPEN-5, FAULT-6]
    assumes: [echo]
    for_each: connection
    cases:
      all-ones: { swapped: false }
      swapped: { swapped: true }
    steps:
      - answer: { set: { echo: "if(swapped, swap_bytes(right_echo, 4), 0xFFFFFFFF)" }, until: response }
      - require: response.echo != right_echo
      - proceed
      - expect_quiet: { for: 2 * round_trip }
