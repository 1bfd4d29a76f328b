# Data_Exchange, Rd_Inp and Rd_Outp.
version: 1
protocol: profibus-dp
device: slave
parameters:
  soak_time: 140s
tests:
  - id: slave.data.input-length
    title: The answer has all inputs, or is SC where there are none
    requirements: [DP-24]
    tags: [smoke]
    steps:
      - start_up
      - exchange:
          times: 10
          always: len(inputs) == input_bytes and (input_bytes > 0 or answer in [SC, DH])

  - id: slave.data.outputs
    title: Every output byte reaches its place
    requirements: [DP-24]
    needs: [allow_outputs, output_bytes > 0]
    tags: [smoke]
    steps:
      - start_up
      - repeat:
          times: 3
          as: round
          steps:
            - exchange: { data: "pattern(output_bytes, round)" }
            - expect_outputs: { reach: "pattern(output_bytes, round)" }

  - id: slave.data.special-outputs
    title: Bytes that code takes for something else are outputs like any other
    requirements: [DP-24]
    needs: [allow_outputs, output_bytes > 0]
    cases:
      zero: { value: 0x00 }
      all-ones: { value: 0xFF }
      start-delimiter: { value: 0x68 }
      end-delimiter: { value: 0x16 }
      short-confirmation: { value: 0xE5 }
    steps:
      - start_up
      - exchange: { data: "pattern(output_bytes, 1)" }
      - exchange: { data: "with_byte(pattern(output_bytes, 2), 0, value)" }
      - expect_outputs: { reach: "with_byte(pattern(output_bytes, 2), 0, value)" }
      - exchange: { data: "fill(output_bytes, value)" }
      - expect_outputs: { reach: "fill(output_bytes, value)" }

  - id: slave.data.inputs
    title: Every input byte comes in its place
    requirements: [DP-24]
    needs: [input_bytes > 0]
    steps:
      - start_up
      - exchange
      - write: { variable: inputs, value: "pattern(input_bytes, 1)" }
      - exchange: { until: "inputs == pattern(input_bytes, 1)" }

  - id: slave.data.many-cycles
    title: Data exchange goes on for more cycles than a byte counts
    requirements: [DP-24]
    needs: [bit_time * (input_bytes + output_bytes + 24) * 11 * 260 < 20s]
    steps:
      - start_up
      - exchange: { times: 260 }

  - id: slave.data.soak
    title: Data exchange goes on for longer than a 16-bit timer counts milliseconds
    requirements: [DP-24]
    tags: [soak]
    steps:
      - start_up
      - exchange: { for: soak_time }

  - id: slave.data.wrong-length
    title: Outputs of a wrong length are not applied
    requirements: [DP-26]
    cases:
      one-more: { length: output_bytes + 1 }
      one-less: { length: output_bytes - 1 }
    needs: [allow_outputs, output_bytes > 0, length > 0, length <= 244]
    steps:
      - start_up
      - exchange: { data: "pattern(output_bytes, 1)" }
      - expect_outputs: { reach: "pattern(output_bytes, 1)", requirement: DP-24 }
      - exchange: { data: "pattern(length, 2)", answer: "[NONE, SC, OK, UE, RR, RS, DL, NR, DH, RDL, RDH]" }
      - expect_outputs: { avoid: "pattern(length, 2)" }

  - id: slave.data.wrong-length-ends-exchange
    title: Outputs of a wrong length lead to Wait_Prm
    requirements: [DP-26]
    basis: profile
    needs: [output_bytes < 244]
    steps:
      - start_up
      - exchange: { data: "fill(output_bytes + 1, 0)", answer: "[NONE, SC, OK, UE, RR, RS, DL, NR, DH, RDL, RDH]" }
      - diagnose: { until: not diag.ready }

  - id: slave.read.inputs
    title: Rd_Inp gives the inputs that Data_Exchange gives
    requirements: [DP-28]
    needs: [input_bytes > 0]
    steps:
      - start_up
      - change_inputs: 1
      - let: { before: inputs }
      - send: { service: RD_INP, answer: "[DL, DH]", always: len(answer.data) == input_bytes }
      - let: { read: answer.data }
      - exchange: { for: 2 * cycle_time }
      # Inputs that change by themselves cannot be compared.
      - if:
          that: inputs == before and len(inputs) == input_bytes
          then:
            - expect: { that: read == inputs }

  - id: slave.read.outputs
    title: Rd_Outp gives the outputs
    requirements: [DP-28]
    needs: [output_bytes > 0]
    steps:
      - start_up
      - exchange
      - send: { service: RD_OUTP, answer: "[DL, DH]", always: len(answer.data) == output_bytes }

  - id: slave.read.while-waiting
    title: Rd_Inp and Rd_Outp get RS in Wait_Prm
    requirements: [DP-28]
    basis: profile
    steps:
      - release
      - send: { service: RD_INP, answer: RS }
      - send: { service: RD_OUTP, answer: RS }
