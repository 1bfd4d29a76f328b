# The process data, and Clear. The master's own variables need hooks.
version: 1
protocol: profibus-dp
device: master
tests:
  - id: master.data.output-length
    title: Data_Exchange has all outputs
    requirements: [DP-24]
    tags: [smoke]
    steps:
      - connect
      - watch: { service: DATA_EXCHANGE, times: 10, always: "len(request.data) == output_bytes or fail_safe and len(request.data) == 0" }

  - id: master.data.outputs
    title: Every output byte is sent in its place
    requirements: [DP-24]
    needs: [allow_outputs, output_bytes > 0]
    steps:
      - connect
      - &drives
        steps:
          - write: { variable: outputs, value: "pattern(output_bytes, 1)" }
          - watch: { service: DATA_EXCHANGE, until: "request.data == pattern(output_bytes, 1)", requirement: DP-24 }

  - id: master.data.inputs
    title: Every input byte reaches its place
    requirements: [DP-24]
    needs: [allow_outputs, input_bytes > 0]
    steps:
      - connect
      - &offers
        steps:
          - offer: { inputs: "pattern(input_bytes, 1)" }
          - watch: { service: DATA_EXCHANGE, times: 3 }
          - read: { variable: inputs, equals: "pattern(input_bytes, 1)" }

  - id: master.data.wrong-length
    title: Inputs of a wrong length are not used
    requirements: [DP-24]
    basis: profile
    needs: [allow_outputs, input_bytes > 0, input_bytes < 244]
    steps:
      - connect
      - *offers
      - offer: { inputs: "pattern(input_bytes + 1, 2)" }
      - watch: { service: DATA_EXCHANGE, times: 1 }
      - wait: 4 * cycle_time + 2 * min_interval
      - read: { variable: inputs, as: taken }
      - expect: { that: "taken != pattern(input_bytes, 2)" }

  - id: master.clear.announced
    title: The master announces Clear, and Operate again
    requirements: [DP-32, DP-29]
    steps:
      - connect
      - write: { variable: clear, value: 1 }
      - watch: { service: GLOBAL_CONTROL, until: "byte(request.data, 0) & CLEAR != 0", says: Global_Control with Clear }
      - write: { variable: clear, value: 0 }
      - watch: { service: GLOBAL_CONTROL, until: "byte(request.data, 0) & CLEAR == 0", says: Global_Control with Operate }

  - id: master.clear.outputs
    title: In Clear the master sends zeros, or no data to a fail-safe slave
    requirements: [DP-32]
    needs: [allow_outputs, output_bytes > 0]
    steps:
      - connect
      - *drives
      - write: { variable: clear, value: 1 }
      - connect
      - watch: { service: DATA_EXCHANGE, times: 5, always: "request.data == fill(len(request.data), 0)" }

  - id: master.control.form
    title: Global_Control is an SDN of a command and a group mask
    purpose: The passive checker reads the telegrams.
    requirements: [DP-29]
    steps:
      - connect
      - watch: { service: "[DATA_EXCHANGE, SLAVE_DIAG, GLOBAL_CONTROL]", until: request == GLOBAL_CONTROL or watched.span > 3s, for: patience + 3s }
      - let: { it_sends_global_control: request == GLOBAL_CONTROL }
      - require: it_sends_global_control
