# A slave is not reloaded. It meets a master that is, and the harness plays that master.
version: 1
device: slave
tests:
  - id: slave.reload.active-wdt
    title: A connection reopens with a new ActiveWDT, and the others run on
    requirements: [RELOAD-1]
    for_each: connection
    needs: [wdt <= max_active_wdt]
    cases:
      longer: { wdt: 2 * active_wdt }
    steps:
      - connect_all
      - reload: { variant: active-wdt, change: { connection: { active_wdt: wdt } } }
      - connect_all
      - expect_open: { just_before: wdt }
      - expect_closed: { just_after: wdt }
      - expect_uninterrupted: neighbours

  - id: slave.reload.open-tmo
    title: A connection reopens with a new OpenTMO, and the others run on
    requirements: [RELOAD-1]
    needs: [open_tmo < 32s, open_tmo + 1s <= max_open_tmo]
    steps:
      - connect_all
      - reload: { variant: open-tmo, change: { connection: { open_tmo: open_tmo + 1s } } }
      - connect_all
      - open: { until: response }
      - expect_open: { just_before: open_tmo }
      - connect
      - expect_uninterrupted: neighbours

  - id: slave.reload.rates
    title: The connections stay open when the master changes its rates
    requirements: [RELOAD-4]
    for_each: isote
    needs: [shortest_wdt >= least_wdt + 2 * sending_period]
    steps:
      - connect_all
      - reload:
          variant: rates
          change: { isote: { production_rate: 2 * sending_period, resends: resends + 2, rate: sending_period / 2 } }
      - exchange: { for: "min(40 * sending_period, 10s)" }
      - expect_uninterrupted: all
