# Zero, all ones and other byte orders in the fields of the indication.
version: 1
device: slave
groups:
  # Sets `variant` to the nth of 11 near misses of a 32-bit value.
  choose_variant:
    parameters: [of, n]
    steps:
      - let: { variant: of ^ 0xFFFFFFFF }
      - if: { that: n < 8, then: [let: { variant: "with_byte(of, n / 2, n % 2 * 0xFF)" }] }
      - if: { that: n == 8, then: [let: { variant: "swap_bytes(of, 4)" }] }
      - if: { that: n == 9, then: [let: { variant: of >> 16 | of % 0x10000 << 16 }] }
tests:
  - id: slave.special.signature
    title: A SlaveConfigSignature in another byte order, inverted, or with a blank byte is refused
    requirements: [OPEN-6, RESULT-04]
    needs: [opens_quickest]
    steps:
      - repeat:
          times: 11
          as: round
          steps:
            - do: { choose_variant: { of: slave_config_signature, n: round } }
            - if:
                that: variant != slave_config_signature
                then:
                  - open:
                      set: { slave_config_signature: variant }
                      result: if(configurable, [CONFIG_MISSMATCH, CONFIG_DIFFER], CONFIG_MISSMATCH)

  - id: slave.special.config-signature
    title: A configuration signature in another byte order, inverted, or with a blank byte gets CONFIG_DIFFER
    requirements: [RESULT-06]
    needs: [configurable]
    steps:
      - connect
      - open: { set: { config_parameter_signature: "if(config_signature == 0xFFFFFFFF, 0, 0xFFFFFFFF)" }, result: CONFIG_DIFFER }
      - repeat:
          times: 11
          as: round
          steps:
            - do: { choose_variant: { of: config_signature, n: round } }
            - if:
                that: variant != config_signature
                then: [open: { set: { config_parameter_signature: variant }, result: CONFIG_DIFFER }]

  - id: slave.special.version
    title: No protocol version is a wildcard
    requirements: [RESULT-09]
    needs: [opens_quickest]
    steps:
      - repeat:
          over: "[0xFF, 0x7F, protocol_version << 4 & 0xFF]"
          as: number
          steps:
            - if:
                that: number != protocol_version
                then: [open: { set: { protocol_version: number }, result: PROTO_VERSION_NOT_SUPPORTED }]

  - id: slave.special.active-wdt
    title: An ActiveWDT with a zero or an all-ones byte holds, from both sides
    requirements: [WDT-1, WDT-2]
    needs: [opens_quickest, wdt >= least_wdt, wdt >= min_active_wdt and wdt <= max_active_wdt]
    cases:
      all-ones-byte: { wdt: 255ms }
      zero-byte: { wdt: 256ms }
    steps:
      - open: { set: { active_wdt: wdt } }
      - exchange
      - expect_open: { just_before: wdt }
      - expect_closed: { just_after: wdt }

  - id: slave.special.long-active-wdt
    title: An ActiveWDT of 0xFFFF or 0x10000 ms is not taken for unset
    requirements: [WDT-2]
    assumes: [close-frame]
    needs: [opens_quickest, active_wdt < 10s, wdt <= max_active_wdt]
    cases:
      all-ones-half: { wdt: 0xFFFF * 1ms }
      zero-half: { wdt: 0x10000 * 1ms }
    steps:
      - open: { set: { active_wdt: wdt } }
      - exchange
      - expect_open: { just_before: active_wdt + least_wdt }
      - close
