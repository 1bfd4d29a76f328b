# Replay with mutation, on any bench: each test records its own traffic and plays it again.
# The passive checker judges what the device makes of the faults.
version: 1
device: both
groups:
  make_recording:
    steps:
      - connect_all
      - exchange: { cycles: 30 }
tests:
  - id: replay.unchanged
    title: A recording drives the device again, once its sequence numbers follow the device's
    requirements: [SEQ-1, OPEN-2]
    steps:
      - do: make_recording
      - replay: { may_reset: true }
      - expect: { that: replay.data_frames > 0, says: data in answer to the replay }
      - if: { that: slave, then: [connect] }

  - id: replay.damaged-frames
    title: No damaged, misnumbered or misdirected frame of a replay is accepted
    requirements: [FAULT-1, FAULT-3, FAULT-8]
    steps:
      - do: make_recording
      - replay:
          may_reset: true
          mutate:
            - { op: flip, field: crc, every: 17 }
            - { op: set, field: sequence, add: 2, repair_crc: true, every: 23 }
            - { op: echo, every: 29 }
      - connect

  - id: replay.unreliable-network
    title: Lost, doubled, reordered and cut messages of a replay do no harm
    requirements: [FAULT-4, FAULT-2, TE-3]
    steps:
      - do: make_recording
      - replay:
          may_reset: true
          mutate:
            - { op: drop, every: 7 }
            - { op: duplicate, every: 11 }
            - { op: reorder, every: 13 }
            - { op: truncate, every: 5 }
      - connect
