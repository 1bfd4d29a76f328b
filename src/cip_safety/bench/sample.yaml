# A safety I/O device on this machine's loopback, with each message format in each direction.
version: 1
protocol: cip-safety
name: safety-io

device:
  role: target                  # what the device is; the harness plays the other side
  address: 127.0.0.2
  cycle_time: 10ms              # how far off its timers may be and still conform
  allow_outputs: true           # nothing is wired to it, so tests may send data other than zero
  allow_changes: [configuration, safety_reset, tunid, address, address_conflict]
  spare_address: 127.0.0.3

harness:
  address: 127.0.0.1

target:
  vendor: 65000
  device_type: 35
  product_code: 7
  revision: 1.2
  snn: 4D8D_00B4_12C9           # with its address, the TUNID
  configuration:
    data: 01 02 03 04 05 06 07 08
    time: 4D8D_0100_0000

connections:                    # assemblies: configuration, consumed, produced; 0xC7 is none
  - &output
    type: safety_output
    format: extended
    assemblies: [0x80, 0x11, 0xC7]
    output_bytes: 4
    rpi: 20ms
    time_expectation: 160ms
    max_faults: 5
    read_assembly: true
  - { <<: *output, assemblies: [0x80, 0x12, 0xC7], output_bytes: 2 }
  - { <<: *output, assemblies: [0x80, 0x13, 0xC7], output_bytes: 250, format: base }
  - { <<: *output, assemblies: [0x80, 0x14, 0xC7], output_bytes: 1, format: base }
  - &input
    type: safety_input
    format: extended
    assemblies: [0x80, 0xC7, 0x21]
    input_bytes: 250
    rpi: 20ms
    time_expectation: 160ms
    max_faults: 5
  - { <<: *input, assemblies: [0x80, 0xC7, 0x22], input_bytes: 1 }
  - { <<: *input, assemblies: [0x80, 0xC7, 0x23], input_bytes: 3, format: base }
  - { <<: *input, assemblies: [0x80, 0xC7, 0x24], input_bytes: 2, format: base }
  - type: class1
    assemblies: [0x97, 0x96, 0x64]
    output_bytes: 4
    input_bytes: 8
    rpi: 20ms
