# Faults that need a past. A master waits for seconds before each opening, so hundreds of them are `long`.
version: 1
device: master
parameters:
  long_rounds: 300
groups:
  expect_sound_device:
    steps:
      - connect
      - send: { mutate: { flip: crc } }
      - expect_rejected
      - connect
      - expect_closed: { just_after: active_wdt }
      - connect
      - stall
      - expect_opening: { not_before: active_wdt + reopen_wait - 2 * cycle_time }
tests:
  - id: master.history.numbers-after-reset
    title: The first sequence number after a reset is not that after an earlier reset
    purpose: Otherwise a recording from before a restart would be accepted after it.
    requirements: [FAULT-2, SEQ-1]
    assumes: [fresh-first-number, receiver-chooses-first-number]
    steps:
      - reset
      - open: { until: response }
      - let: { earlier: indication.first_sequence_no }
      - reset
      - open: { until: response }
      - expect: { that: indication.first_sequence_no != earlier, says: another first sequence number than before the reset }

  - id: master.history.refusals
    title: After hundreds of refusals in a row, the master opens and closes as before
    requirements: [CTRL-1, REOPEN-1, OPEN-5, WDT-1]
    tags: [long]
    for_each: connection
    steps:
      - repeat:
          times: long_rounds
          steps:
            - answer: { result: OPEN_IND_ABORT }
            - expect_opening: { not_before: reopen_wait - cycle_time }
      - do: expect_sound_device

  - id: master.history.expiries
    title: After hundreds of openings and expiries in a row, the master opens and closes as before
    requirements: [WDT-1, CTRL-1, REOPEN-1]
    tags: [long]
    for_each: connection
    steps:
      - repeat: { times: long_rounds, steps: [connect, expect_closed: { just_after: active_wdt }] }
      - do: expect_sound_device
