# Damaged telegrams. An FDL status follows each, and its answer must be the first to come.
version: 1
protocol: profibus-dp
device: slave
groups:
  driven:
    steps:
      - start_up
      - exchange: { data: "pattern(output_bytes, 1)" }
      - expect_outputs: { reach: "pattern(output_bytes, 1)", requirement: DP-24 }

tests:
  - id: slave.damage.ignored
    title: A damaged request is not answered
    requirements: [FDL-8]
    cases: &kinds
      fcs: { place: -2, bits: 0x01 }
      fcs-top-bit: { place: -2, bits: 0x80 }
      end-delimiter: { place: -1, bits: 0x01 }
      start-delimiter: { place: 0, bits: 0x01 }
      second-length: { place: 2, bits: 0x01 }
      second-delimiter: { place: 3, bits: 0x01 }
    steps:
      - start_up
      - diagnose: { damage: { byte: place, flip: bits }, answer: NONE }

  - id: slave.damage.ignored-sd1
    title: A damaged request without data is not answered
    requirements: [FDL-8]
    cases:
      fcs: { place: -2 }
      end-delimiter: { place: -1 }
    steps:
      - send: { service: FDL_STATUS, damage: { byte: place, flip: 0x04 }, answer: NONE }

  - id: slave.damage.ignored-sd3
    title: A damaged SD3 is not answered
    requirements: [FDL-8]
    cases:
      fcs: { place: -2 }
      end-delimiter: { place: -1 }
    steps:
      - release
      - send: { service: CHK_CFG, data: "fill(6, 0)", sd3: true, damage: { byte: place, flip: 0x04 }, answer: NONE }

  - id: slave.damage.special-fcs
    title: No value of the FCS stands for "not checked"
    requirements: [FDL-8]
    cases:
      zero: { value: 0x00 }
      all-ones: { value: 0xFF }
    steps:
      - start_up
      - diagnose: { damage: { byte: -2, set: value }, answer: NONE }

  - id: slave.damage.parity
    title: A request with the wrong parity is not answered
    requirements: [FDL-8, FDL-1]
    steps:
      - start_up
      - diagnose: { damage: { parity: true }, answer: NONE }

  - id: slave.damage.cut-short
    title: A request that breaks off is not answered, and the next one is
    requirements: [FDL-8]
    steps:
      - start_up
      - repeat:
          over: "[1, 2, 5, 8, 10]"
          as: missing
          steps:
            - diagnose: { damage: { cut: missing }, answer: NONE }
      - exchange

  - id: slave.damage.length-below-range
    title: SD2 with a length of 3 is not answered
    requirements: [FDL-4]
    basis: profile
    steps:
      - let: { sum: (device + harness + 0x49) % 256 }
      - send: { raw: "bytes([0x68, 3, 3, 0x68, device, harness, 0x49, sum, 0x16])", answer: NONE }

  - id: slave.damage.every-bit
    title: No request with one wrong bit is answered
    requirements: [FDL-8]
    steps:
      - start_up
      - repeat:
          times: 88
          as: bit
          budget: 12s
          steps:
            - diagnose: { damage: { byte: bit / 8, flip: 1 << bit % 8 }, answer: NONE }

  - id: slave.damage.noise
    title: Data exchange goes on after noise
    requirements: [FDL-8]
    cases:
      zeros: { noise: "fill(20, 0x00)" }
      ones: { noise: "fill(20, 0xFF)" }
      start-delimiters: { noise: "hex('68 10 A2 68 68 00 10 00')" }
    steps:
      - start_up
      - send: { raw: noise, answer: NONE }
      - exchange

  - id: slave.damage.outputs-not-applied
    title: The outputs of a damaged request are not applied
    requirements: [FDL-8]
    needs: [allow_outputs, output_bytes > 0]
    cases: *kinds
    steps:
      - do: driven
      - exchange: { data: "pattern(output_bytes, 2)", damage: { byte: place, flip: bits }, answer: NONE }
      - expect_outputs: { keep: "pattern(output_bytes, 1)" }

  - id: slave.damage.unlock-not-obeyed
    title: A damaged Set_Prm does not release the slave
    requirements: [FDL-8]
    steps:
      - start_up
      - send:
          service: SET_PRM
          data: "bytes([UNLOCK_REQ, 1, 1, 11, ident >> 8, ident & 0xFF, 0]) + user_parameters"
          damage: { byte: -2, flip: 0x01 }
          answer: NONE
      - diagnose: { always: diag.ready, for: 2 * cycle_time }

  - id: slave.damage.next-is-answered
    title: The request after a damaged one is new, and is answered at once
    requirements: [FDL-8]
    steps:
      - start_up
      - diagnose
      - let: { stale: answer.data }
      - diagnose: { damage: { byte: -2, flip: 0x01 } }
      - send: { service: GET_CFG, always: retries == 0 and answer.data != stale, says: an answer without a retry }

  - id: slave.damage.long-run
    title: Twenty damaged requests in a row leave the slave in Data_Exch
    requirements: [FDL-8]
    steps:
      - start_up: { factors: "[99, 99]" }
      - diagnose: { damage: { byte: -2, flip: 0x10 }, times: 20 }
      - diagnose: { damage: { byte: -2, flip: 0x10 }, answer: NONE }
      - exchange
