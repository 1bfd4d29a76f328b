# FCB, retries, damaged and late answers, and the master's timing.
version: 1
protocol: profibus-dp
device: master
groups:
  # A master whose retry limit is 0 starts again at once, which only the bench can tell from a fault.
  repeats_it:
    steps:
      - watch: { times: 1, always: request.repeats or not request.counted, says: the same request with the same FCB }
      - require: has_retries or request.repeats
      - expect: { that: request.repeats, says: a retry }
  retries_at_all:
    steps:
      - connect
      - watch: { times: 4 }
      - expect: { that: watched.repeats < 4 and request.counted, says: an FCB that alternates, requirement: FDL-14 }
      - disturb
      - watch: { times: 1, always: request.repeats or not request.counted and not has_retries, says: a retry, requirement: FDL-15 }
      - connect

tests:
  - id: master.fcb.alternates
    title: FCB alternates during data exchange
    requirements: [FDL-14]
    tags: [smoke]
    steps:
      - connect
      - watch: { times: 20, always: request.toggled or request.repeats }
      - expect: { that: watched.repeats < 10, says: most requests to have the other FCB }

  - id: master.fcb.during-start-up
    title: Each request of a start-up has the other FCB
    requirements: [FDL-14]
    steps:
      - connect
      - power_cycle
      - watch: { until: request == SET_PRM }
      - watch: { until: request == DATA_EXCHANGE, always: request.toggled or request.repeats }

  - id: master.fcb.first-request
    title: A slave that was given up gets a first request
    requirements: [FDL-14]
    steps:
      - connect
      - power_cycle
      - watch: { times: 1, always: request.first, says: FCV 0 and FCB 1 }
      - connect
      - disturb: { lasting: true }
      - watch:
          service: "[DATA_EXCHANGE, SLAVE_DIAG, FDL_STATUS]"
          times: 6
          always: not request.toggled
          says: no other FCB until the slave has answered

  - id: master.retry.same-fcb
    title: A request without an answer is repeated with the same FCB
    requirements: [FDL-15]
    tags: [smoke]
    steps:
      - connect
      - disturb
      - do: repeats_it
      - connect

  - id: master.retry.during-start-up
    title: The requests of a start-up are repeated too
    requirements: [FDL-15]
    cases:
      set-prm: { lost: SET_PRM }
      chk-cfg: { lost: CHK_CFG }
    steps:
      - do: retries_at_all
      - offer: { fall_back: true }
      - disturb: { service: lost }
      - do: repeats_it
      - connect

  - id: master.retry.limit
    title: The master gives a silent slave up at its retry limit
    requirements: [FDL-15]
    steps:
      - connect
      - disturb: { lasting: true, service: DATA_EXCHANGE }
      - watch:
          until: not request.repeats
          always: watched.repeats <= retry_limit
          says: no more retries than the limit
          for: 4 * patience
      - expect: { that: not has_retries or watched.repeats == retry_limit, says: as many retries as the limit }

  - id: master.damage.retried
    title: A damaged answer counts as none
    requirements: [FDL-8, FDL-15]
    needs: [input_bytes > 0]
    cases:
      fcs: { place: -2 }
      end-delimiter: { place: -1 }
      start-delimiter: { place: 0 }
      second-length: { place: 2 }
      second-delimiter: { place: 3 }
    steps:
      - do: retries_at_all
      - disturb: { damage: { byte: place, flip: 0x01 } }
      - &not-taken
        watch: { times: 1, always: not request.toggled, says: the answer not to be taken }
      - connect

  - id: master.damage.parity
    title: An answer with the wrong parity counts as none
    requirements: [FDL-8, FDL-1]
    needs: [input_bytes > 0]
    steps:
      - do: retries_at_all
      - disturb: { damage: { parity: true } }
      - *not-taken

  - id: master.damage.cut-short
    title: An answer that breaks off counts as none
    requirements: [FDL-8, FDL-15]
    needs: [input_bytes > 0]
    steps:
      - do: retries_at_all
      - disturb: { damage: { cut: 3 } }
      - *not-taken
      - connect

  - id: master.damage.noise
    title: The master goes on after noise in place of an answer
    requirements: [FDL-15]
    steps:
      - connect
      - disturb: { raw: "hex('00 FF 55 AA 00 FF 55 AA')" }
      - connect

  - id: master.damage.other-station
    title: An answer from another station counts as none
    requirements: [FDL-10]
    needs: [input_bytes > 0]
    steps:
      - do: retries_at_all
      - disturb: { from: spare }
      - *not-taken

  - id: master.late-answer
    title: The master goes on after an answer that comes too late
    requirements: [FDL-15]
    steps:
      - connect
      - repeat:
          times: 4
          as: round
          steps:
            - disturb: { delay: 100 * bit_time + answer_time * round * 3 / 4 }
            - connect

  - id: master.timing.slot-time
    title: The master waits for an answer for at least max Tsdr
    requirements: [FDL-18]
    steps:
      - resolve: max_tsdr * bit_time
      - connect
      - disturb
      - watch: { times: 1, always: request.pause >= max_tsdr * bit_time }

  - id: master.timing.idle-time
    title: The line is idle for 33 bit times before a request
    requirements: [FDL-2]
    steps:
      - resolve: 33 * bit_time
      - connect
      - watch: { service: "[DATA_EXCHANGE, SLAVE_DIAG, GLOBAL_CONTROL]", always: request.pause >= 32 * bit_time, for: 2s }

  - id: master.timing.least-interval
    title: Polls are at least Min_Slave_Intervall apart
    requirements: [DP-38]
    needs: [min_interval > 0s]
    steps:
      - let: { the_line_allows_faster_polls: least_poll_time < min_interval }
      - require: the_line_allows_faster_polls
      - connect
      - watch: { service: DATA_EXCHANGE, for: "max(1s, 20 * min_interval)" }
      - record: { name: poll_interval, value: watched.median_gap }
      - expect:
          that: watched.span + cycle_time >= (watched.requests - watched.repeats - 1) * min_interval
          says: no more polls than fit into the time

  - id: master.timing.within-watchdog
    title: The master polls within the watchdog that it has set
    requirements: [DP-16]
    steps:
      - connect
      - require: prm.watchdog > 0s
      - watch: { service: "[DATA_EXCHANGE, SLAVE_DIAG]", for: 3s }
      - record: { name: longest_gap, value: watched.longest_gap, max: prm.watchdog + cycle_time }
