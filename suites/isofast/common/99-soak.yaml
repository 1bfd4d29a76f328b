# Run it with: isotest run --bench FILE --tag soak --set duration=8h
version: 1
device: both
parameters:
  duration: 10min
tests:
  - id: soak
    title: Every connection stays open, and every message conforms, for a long time
    requirements: [WDT-2, SEQ-1, TE-7]
    tags: [soak]
    steps:
      - connect_all
      - exchange: { for: duration }
      - expect_uninterrupted: all
      - record: { name: worst_recent_response, value: worst_response, max: active_wdt }
