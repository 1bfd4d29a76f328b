# Faults between a real ISOfast master and a real slave. None of this needs a wire profile.
version: 1
device: relay

groups:
  expire-and-reopen:
    steps:
      - wait: active_wdt + round_trip - gap
      - restore
      - expect_running

tests:
  - id: relay.steady
    title: The connection runs undisturbed through the relay
    requirements: [RESULT-AF, WDT-2]
    for_each: connection
    steps:
      - wait: min(4 * active_wdt, 5s)
      - expect_open

  # Gaps on either side of ActiveWDT.

  - id: relay.gap.short
    title: A gap shorter than ActiveWDT leaves the connection open
    purpose: >
      The gap leaves room for the next message and for its answer, because the other side waits too.
    requirements: [WDT-2]
    for_each: connection
    needs: [active_wdt >= 2 * round_trip + period]
    cases: &sides
      to-master: { side: master }
      to-slave: { side: slave }
    steps:
      - drop: { towards: side, frame: true }
      - wait: active_wdt - answer_time - period - 3 * cycle_time - gap
      - restore
      - expect_open

  - id: relay.gap.long
    title: A gap longer than ActiveWDT closes the connection, though messages keep coming
    requirements: [WDT-1, WDT-3]
    for_each: connection
    needs: &room [active_wdt >= 2 * round_trip]
    cases: *sides
    steps:
      - drop: { towards: side, frame: true }
      - expect_closed
      - restore
      - expect_running

  - id: relay.reopen
    title: The master waits 2 s plus the longer of OpenTMO and ActiveWDT, and then reopens
    requirements: [REOPEN-1, CTRL-1, WDT-1]
    for_each: connection
    needs: *room
    steps:
      - drop: { towards: master, frame: true }
      - expect_closed
      - restore
      - expect_reopening

  # The eight errors of IEC 61784-3. A device may close on a false frame, or wait for its watchdog.

  - id: relay.fault.corruption
    title: Frames with a flipped bit are not accepted
    requirements: [FAULT-1, WDT-3]
    basis: profile
    for_each: connection
    needs: *room
    cases: *sides
    steps:
      - corrupt: { towards: side, frame: true }
      - expect_closed
      - restore
      - expect_running

  - id: relay.fault.repetition
    title: Frames that were accepted before are not accepted again
    requirements: [FAULT-2, SEQ-1, WDT-3]
    basis: profile
    for_each: connection
    needs: *room
    cases: *sides
    steps:
      - duplicate: { towards: side, frame: true }
      - expect_closed
      - restore
      - expect_running

  - id: relay.fault.sequence
    title: Frames in the wrong order are not accepted
    requirements: [FAULT-3, SEQ-1, WDT-3]
    basis: profile
    for_each: connection
    needs: *room
    cases: *sides
    steps:
      - reorder: { towards: side, frame: true }
      - expect_closed
      - restore
      - expect_running

  - id: relay.fault.loss
    title: The loss of every datagram closes the connection
    requirements: [FAULT-4, WDT-1]
    for_each: connection
    needs: *room
    cases: *sides
    steps:
      - drop: { towards: side }
      - expect_closed
      - restore
      - expect_running

  - id: relay.fault.delay
    title: A frame that is delayed beyond ActiveWDT is not accepted
    requirements: [FAULT-5, WDT-1]
    for_each: connection
    needs: *room
    cases: *sides
    steps:
      - delay: { towards: side, frame: true, by: 2 * active_wdt + round_trip }
      - expect_closed
      - restore
      - expect_running

  - id: relay.fault.insertion
    title: Another connection's frames are not accepted
    requirements: [FAULT-6, FAULT-8, WDT-3]
    basis: profile
    for_each: connection
    needs: *room
    cases: *sides
    steps:
      - forge: { towards: side, frame: true, from: neighbour }
      - expect_closed
      - restore
      - expect_running

  - id: relay.fault.masquerade
    title: Bytes that are no safety frame are not accepted
    requirements: [FAULT-7, WDT-3]
    basis: profile
    for_each: connection
    needs: *room
    cases: *sides
    steps:
      - forge: { towards: side, frame: true, from: noise }
      - expect_closed
      - restore
      - expect_running

  - id: relay.fault.addressing
    title: A device does not accept its own frames
    requirements: [FAULT-8, WDT-3]
    basis: profile
    for_each: connection
    needs: *room
    cases: *sides
    steps:
      - echo: { towards: side, frame: true }
      - expect_closed
      - restore
      - expect_running

  # What a network does to whole datagrams.

  - id: relay.network.duplicates
    title: Duplicated datagrams are taken for resends
    requirements: [SEQ-2]
    steps:
      - duplicate: { towards: both, for: 10 * round_trip }
      - expect_open

  - id: relay.network.lost-datagram
    title: One lost datagram does no harm
    requirements: [WDT-2]
    needs: *room
    cases: *sides
    steps:
      - drop: { towards: side, count: 1 }
      - expect_open

  - id: relay.network.latency
    title: A steady delay within ActiveWDT does no harm
    requirements: [WDT-2]
    needs: *room
    cases: *sides
    steps:
      - let: { latency: "min((active_wdt - round_trip) / 2, 1s)" }
      - delay: { towards: side, by: latency, for: 5 * (latency + round_trip) }
      - expect_open

  - id: relay.network.reordering
    title: After swapped datagrams the connection runs, or comes back
    requirements: [CTRL-1]
    cases: *sides
    steps:
      - reorder: { towards: side, for: 5 * round_trip }
      - expect_running

  # Isolation.

  - id: relay.isolation.loss
    title: A connection that expires and reopens leaves the others alone
    requirements: [TE-7]
    for_each: connection
    steps:
      - drop: { towards: master, frame: true, for: active_wdt + 3 * round_trip }
      - expect_others_open
      - expect_running
      - expect_others_open

  - id: relay.isolation.corruption
    title: Corrupted frames of one connection leave the others alone
    requirements: [TE-7]
    for_each: connection
    cases: *sides
    steps:
      - corrupt: { towards: side, frame: true, for: active_wdt + 3 * round_trip }
      - expect_others_open

  # By the variables of the bench's `device`.

  - id: relay.variables.state
    title: The master leaves VALID_DATA when its watchdog expires, and counts the new opening
    requirements: [WDT-1, STATE-1, DIAG-1]
    for_each: connection
    needs: &of-master [device == master]
    steps:
      - read: { variable: state, equals: VALID_DATA }
      - read: { variable: connected_count, as: before }
      - drop: { towards: master, frame: true }
      - read:
          variable: state
          equals: [WAIT_FOR_REOPEN, IDLE, OPEN_IND_FRAG, CLOSING_DATA]
          by: active_wdt + cycle_time
      - restore
      - expect_running
      - read: { variable: connected_count, equals: before + 1 }

  - id: relay.variables.bad-frames
    title: The master counts corrupted frames, and not duplicated datagrams
    requirements: [SEQ-2, FAULT-1]
    for_each: connection
    needs: *of-master
    steps:
      - read: { variable: bad_receive_count, as: before }
      - duplicate: { towards: master, for: 5 * round_trip }
      - read: { variable: bad_receive_count, equals: before }
      - corrupt: { towards: master, frame: true, for: 2 * round_trip }
      - read: { variable: bad_receive_count, as: after }
      - expect: { that: after != before }

  - id: relay.variables.safe-inputs
    title: The master's inputs go to their safe values when its watchdog expires
    purpose: It shows something only while the slave sends inputs other than zero and the safe values.
    requirements: [WDT-4, DATA-3]
    basis: profile
    for_each: connection
    needs: *of-master
    steps:
      - read: { variable: inputs, as: live }
      - require: live != fill(input_bytes, 0)
      - drop: { towards: master, frame: true }
      - read: { variable: inputs, never: live, by: active_wdt + cycle_time, as: safe }
      # A value other than zero is the safe one only if the next expiry brings it again.
      - if:
          that: safe != fill(input_bytes, 0)
          then:
            - do: expire-and-reopen
            - drop: { towards: master, frame: true }
            - read: { variable: inputs, equals: safe, by: active_wdt + cycle_time }

  - id: relay.variables.safe-outputs
    title: The slave's outputs go to their safe values when its watchdog expires
    purpose: It shows something only while the master sends outputs other than zero and the safe values.
    requirements: [WDT-4]
    basis: profile
    for_each: connection
    needs: [device == slave]
    steps:
      - read: { variable: outputs, as: live }
      - require: live != if(safe_outputs_stated, stated_safe_outputs, fill(output_bytes, 0))
      - drop: { towards: slave, frame: true }
      - if:
          that: safe_outputs_stated
          then:
            - read: { variable: outputs, equals: stated_safe_outputs, by: active_wdt + cycle_time }
          else:
            - read: { variable: outputs, never: live, by: active_wdt + cycle_time, as: safe }
            - if:
                that: safe != fill(output_bytes, 0)
                then:
                  - do: expire-and-reopen
                  - drop: { towards: slave, frame: true }
                  - read: { variable: outputs, equals: safe, by: active_wdt + cycle_time }

  # Reload. The hook gets each variant's name with the connection's id after it, and `baseline`.

  - id: relay.reload.downtime
    title: A changed ActiveWDT interrupts the connection, which comes back
    requirements: [RELOAD-1]
    tags: [reload]
    needs: &longer [device == master, active_wdt + 10ms <= max_active_wdt]
    steps:
      - reload: &longer-wdt
          variant: relay-longer-wdt
          change: { connection: { active_wdt: active_wdt + 10ms } }
      - expect_interrupted
      - expect_running

  - id: relay.reload.isolation
    title: A changed ActiveWDT interrupts no other connection
    requirements: [RELOAD-1]
    tags: [reload]
    needs: *longer
    steps:
      - reload: *longer-wdt
      - expect_others_open
      - expect_running
      - expect_others_open

  - id: relay.reload.rate
    title: A changed ProductionRate leaves the connection open
    requirements: [RELOAD-4]
    tags: [reload]
    needs: [device == master, active_wdt >= 2 * round_trip + 4ms]
    steps:
      - reload:
          variant: relay-slower
          change: { isote: { production_rate: production_rate + 1ms } }
      - wait: min(2 * active_wdt, 5s)
      - expect_open
