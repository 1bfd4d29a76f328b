# The data link layer: formats, addresses, FCB and the delay of an answer.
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
  - id: slave.link.status
    title: FDL status is answered with FC 00
    requirements: [FDL-13, FDL-3]
    tags: [smoke]
    steps:
      - send: { service: FDL_STATUS, always: answer.control == 0 }

  - id: slave.link.station-type
    title: Answers say that a slave has sent them
    requirements: [FDL-12]
    steps:
      - diagnose: { always: answer.control & 0x30 == 0 }

  - id: slave.link.sdn
    title: An SDN is not answered
    requirements: [FDL-13]
    cases:
      high: { priority: SDN_HIGH }
      low: { priority: SDN_LOW }
    steps:
      - start_up
      - send: { command: OPERATE, function: priority, to: device, answer: NONE }
      - send: { command: OPERATE, function: priority, answer: NONE }

  - id: slave.link.low-priority
    title: The services work at the low priority too
    requirements: [DP-1, FDL-11]
    steps:
      - start_up
      - diagnose: { function: SRD_LOW }
      - exchange: { function: SRD_LOW }

  - id: slave.link.eight-bytes
    title: Eight bytes are taken in either format
    requirements: [FDL-6, FDL-3]
    cases:
      sd3: { fixed: true }
      sd2: { fixed: false }
    steps:
      - release
      - send: { service: SET_PRM, data: "bytes([0, 1, 1, 0, ident >> 8, ident & 0xFF])", sd3: fixed }

  - id: slave.link.longest-telegram
    title: The slave outlives a telegram of 255 bytes
    purpose: A slave with a smaller buffer may refuse it or keep silent.
    requirements: [FDL-4]
    steps:
      - release
      - send: { service: CHK_CFG, data: "fill(244, 0x7F)", answer: "[NONE, SC, OK, UE, RR, RS, NR]" }
      - diagnose

  - id: slave.link.answers-fit
    title: The answers to every service are whole, and have the request's addresses and SAPs swapped
    purpose: The passive checker reads the answers.
    requirements: [FDL-10, FDL-7]
    cases:
      owner: { asker: harness }
      second-master: { asker: spare }
    steps:
      - start_up
      - repeat:
          over: "[SLAVE_DIAG, GET_CFG, RD_INP, RD_OUTP]"
          as: asked
          steps:
            - send: { service: asked, from: asker }

  - id: slave.link.unused-sap
    title: A SAP that the slave lacks gives RS
    requirements: [FDL-12]
    basis: profile
    steps:
      - start_up
      - send: { service: SLAVE_DIAG, sap: 20, answer: RS }

  - id: slave.address.other
    title: A request for another station is not answered
    purpose: Another slave on the bus may answer, but it does not name the harness as its master.
    requirements: [FDL-9]
    cases:
      bit-0: { other: device ^ 1 }
      bit-1: { other: device ^ 2 }
      bit-3: { other: device ^ 8 }
      bit-6: { other: device ^ 64 }
      delivery: { other: 126 }
    needs: [other != device and other != harness and other < 127, not has_partner or other != partner]
    steps:
      - start_up
      - diagnose: { to: other, answer: "[NONE, DL, DH]" }
      - expect: { that: answer == NONE or diag.master != harness, says: no answer from the device }

  - id: slave.address.broadcast
    title: A request for the broadcast address is not answered
    requirements: [FDL-9]
    cases:
      diagnosis: { asked: SLAVE_DIAG }
      status: { asked: FDL_STATUS }
    steps:
      - start_up
      - send: { service: asked, to: 127, answer: NONE }

  - id: slave.address.others-outputs
    title: Outputs for another station are not applied
    requirements: [FDL-9]
    needs: [allow_outputs, output_bytes > 0]
    steps:
      - do: driven
      - exchange: { to: spare, data: "pattern(output_bytes, 2)", answer: "[NONE, RS]" }
      - expect_outputs: { keep: "pattern(output_bytes, 1)" }

  - id: slave.address.telegram-in-data
    title: A request that lies in another station's data is not answered
    requirements: [FDL-9]
    steps:
      - start_up
      - let: { sum: (device + harness + 0x4D + 0x100 + 60 + 62) % 256 }
      - send:
          service: SLAVE_DIAG
          function: SDN_LOW
          sap: 20
          to: spare
          data: "bytes([0x68, 5, 5, 0x68, device + 0x80, harness + 0x80, 0x4D, 60, 62, sum, 0x16])"
          answer: NONE

  - id: slave.address.no-request
    title: What is no request is not answered
    requirements: [FDL-5]
    cases:
      token: { telegram: "bytes([0xDC, device, harness])" }
      confirmation: { telegram: "hex('E5')" }
      answer: { requirements: [FDL-11], telegram: "bytes([0x10, device, harness, 0x09, (device + harness + 0x09) % 256, 0x16])" }
    steps:
      - start_up
      - send: { raw: telegram, answer: NONE }
      - exchange

  - id: slave.address.silent-unless-asked
    title: The slave answers once, and is then silent
    purpose: The passive checker listens.
    requirements: [FDL-9]
    steps:
      - start_up
      - send: { service: GET_CFG }
      - wait: 1s
      - diagnose

  - id: slave.fcb.retry-is-answered
    title: A retry is answered
    requirements: [FDL-16]
    steps:
      - start_up
      - exchange
      - exchange: { fcb: same, times: 3 }
      - exchange

  - id: slave.fcb.retry-has-no-effect
    title: A retry is not acted on again
    purpose: The retry has other outputs, so that a second action shows.
    requirements: [FDL-16]
    needs: [allow_outputs, output_bytes > 0]
    steps:
      - do: driven
      - exchange: { data: "pattern(output_bytes, 1)" }
      - expect: { that: retries == 0, unsure: true, says: the request before to need no retry }
      - exchange: { data: "pattern(output_bytes, 2)", fcb: same }
      - expect_outputs: { keep: "pattern(output_bytes, 1)" }

  - id: slave.fcb.stored-answer
    title: A retry gets the stored answer
    purpose: The retry asks for another service, so that a new answer shows.
    requirements: [FDL-16]
    basis: profile
    steps:
      - release
      - send: { service: GET_CFG }
      - let: { stored: answer.data }
      - send: { service: SLAVE_DIAG, fcb: same, answer: "[DL, DH]", always: answer.data == stored }

  - id: slave.fcb.first-request
    title: A first request is new, whichever FCB came before
    requirements: [FDL-14]
    needs: [allow_outputs, output_bytes > 0]
    steps:
      - do: driven
      - exchange: { data: "pattern(output_bytes, 1)", fcb: first }
      - exchange: { data: "pattern(output_bytes, 2)", fcb: first }
      - expect_outputs: { reach: "pattern(output_bytes, 2)" }

  - id: slave.fcb.uncounted-requests
    title: FDL status and Global_Control leave the FCB alone
    requirements: [FDL-14]
    steps:
      - start_up
      - diagnose
      - let: { stale: answer.data }
      - send: { command: OPERATE }
      - send: { service: GET_CFG, always: answer.data != stale, says: an answer to the new request }
      - diagnose
      - send: { service: FDL_STATUS, requirement: FDL-13 }
      - send: { service: GET_CFG, always: answer.data != stale, says: an answer to the new request }

  - id: slave.fcb.second-master
    title: Another master's FCB is not compared
    requirements: [FDL-16]
    steps:
      - start_up
      - diagnose: { from: spare, fcb: first }
      - diagnose: { from: spare }
      - diagnose: { fcb: first }
      - let: { stale: answer.data }
      - send: { service: GET_CFG, from: spare, always: answer.data != stale, says: an answer to the new request }

  - id: slave.tsdr.default
    title: No answer begins before min Tsdr
    requirements: [FDL-17]
    steps:
      - resolve: 11 * bit_time
      - start_up: { min_tsdr: 11 }
      - measure_tsdr: { min: 11 }

  - id: slave.tsdr.max
    title: Answers begin within max Tsdr
    requirements: [FDL-17]
    needs: [has_max_tsdr]
    steps:
      - resolve: max_tsdr * bit_time
      - start_up: { min_tsdr: 11 }
      - measure_tsdr: { max: max_tsdr }

  - id: slave.tsdr.from-set-prm
    title: Set_Prm gives min Tsdr
    requirements: [FDL-17, DP-8]
    steps:
      - resolve: 255 * bit_time
      - start_up: { min_tsdr: 255 }
      - measure_tsdr: { min: 255 }

  - id: slave.tsdr.zero-keeps-it
    title: A min Tsdr of 0 keeps the value before
    requirements: [DP-11]
    steps:
      - resolve: 255 * bit_time
      - start_up: { min_tsdr: 255 }
      - measure_tsdr: { min: 255, requirement: FDL-17 }
      - set_prm: { min_tsdr: 0 }
      - measure_tsdr: { min: 255 }

  - id: slave.tsdr.without-lock
    title: A Set_Prm without Lock_Req gives min Tsdr, even with a wrong ident number
    requirements: [DP-10]
    steps:
      - resolve: 255 * bit_time
      - start_up: { min_tsdr: 255 }
      - measure_tsdr: { min: 255, requirement: FDL-17 }
      - start_up
      - set_prm: { status: 0, min_tsdr: 255, ident: ident ^ 0xFFFF }
      - measure_tsdr: { min: 255 }
