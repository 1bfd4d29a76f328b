# DP-V1 read and write by the class 1 master. The passive checker reads the form of each answer.
version: 1
protocol: profibus-dp
device: slave
groups:
  enabled:
    steps:
      - start_up: { user: "with_byte(user_parameters, 0, byte(user_parameters, 0) | 0x80)" }
      - exchange

tests:
  - id: slave.dpv1.read
    title: A read gives the record with its real length
    requirements: [DPV1-4]
    needs: [has_read_record]
    cases:
      whole: { length: max_record_bytes }
      one-byte: { length: 1 }
    steps:
      - do: enabled
      - send: { service: DPV1, data: "hex('5E') + read_record + bytes([length])" }
      # A slave may refuse to cut a record.
      - expect:
          that: "slice(answer.data, 0, 3) == hex('5E') + read_record or length == 1 and byte(answer.data, 0) == 0xDE"
          says: the header of the read

  - id: slave.dpv1.write
    title: A write is answered with its header
    requirements: [DPV1-4]
    needs: [has_write_record, allow_outputs]
    steps:
      - do: enabled
      - let: { header: "hex('5F') + write_record + bytes([len(write_data)])" }
      - send: { service: DPV1, data: header + write_data, always: answer.data == header }

  - id: slave.dpv1.missing-record
    title: A record that does not exist is refused
    requirements: [DPV1-6]
    needs: [has_missing_record, function == 0x5E or allow_outputs]
    cases:
      read: { function: 0x5E, rest: "hex('04')" }
      write: { function: 0x5F, rest: "hex('01 00')" }
    steps:
      - do: enabled
      - send:
          service: DPV1
          data: "bytes([function]) + missing_record + rest"
          always: "slice(answer.data, 0, 2) == bytes([function | 0x80, 0x80])"
          says: a refusal

  - id: slave.dpv1.any-record
    title: A read of an unknown record is answered or refused
    requirements: [DPV1-6]
    needs: [has_dpv1]
    steps:
      - do: enabled
      - send: { service: DPV1, data: "hex('5E FE FE 04')", always: "byte(answer.data, 0) in [0x5E, 0xDE]" }

  - id: slave.dpv1.beside-data-exchange
    title: Reads do not disturb data exchange
    requirements: [DPV1-3]
    needs: [has_dpv1]
    steps:
      - do: enabled
      - repeat:
          times: 3
          steps:
            - send: { service: DPV1, data: "hex('5E') + read_record + hex('04')" }
            - exchange

  - id: slave.dpv1.switched-off
    title: Without DP-V1 in Set_Prm a read gets RS
    requirements: [DPV1-3]
    basis: profile
    needs: [has_dpv1]
    steps:
      - start_up: { user: "with_byte(user_parameters, 0, byte(user_parameters, 0) & 0x7F)", may_refuse: true }
      - require: diag.ready
      - send: { service: DPV1, data: "hex('5E') + read_record + hex('04')", answer: RS }
