# A CIP Safety device on EtherNet/IP. As it stands, this file suits `isotest simulate`.
version: 1
protocol: cip-safety
name: {name}

device:
  role: {role}
  address: 127.0.0.2            # CHECK
  cycle_time: 10ms              # CHECK: how far off its timers may be and still conform
  allow_outputs: false          # true lets tests send data other than zero
  allow_changes: []             # of configuration, safety_reset, tunid, address, address_conflict

harness:
  address: 127.0.0.1            # CHECK: this machine's address on the device's network

target:
  snn: 0004_0000_0001           # CHECK: with its address, the TUNID; `isotest doctor` shows it

connections:                    # CHECK; assemblies: configuration, consumed, produced; 0xC7 is none
  - type: safety_output
    format: extended
    assemblies: [0x80, 0x11, 0xC7]
    output_bytes: 1
    rpi: 20ms
    time_expectation: 160ms
  - type: safety_input
    format: extended
    assemblies: [0x80, 0xC7, 0x21]
    input_bytes: 4
    rpi: 20ms
    time_expectation: 160ms
  - type: class1
    assemblies: [0x97, 0x96, 0x64]
    output_bytes: 4
    input_bytes: 4
    rpi: 20ms

# hooks:
#   reset: ./power-cycle.sh
#   read: ./variable.sh "$ISOTEST_VARIABLE" "$ISOTEST_ID"
#   write: ./variable.sh "$ISOTEST_VARIABLE" "$ISOTEST_ID" "$ISOTEST_VALUE"
